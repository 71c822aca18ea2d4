"""The kernels that `+`, `*` and `.on` build from others."""

import abc
import contextlib
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .base import (
    AbstractKernel,
    Change,
    KernelLike,
    Structure,
    bound_to,
    rebuilt,
    vectorised,
)
from .columns import Names, Selection
from .elementary import is_elementary
from .points import Points
from .rounding import Rounding
from .scales import Scales


class OnColumns(AbstractKernel):
    """`kernel.on(columns)`."""

    kernel: AbstractKernel
    selection: Selection = eqx.field(static=True)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.kernel.pairwise(self.selection.points(a), self.selection.points(b))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.kernel.diagonal(self.selection.points(a))

    def check(self) -> None:
        self.kernel.check()

    def _require_points(self, points: Points, name: str) -> None:
        self.kernel._require_points(self.selection.points(points), name)

    def _structure(self, dimension: int) -> Structure:
        return self.kernel._structure(len(self.selection.places(dimension)))

    def _coordinates(self, offsets: Float[Array, "n d"]) -> list[Float[Array, "n _"]]:
        return self.kernel._coordinates(
            offsets[:, self.selection.places(offsets.shape[1])]
        )

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.kernel._faintest_term(self.selection.points(a))

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return self.kernel._rounding_effect(self.selection.rounding(rounding))

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        selection = self.selection.among(names)
        places = selection.places(math.prod(points.value.shape[1:]))
        first = Points(np.zeros((1, len(places)), points.value.dtype))
        names = names and tuple(names[i] for i in places)
        return OnColumns(self.kernel._bound_to(first, names), selection)

    def _rebuilt(self, change: Change, scales: Scales) -> AbstractKernel:
        # Inside a user's module, it may select among columns that `x` does not have.
        with contextlib.suppress(ValueError):
            scales = scales.of_columns(self.selection.places(len(scales.spreads)))
        return OnColumns(self.kernel._rebuilt(change, scales), self.selection)


class AbstractCombination(AbstractKernel):
    left: KernelLike
    right: KernelLike

    @abc.abstractmethod
    def combine(self, left: Any, right: Any) -> Any: ...

    @abc.abstractmethod
    def _variances(self, scales: Scales) -> tuple[Any, Any]:
        """Each side's variance, if the whole is to have that of `scales`."""

    def _parts(self) -> tuple[AbstractKernel, AbstractKernel]:
        return vectorised(self.left), vectorised(self.right)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.combine(*(part.pairwise(a, b) for part in self._parts()))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part.diagonal(a) for part in self._parts()))

    def check(self) -> None:
        for part in self._parts():
            part.check()

    def _require_points(self, points: Points, name: str) -> None:
        for part in self._parts():
            part._require_points(points, name)

    def _structure(self, dimension: int) -> Structure:
        left, right = (part._structure(dimension) for part in self._parts())
        return Structure(
            left.is_trusted and right.is_trusted, self.combine(left.rank, right.rank)
        )

    def _coordinates(self, offsets: Float[Array, "n d"]) -> list[Float[Array, "n _"]]:
        return [array for part in self._parts() for array in part._coordinates(offsets)]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return jnp.maximum(*(part._rounding_effect(rounding) for part in self._parts()))

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        sides = (bound_to(side, points, names) for side in (self.left, self.right))
        return type(self)(*sides)

    def _rebuilt(self, change: Change, scales: Scales) -> AbstractKernel:
        left, right = (scales._replace(variance=v) for v in self._variances(scales))
        return type(self)(
            rebuilt(self.left, change, left), rebuilt(self.right, change, right)
        )


class Sum(AbstractCombination):
    """`left + right`."""

    def combine(self, left: Any, right: Any) -> Any:
        return left + right

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        left, right = (part._faintest_term(a) for part in self._parts())
        return jnp.where(
            (left > 0) & (right > 0), jnp.minimum(left, right), left + right
        )

    def _variances(self, scales: Scales) -> tuple[Any, Any]:
        return (scales.term_share * scales.variance,) * 2


class Product(AbstractCombination):
    """`left * right`."""

    def combine(self, left: Any, right: Any) -> Any:
        return left * right

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part._faintest_term(a) for part in self._parts()))

    def _variances(self, scales: Scales) -> tuple[Any, Any]:
        # A user's function cannot be scaled, so the other side then takes the variance.
        is_scalable = any(map(is_elementary, jax.tree.leaves(self.left, is_elementary)))
        return (scales.variance, 1.0) if is_scalable else (1.0, scales.variance)
