"""Kernels that are another kernel on a function of the points: `.on` and `.along`."""

import abc
import contextlib
import math
from typing import Any, TypeGuard, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.transforms import constant
from ..inputs.arguments import Numeric
from ..inputs.checks import is_concrete, require_early, require_finite
from ..inputs.conversion import as_array, working_dtype
from ..inputs.host import on_device, on_host
from ..inputs.modules import with_fields
from ..linalg.compensated import product_in_parts, two_sum
from .base import AbstractKernel, Change, Description, Structure
from .columns import Names, Selection
from .distances import typical_point
from .periodic import Periodic
from .points import Points
from .rounding import Rounding
from .scales import Scales
from .stationary import AbstractStationary

# The directions that a summary shows, and the columns that it shows of each.
_SHOWN = 3


class AbstractMapped(AbstractKernel):
    """`kernel`, on each point's image under a map."""

    kernel: AbstractKernel

    @abc.abstractmethod
    def _image(self, points: Points) -> Points: ...

    @abc.abstractmethod
    def _image_dimension(self, dimension: int) -> int:
        """It raises if the map cannot take points of this dimension."""

    @abc.abstractmethod
    def _call(self) -> str:
        """The call that built it from `kernel`, as in `on(0)`."""

    def __repr__(self) -> str:
        return f"{self.kernel._as_operand(binding=2)}.{self._call()}"

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.kernel.pairwise(self._image(a), self._image(b))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.kernel.diagonal(self._image(a))

    def check(self) -> None:
        self.kernel.check()

    def _require_points(self, points: Points, name: str) -> None:
        self.kernel._require_points(self._image(points), name)

    def _structure(self, dimension: int) -> Structure:
        return self.kernel._structure(self._image_dimension(dimension))

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        points = Points(*two_sum(origin[None], offsets))
        centre = jnp.asarray(self._image(Points(origin[None])).value[0])
        offsets = self._image(points).relative_to(centre)
        return self.kernel._coordinates(offsets, centre, is_term)

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.kernel._faintest_term(self._image(a))

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        return self._with_bound_kernel(points, None)

    def _with_bound_kernel(self, points: Points, names: Names) -> AbstractKernel:
        """`names` are those of the image's columns."""
        dimension = self._image_dimension(math.prod(points.value.shape[1:]))
        first = Points(np.zeros((1, dimension), points.value.dtype))
        return with_fields(self, kernel=self.kernel._bound_to(first, names))

    def _image_scales(self, scales: Scales) -> Scales:
        return scales.of_image(self._image)

    def _rebuilt(self, change: Change, scales: Scales) -> AbstractKernel:
        # Inside a user's module, it may take other columns than `x` has.
        with contextlib.suppress(ValueError):
            scales = self._image_scales(scales)
        return with_fields(self, kernel=self.kernel._rebuilt(change, scales))


class OnColumns(AbstractMapped):
    """`kernel.on(columns)`."""

    selection: Selection = eqx.field(static=True)

    def _image(self, points: Points) -> Points:
        return self.selection.points(points)

    def _image_dimension(self, dimension: int) -> int:
        return len(self.selection.places(dimension))

    def _call(self) -> str:
        return f"on({self.selection.as_given()!r})"

    def _described(self, labels: tuple[str, ...]) -> Description:
        places = self.selection.places(len(labels))
        return self.kernel._described(tuple(labels[place] for place in places))

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        places = self.selection.places(len(origin))
        return self.kernel._coordinates(offsets[:, places], origin[places], is_term)

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return self.kernel._rounding_effect(self.selection.rounding(rounding))

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        selection = self.selection.among(names)
        places = selection.places(math.prod(points.value.shape[1:]))
        names = names and tuple(names[i] for i in places)
        return OnColumns(self.kernel, selection)._with_bound_kernel(points, names)

    def _image_scales(self, scales: Scales) -> Scales:
        return scales.of_columns(self.selection.places(len(scales.spreads)))


def is_of_distance(kernel: Any) -> TypeGuard[AbstractStationary]:
    """Whether its length scales are in the columns' units, which a period's are not."""
    return isinstance(kernel, AbstractStationary) and not isinstance(kernel, Periodic)


def _mixture(weights: np.ndarray, reaches: np.ndarray, labels: tuple[str, ...]) -> str:
    """The columns with the most of their own effect in one direction, with their signs."""
    shares = weights * np.nan_to_num(reaches, posinf=0)
    order = [i for i in np.argsort(-np.abs(shares)) if abs(shares[i]) > 0.1]
    sign = np.sign(shares[order[0]]) if order else 1
    terms = [f"{'+' if sign * shares[i] > 0 else '-'}{labels[i]}" for i in order]
    return " ".join(terms[:_SHOWN] + ["..."] * (len(terms) > _SHOWN))


def image_from(
    origin: Float[Array, " d"], points: Points, matrix: Float[Array, "d r"]
) -> Points:
    """(`points` − `origin`)·`matrix`, with more digits than the dtype has."""
    points = points.flat()
    offsets, small = two_sum(jnp.asarray(points.value), -origin[None])
    if points.remainder is not None:
        small += points.remainder
    parts = product_in_parts(offsets, matrix.astype(offsets.dtype), constant(small))
    value, error = two_sum(*parts)
    return Points(value, constant(error))


class Along(AbstractMapped):
    """`kernel.along(matrix)`."""

    matrix: Float[Array, "..."]

    def __init__(self, kernel: AbstractKernel, matrix: Numeric):
        array = on_host(as_array(matrix, "matrix"))
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(
                "`matrix` must have a row for each column of `x`, and a column for each "
                f"direction, but has shape {array.shape}."
            )
        array = array.astype(working_dtype(array.dtype)).reshape(len(array), -1)
        require_early(require_finite, array, "matrix")
        self.kernel, self.matrix = kernel, on_device(array)

    def _image_dimension(self, dimension: int) -> int:
        if self.matrix.shape[-2] != dimension:
            raise ValueError(
                f"`matrix` must have a row for each of the {dimension} columns of `x`, "
                f"but has shape {self.matrix.shape}."
            )
        return self.matrix.shape[-1]

    def _call(self) -> str:
        kind = "identity" if self._is_identity() else "matrix"
        return f"along(<{' × '.join(map(str, jnp.shape(self.matrix)))} {kind}>)"

    def _is_identity(self) -> bool:
        is_known = eqx.is_array(self.matrix) and is_concrete(self.matrix)
        return is_known and np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def _described(self, labels: tuple[str, ...]) -> Description:
        matrix = np.asarray(self.matrix, float)
        if self._is_identity():
            own = "Directions", [("the columns themselves", "", "")]
            return [*self.kernel._described(labels), own]
        if not is_of_distance(self.kernel):
            directions = (f"direction {i}" for i in range(matrix.shape[1]))
            return self.kernel._described(tuple(directions))
        scaled = matrix / np.asarray(self.kernel.lengthscale, float).reshape(1, -1)
        # How far one column may change alone, which is what users compare.
        with np.errstate(divide="ignore"):
            reaches = 1 / np.linalg.norm(scaled, axis=1)
        ((name, values),) = with_fields(self.kernel, lengthscale=reaches)._described(
            labels
        )
        leading = enumerate(scaled.T[:_SHOWN])
        values += [
            (f"direction {i}", _mixture(v, reaches, labels), "") for i, v in leading
        ]
        return [(name, values)]

    def check(self) -> None:
        super().check()
        require_finite(jnp.asarray(self.matrix), "matrix")

    def _image(self, points: Points) -> Points:
        return self._images(points)[0]

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.kernel.pairwise(*self._images(a, b))

    def _images(self, *sets: Points) -> list[Points]:
        """Measured from one centre, whose own rounding then cancels in any difference."""
        sets = tuple(points.flat() for points in sets)
        self._image_dimension(sets[0].value.shape[1])
        matrix = jnp.asarray(self.matrix, sets[0].value.dtype)
        centre = typical_point(constant(jnp.asarray(sets[-1].value)))

        def image(points: Points) -> Points:
            offsets = image_from(centre, points, matrix)
            value, error = two_sum((centre @ matrix)[None], jnp.asarray(offsets.value))
            return Points(value, constant(error + cast(Array, offsets.remainder)))

        return [image(points) for points in sets]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        lost = rounding.lost.reshape(-1)
        lost = lost @ jnp.abs(jnp.asarray(self.matrix, lost.dtype))
        probes, coarse = self._image(rounding.probes), jnp.ones(lost.shape, bool)
        return self.kernel._rounding_effect(
            Rounding(probes, coarse, rounding.merges, lost)
        )
