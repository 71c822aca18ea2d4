"""The three ways to sketch a matrix: columns, landmarks and projections.

`Landmarks` and `Projection` are what users pass. `as_sketch` checks one against K, and
gives the `Sketch` that models compute with.
"""

import functools
from typing import Annotated, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.row_axes import PER_ROW
from ..core.transforms import differentiate_as, in_own_branch
from ..inputs.arguments import Numeric, Traced
from ..inputs.checks import require_early, require_finite
from ..inputs.conversion import as_array, working_dtype
from ..inputs.host import on_device
from ..inputs.labels import Schema
from ..kernels.points import Points, as_points, read_points
from ..linalg.cholesky import inverse_root_of
from ..linalg.dense import inner
from ..tall.basis import whitening
from ..tall.products import times_in_place
from ..tiles.memory import require_memory
from ..tiles.rows import as_indices, padded_columns
from .base import AbstractMatrix, with_entries
from .definiteness import Tally, require_bounded
from .expansion import RowExpansion, SiteExpansion
from .kernel_matrix import KernelMatrix
from .sites import ABSENT, Sites
from .sources import NewPoints

SketchLike = Annotated[Any, Traced()]
"""Integer column indices, `Landmarks` or a `Projection`."""


class Landmarks(eqx.Module):
    """The sketch C = kernel(x, z), for any points `z`. Pass it to a model.

    Prefer it to column indices for inducing points that are learned, or come from
    k-means: results are differentiable in `z`. It costs the same as c columns.

    **Arguments:**

    - `z`: c points like those of the `KernelMatrix`.

    ```python
    B = sp.nystrom(K, sp.Landmarks(x[:20] + 0.01))
    ```
    """

    z: Float[Array, "c ..."]
    remainder: Float[Array, "c ..."] | None
    _integral: bool = eqx.field(static=True)
    _schema: Schema

    def __init__(self, z: Numeric):
        array, columns = read_points(z, "z")
        points = jax.tree.map(lambda a: on_device(a.copy()), as_points(array, "z"))
        self.z, self.remainder = points.value, points.remainder
        self._integral = points.are_wide_integers
        self._schema = Schema(self.z.dtype, columns)


class Projection(eqx.Module):
    """The sketch C = KP, for an n × c matrix `P`. Pass it to a model.

    Prefer it where K offers only products. Forming C is a whole pass over K: O(n²c) time.

    **Arguments:**

    - `P`: an n × c array. Only its span matters.

    ```python
    B = sp.nystrom(K, sp.Projection(jax.random.normal(key, (200, 20))))
    ```
    """

    P: Float[Array, "n c"] = eqx.field(metadata=PER_ROW)

    def __init__(self, P: Numeric):
        P = as_array(P, "P")
        if P.ndim != 2 or P.size == 0:
            raise ValueError(f"`P` must have shape (n, c), but has shape {P.shape}.")
        require_early(require_finite, P, "P")
        self.P = jnp.asarray(P, working_dtype(P.dtype))


class SiteSketch(NamedTuple):
    """The block between the rows and `sites`, which are columns or landmarks."""

    sites: Sites
    indices: Int[Array, " c"] | None

    @property
    def width(self) -> int:
        return len(self.sites.index)

    def of(
        self, K: AbstractMatrix, minus: Array | None = None
    ) -> Float[Array, "padded c"]:
        """The sketch of `K − minus·I`."""
        K = with_entries(K)
        inspect = K.inspector()

        def tile(rows: Sites) -> tuple[Array, Tally]:
            block = K.block(rows, self.sites)
            tally = inspect(rows, self.sites, block)
            if minus is not None:
                block -= jnp.where(rows.coincide(self.sites), minus, 0)
            return block, tally

        # Otherwise XLA may allocate the result while a sampler still holds its own arrays.
        columns, tally = in_own_branch(
            lambda: K.tiling.map(tile, K.sites, with_progress=True),
            after=self.sites.index,
        )
        require_bounded(tally)
        return columns

    def expansion(self, K: AbstractMatrix, transform: Array) -> SiteExpansion:
        """`self.of(K) @ transform`, as a function of new points."""
        return SiteExpansion(K.source(), self.sites, transform)


class ProjectionSketch(NamedTuple):
    """The product with nearly orthonormal `directions`."""

    directions: Float[Array, "padded c"]
    indices: None = None

    @property
    def width(self) -> int:
        return self.directions.shape[1]

    def of(
        self, K: AbstractMatrix, minus: Array | None = None
    ) -> Float[Array, "padded c"]:
        """The sketch of `K − minus·I`."""
        return (K if minus is None else K.shifted(-minus)).times(self.directions)

    def expansion(self, K: AbstractMatrix, transform: Array) -> RowExpansion:
        return RowExpansion.of(K, times_in_place(K.tiling, self.directions, transform))


Sketch = SiteSketch | ProjectionSketch


def is_repeat(indices: Int[Array, " c"]) -> Bool[Array, " c"]:
    return jnp.tril(indices[:, None] == indices[None, :], -1).any(axis=1)


def without_repeats(indices: Int[Array, " c"]) -> Int[Array, " c"]:
    """`indices`, with every repeat of an earlier one made absent."""
    return jnp.where(is_repeat(indices), ABSENT, indices)


def as_sketch(K: AbstractMatrix, sketch: SketchLike) -> Sketch:
    """Check a user's sketch against `K`, and that a model of its width fits."""
    if isinstance(sketch, Projection):
        return ProjectionSketch(_directions(K, sketch))
    if isinstance(sketch, Landmarks):
        require_memory(K.tiling.local, len(sketch.z), K.dtype)
        return SiteSketch(_landmark_sites(K, sketch), None)
    indices = as_indices(sketch, "sketch", K.tiling)
    require_memory(K.tiling.local, len(indices), K.dtype)
    return SiteSketch(with_entries(K).sites_at(without_repeats(indices)), indices)


def _directions(K: AbstractMatrix, projection: Projection) -> Float[Array, "padded c"]:
    """P, whitened: models depend on its span alone, and its conditioning costs digits."""
    # `entry` does not pad P, so this takes the exact size.
    tiling = K.tiling.with_size(K.tiling.n)
    pad = functools.partial(padded_columns, projection.P, "P", tiling, K.dtype)
    P = in_own_branch(pad, after=projection.P)
    require_memory(K.tiling.local, P.shape[1], K.dtype)
    transform = whitening(K.tiling, P, lambda gram: require_finite(gram, "P"))
    directions = times_in_place(K.tiling, P, transform)
    # `transform` is a constant, though it moves with P. The features turn with it.
    identity = jnp.diag(jnp.any(transform != 0, axis=0)).astype(K.dtype)
    return differentiate_as(
        directions,
        lambda: directions @ inverse_root_of(inner(directions, directions), identity).T,
    )


def _landmark_sites(K: AbstractMatrix, landmarks: Landmarks) -> Sites:
    if not isinstance(K, KernelMatrix):
        raise TypeError(
            "`Landmarks` need a kernel to evaluate, but `K` is an array or an "
            "operator. Pass a `KernelMatrix`, or column indices."
        )
    if K.added_diagonal is not None:
        raise ValueError(
            "`Landmarks` cannot sketch a shifted `K`: a landmark is no row of the "
            "matrix, so the shift has no entry in its column."
        )
    source = K.source()
    points = Points(landmarks.z, landmarks.remainder, landmarks._integral)
    points = points.in_order_of(K.schema.columns, landmarks._schema.columns, "z")
    return Sites.outside(source.read(NewPoints(source.shaped(points, "z")), "z"))
