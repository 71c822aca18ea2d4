"""`kernel.on_sphere`: a kernel on places in space, from their longitudes and latitudes.

float32 rounds a coordinate of the Earth's surface by half a metre, which would swamp the
noise of a survey of one town. So each factor of a coordinate is split into a few leading
bits, whose products are exact, and a small rest. That leaves about a centimetre.
"""

import math
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.transforms import constant
from ..inputs.checks import require
from ..inputs.modules import with_fields
from ..linalg.compensated import two_sum
from .base import AbstractKernel, Description
from .columns import Names, Selection
from .elementary import is_elementary
from .mapped import AbstractMapped
from .points import Points

EARTH_RADIUS = 6371.0
# A product of three such numbers fits float32's 24.
_LEADING_BITS = 8


class _Split(NamedTuple):
    """The number `leading + rest`."""

    leading: Any
    rest: Any

    @staticmethod
    def of(values: Any, dtype: np.dtype) -> "_Split":
        mantissas, exponents = np.frexp(values)
        leading = np.round(mantissas * 2**_LEADING_BITS)
        leading = np.ldexp(leading, exponents - _LEADING_BITS)
        return _Split(jnp.asarray(leading, dtype), jnp.asarray(values - leading, dtype))

    def times(self, other: "_Split") -> "_Split":
        rest = self.leading * other.rest + self.rest * (other.leading + other.rest)
        return _Split(self.leading * other.leading, rest)


def _cosine_and_sine(degrees: Points) -> tuple[_Split, _Split]:
    """From a table of the whole degrees, turned by what is left of each angle."""
    value, dtype = jnp.asarray(degrees.value), degrees.value.dtype
    whole = jnp.round(constant(value))
    left = math.radians(1) * (value - whole + constant(_remainder(degrees)))
    place, angles = (whole % 360).astype(jnp.int32), np.radians(np.arange(360))
    cosine, sine = (
        _Split(*(part[place] for part in _Split.of(table, dtype)))
        for table in (np.cos(angles), np.sin(angles))
    )
    c, s = sum(cosine), sum(sine)
    fall, rise = 2 * jnp.sin(left / 2) ** 2, jnp.sin(left)
    return (
        cosine._replace(rest=cosine.rest - (c * fall + s * rise)),
        sine._replace(rest=sine.rest - (s * fall - c * rise)),
    )


def _remainder(points: Points) -> Any:
    return 0 if points.remainder is None else points.remainder


class OnSphere(AbstractMapped):
    """`kernel.on_sphere(longitude, latitude, radius)`."""

    selection: Selection = eqx.field(static=True)
    radius: float = eqx.field(static=True)

    def __init__(
        self, kernel: AbstractKernel, longitude: Any, latitude: Any, radius: Any
    ):
        for name, column in (("longitude", longitude), ("latitude", latitude)):
            if isinstance(column, bool) or not isinstance(
                column, str | int | np.integer
            ):
                raise TypeError(
                    f"`{name}` must be the name or the position of one column of `x`, "
                    f"but got {column!r:.80}."
                )
        if not isinstance(radius, numbers.Real):
            raise TypeError(f"`radius` must be a static number, but got {radius!r}.")
        if not 0 < float(radius) < math.inf:
            raise ValueError(f"`radius` must be positive and finite, but got {radius}.")
        for part in filter(is_elementary, jax.tree.leaves(kernel, is_elementary)):
            if any(np.size(parameter) == 2 for parameter in jax.tree.leaves(part)):
                raise ValueError(
                    "A kernel on the sphere takes one `lengthscale`, in the units of "
                    f"`radius`, and not one for each of the two angles: got {part!r}."
                )
        self.kernel, self.radius = kernel, float(radius)
        self.selection = Selection.of([longitude, latitude])

    def _call(self) -> str:
        radius = [] if self.radius == EARTH_RADIUS else [f"radius={self.radius:g}"]
        return f"on_sphere({', '.join([*map(repr, self.selection.columns), *radius])})"

    def _described(self, labels: tuple[str, ...]) -> Description:
        angles = (labels[place] for place in self.selection.places(len(labels)))
        chord, axes = f"chord of {', '.join(angles)}", ("X", "Y", "Z")
        return [
            (
                part,
                [
                    (name, chord if seen == ", ".join(axes) else seen, value)
                    for name, seen, value in values
                ],
            )
            for part, values in self.kernel._described(axes)
        ]

    def _image_dimension(self, dimension: int) -> int:
        longitude, latitude = self.selection.places(dimension, "on_sphere")
        if longitude == latitude:
            raise ValueError(
                "`longitude` and `latitude` must be two columns of `x`, but both are "
                f"column {longitude}."
            )
        return 3

    def _angles(self, points: Points) -> tuple[Points, Points]:
        both = self.selection.points(points)
        longitude, latitude = (
            jax.tree.map(lambda part, i=i: part[:, i], both) for i in range(2)
        )
        return longitude, latitude

    def _image(self, points: Points) -> Points:
        around, (level, height) = map(_cosine_and_sine, self._angles(points))
        radius = _Split.of(self.radius, points.value.dtype)
        axes = [radius.times(level).times(part) for part in around]
        parts = zip(*axes, radius.times(height), strict=True)
        value, error = two_sum(*(jnp.stack(part, axis=1) for part in parts))
        return Points(value, constant(error))

    def _require_points(self, points: Points, name: str) -> None:
        widest = jnp.abs(constant(self._angles(points)[1].value)).max(initial=0)
        column = repr(self.selection.columns[1]).replace("{", "{{").replace("}", "}}")
        require(
            ~(widest > 90),
            f"`latitude` must be from -90 to 90 degrees, but column {column} of `{name}` "
            "reaches ±{}. `on_sphere` takes the longitude first.",
            widest,
        )
        super()._require_points(points, name)

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        named = with_fields(self, selection=self.selection.among(names, "on_sphere"))
        return named._with_bound_kernel(points, None)
