"""The three ways to sketch a matrix: columns, landmarks and projections."""

import functools
from typing import Annotated, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.arguments import Numeric, Traced
from ..core.checks import is_concrete, require_finite
from ..core.conversion import as_array, working_dtype
from ..core.labels import Schema
from ..core.memory import require_memory
from ..core.transforms import in_own_branch
from ..kernels.points import Points, as_points, read_points
from .base import Matrix
from .basis import whitening
from .evidence import Tally, require_bounded
from .expansion import Expansion
from .products import times_in_place
from .rows import as_indices, padded_columns
from .sites import ABSENT, Sites

SketchLike = Annotated[Any, Traced()]
"""Integer column indices, `Landmarks` or a `Projection`."""


class Landmarks(eqx.Module):
    """The sketch C = kernel(x, z), for any points `z`. It is differentiable in `z`."""

    z: Float[Array, "c ..."]
    remainder: Float[Array, "c ..."] | None
    _integral: bool = eqx.field(static=True)
    _schema: Schema

    def __init__(self, z: Numeric):
        array, columns = read_points(z, "z")
        points = jax.tree.map(jnp.asarray, as_points(array, "z"))
        self.z, self.remainder = points.value, points.remainder
        self._integral = points.are_wide_integers
        self._schema = Schema(self.z.dtype, columns)


class Projection(eqx.Module):
    """The sketch C = KP, for an n × c matrix `P`. It needs only products with K."""

    P: Float[Array, "n c"]

    def __init__(self, P: Numeric):
        P = as_array(P, "P")
        if P.ndim != 2 or P.size == 0:
            raise ValueError(f"`P` must have shape (n, c), but has shape {P.shape}.")
        if is_concrete(P):
            require_finite(P, "P")
        self.P = jnp.asarray(P, working_dtype(P.dtype))


class SiteSketch(NamedTuple):
    """The block between the rows and `sites`, which are columns or landmarks."""

    sites: Sites
    indices: Int[Array, " c"] | None

    @property
    def width(self) -> int:
        return len(self.sites.index)

    def of(self, K: Matrix, minus: Array | None = None) -> Float[Array, "padded c"]:
        """The sketch of `K − minus·I`."""
        inspect = K.inspector()

        def tile(rows: Sites) -> tuple[Array, Tally]:
            block = K.block(rows, self.sites)
            tally = inspect(rows, self.sites, block)
            if minus is not None:
                block -= jnp.where(rows.coincide(self.sites), minus, 0)
            return block, tally

        # So that the result is not allocated while a sampler is still running.
        columns, tally = in_own_branch(
            lambda: K.tiling.map(tile, K.sites, shown=True), after=self.sites.index
        )
        require_bounded(tally)
        return columns

    def expansion(self, K: Matrix, transform: Array) -> Expansion:
        """`self.of(K) @ transform`, as a function of new points."""
        return Expansion.over(K, self.sites, transform)


class ProjectionSketch(NamedTuple):
    """The product with nearly orthonormal `directions`."""

    directions: Float[Array, "padded c"]
    indices: None = None

    @property
    def width(self) -> int:
        return self.directions.shape[1]

    def of(self, K: Matrix, minus: Array | None = None) -> Float[Array, "padded c"]:
        """The sketch of `K − minus·I`."""
        return (K if minus is None else K.shifted(-minus)).times(self.directions)

    def expansion(self, K: Matrix, transform: Array) -> Expansion:
        return Expansion.over_rows(
            K, times_in_place(K.tiling, self.directions, transform)
        )


Sketch = SiteSketch | ProjectionSketch


def without_repeats(indices: Int[Array, " c"]) -> Int[Array, " c"]:
    """`indices`, with every repeat of an earlier one made absent."""
    repeated = jnp.tril(indices[:, None] == indices[None, :], -1).any(axis=1)
    return jnp.where(repeated, ABSENT, indices)


def as_sketch(K: Matrix, sketch: SketchLike) -> Sketch:
    """Check a user's sketch against `K`, and that a model of its width fits."""
    if isinstance(sketch, Projection):
        pad = functools.partial(padded_columns, sketch.P, "P", K.tiling, K.dtype)
        P = in_own_branch(pad, after=sketch.P)
        require_memory(K.tiling.local, P.shape[1], K.dtype)
        # Models depend on the span alone, and P's own conditioning would cost digits.
        transform = whitening(K.tiling, P, lambda gram: require_finite(gram, "P"))
        return ProjectionSketch(times_in_place(K.tiling, P, transform))
    if isinstance(sketch, Landmarks):
        require_memory(K.tiling.local, len(sketch.z), K.dtype)
        return SiteSketch(_landmark_sites(K, sketch), None)
    indices = as_indices(sketch, "sketch", K.tiling.n)
    require_memory(K.tiling.local, len(indices), K.dtype)
    return SiteSketch(K.at(without_repeats(indices)), indices)


def _landmark_sites(K: Matrix, landmarks: Landmarks) -> Sites:
    if K.kernel is None:
        raise TypeError(
            "`Landmarks` need a kernel to evaluate, but `K` is an array or an "
            "operator. Pass a `KernelMatrix`, or column indices."
        )
    if K.shift is not None:
        raise ValueError(
            "`Landmarks` cannot sketch a shifted `K`: a landmark is no row of the "
            "matrix, so the shift has no entry in its column."
        )
    require_finite(landmarks.z, "z")
    like_rows = Expansion.over_rows(K, jnp.zeros((0, 0), K.dtype))
    points = Points(landmarks.z, landmarks.remainder, landmarks._integral)
    points = points.in_order_of(K.schema.columns, landmarks._schema.columns, "z")
    return Sites.outside(like_rows.read(points, "z"))
