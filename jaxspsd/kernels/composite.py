"""The kernels that `+` and `*` build from others."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import (
    AbstractKernel,
    Change,
    Description,
    KernelLike,
    Structure,
    bound_to,
    rebuilt,
    vectorised,
)
from .columns import Names
from .elementary import is_elementary
from .points import Points
from .rounding import Rounding
from .scales import Scales


class AbstractCombination(AbstractKernel):
    left: KernelLike
    right: KernelLike
    _symbol: ClassVar[str]
    _binding: ClassVar[int]

    def __repr__(self) -> str:
        # Brackets on the right show the tree, which `fixed` and `eqx.tree_at` follow.
        left, right = (
            side._as_operand(self._binding + is_right)
            if isinstance(side, AbstractKernel)
            else repr(side)
            for is_right, side in enumerate((self.left, self.right))
        )
        return f"{left} {self._symbol} {right}"

    def _described(self, labels: tuple[str, ...]) -> Description:
        left, ((name, values), *rest) = (p._described(labels) for p in self._parts())
        return [*left, (f"{self._symbol} {name}", values), *rest]

    def _as_operand(self, binding: int) -> str:
        return f"({self!r})" if self._binding < binding else repr(self)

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

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        is_term = is_term or isinstance(self, Sum)
        left, right = (p._coordinates(offsets, origin, is_term) for p in self._parts())
        return left + right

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

    _symbol: ClassVar[str] = "+"
    _binding: ClassVar[int] = 0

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

    _symbol: ClassVar[str] = "*"
    _binding: ClassVar[int] = 1

    def combine(self, left: Any, right: Any) -> Any:
        return left * right

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part._faintest_term(a) for part in self._parts()))

    def _variances(self, scales: Scales) -> tuple[Any, Any]:
        # A user's function cannot be scaled, and nor can a variance that is held. The
        # other side then takes the variance.
        is_scalable = any(
            is_elementary(part) and not any(map(scales.is_held, part._amplitudes()))
            for part in jax.tree.leaves(self.left, is_elementary)
        )
        return (scales.variance, 1.0) if is_scalable else (1.0, scales.variance)
