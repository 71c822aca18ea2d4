"""The functions that a trend combines: a constant and some columns, made orthonormal.

Raw years or longitudes are all but parallel to the constant. In an orthonormal basis, no
later step loses digits to that.
"""

import dataclasses
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.transforms import constant
from ...inputs.arguments import Traced
from ...inputs.checks import require
from ...inputs.modules import with_fields
from ...kernels.columns import Selection, column_labels
from ...kernels.points import Points
from ...linalg.dense import epsilon, identity_like, inner, nonzero
from ...linalg.lapack import cholesky, solve_triangular
from ...matrices.kernel_matrix import KernelMatrix

# A column must add this many eps of its variance to the earlier ones' span.
_LEAST_SHARE = 100


def read_trend(trend: Any, name: str = "trend") -> Selection:
    if isinstance(trend, Selection):
        return trend
    if isinstance(trend, str) and trend == "linear":
        return Selection.of(slice(None))
    if isinstance(trend, list | tuple) and not trend:
        return Selection()
    if isinstance(trend, bool) or callable(trend):
        raise TypeError(
            f'`{name}` must be "linear", or a list of columns by name or position, but got '
            f"{trend!r}."
        )
    return Selection.of(trend, name)


Trend = Annotated[Any, Traced(read=read_trend)]
"""`"linear"`, or some columns. `entry` makes a list of them static."""


@dataclasses.dataclass(frozen=True)
class _Collinear:
    """The message for a column that adds nothing, whose place is known only at run time."""

    labels: tuple[str, ...]

    def format(self, place: str) -> str:
        label = (
            self.labels[int(place) - 1] if place.isdigit() and self.labels else "one"
        )
        return (
            f"The columns of `trend` are collinear: {label} is constant, or to round-off a "
            "linear combination of a constant and those before it. Leave it out. If it is "
            "a power of another, centre that one first, or enable float64."
        )


class Basis(eqx.Module):
    """([1, x] − `origin` − `mean`)·`whitener`, for the columns of x at `places`."""

    places: tuple[int, ...] = eqx.field(static=True)
    origin: Float[Array, " p"]
    """One of the rows, whose subtraction is exact. It and `mean` start with a zero."""
    mean: Float[Array, " p"]
    whitener: Float[Array, "p p"]
    """Upper triangular."""

    @staticmethod
    def of(trend: Trend, K: KernelMatrix) -> "Basis":
        """Whose functions have a mean square of 1 on K's rows."""
        names, tiling, points = (
            K.schema.columns.names,
            K.tiling,
            constant(K.sites.points),
        )
        found = read_trend(trend).among(names, "trend").places(K.dimension, "trend")
        first = tiling.take(points.flat().value, jnp.zeros(1, jnp.int32))[0]
        origin = jnp.concatenate([jnp.zeros(1, K.dtype), first[found]])
        places, zeros = tuple(map(int, found)), jnp.zeros_like(origin)
        basis = Basis(places, origin, zeros, jnp.diag(zeros))

        is_column = np.arange(len(origin)) > 0
        mean = is_column * tiling.mean(tiling.masked(basis._offsets(points)))
        basis = with_fields(basis, mean=mean)
        columns = tiling.masked(basis._offsets(points))
        # What rounding leaves of a constant column must not be scaled up.
        varies = jnp.ptp(basis._offsets(points), axis=0) > 0
        unit = nonzero(jnp.abs(columns).max(axis=0))
        columns *= ((varies | ~is_column) / unit)[None]
        spread = nonzero(jnp.sqrt(tiling.mean(columns**2)))
        columns /= spread[None]

        gram = inner(columns, columns) / jnp.asarray(tiling.real_rows, K.dtype)
        identity = identity_like(gram)
        lower = cholesky(gram + _LEAST_SHARE * epsilon(gram) * identity)
        inverse = solve_triangular(lower, identity, lower=True).T
        # The term above keeps the factor finite. Where it is most of a pivot, that
        # function comes out short.
        is_short = ~(tiling.mean((columns @ inverse) ** 2) > 0.5)
        labels = tuple(column_labels(names, K.dimension)[place] for place in places)
        require(~is_short.any(), _Collinear(labels), jnp.argmax(is_short))
        return with_fields(basis, whitener=inverse / (unit * spread)[:, None])

    def _offsets(self, points: Points) -> Float[Array, "m p"]:
        places = np.array(self.places, np.int32)
        chosen = jax.tree.map(lambda part: part[:, places], points.flat())
        ones = jnp.ones_like(points.flat().value[:, :1])
        return jnp.hstack([ones, chosen.relative_to(self.origin[1:])]) - self.mean[None]

    def __call__(self, points: Points) -> Float[Array, "m p"]:
        return self._offsets(points) @ self.whitener

    def on_rows(self, K: KernelMatrix) -> Float[Array, "padded p"]:
        return K.tiling.masked(self(K.sites.points))

    def times(self, factor: Array) -> "Basis":
        return with_fields(self, whitener=factor * self.whitener)

    def in_own_units(self, weights: Float[Array, "p k"]) -> Float[Array, "p k"]:
        """The coefficients of 1 and of the raw columns that these `weights` amount to."""
        slopes = self.whitener @ weights
        return slopes.at[0].add(-(self.origin + self.mean) @ slopes)
