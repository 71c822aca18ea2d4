"""`KernelMatrix`: a kernel and its points, from which entries are computed on demand."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..core.entry import entry
from ..core.meshes import AnyMesh, row_mesh
from ..core.row_axes import PER_ROW, as_rows
from ..core.transforms import as_both_sides, constant
from ..inputs.arguments import Numeric, as_count
from ..inputs.checks import require_finite, with_finite_entries
from ..inputs.host import is_plain_call, on_device, on_host
from ..inputs.labels import Schema, fingerprint
from ..inputs.modules import with_fields
from ..kernels.base import (
    Frozen,
    KernelLike,
    as_kernel,
    bound_to,
    require_digits,
    vectorised,
)
from ..kernels.points import Points, as_points, read_points
from ..kernels.rounding import Rounding, rounding_of
from ..tiles.padding import first_rows
from ..tiles.passes import half_sum, sweep
from ..tiles.tiling import Tiling
from .base import AbstractEntryMatrix
from .cross import CrossMatrix
from .definiteness import Inspector, Tally, merged, require_bounded, tally_block
from .sites import ABSENT, Sites, kernel_block
from .sources import KernelSource


class KernelMatrix(AbstractEntryMatrix):
    """The n × n matrix `kernel(x[i], x[j])`, computed tile by tile and never stored.

    Pass it wherever a function takes `K`. It holds the points and nothing else of size n.

    **Arguments:**

    - `kernel`: one of the library's, or any callable from two single points to a scalar.
        A plain function is static; a module's arrays are differentiable.
    - `x`: the points, along the first axis. Shape `(n,)` means one dimension. Their dtype
        is the matrix's.
    - `block_size`: the most rows in a tile. It changes speed and memory, not results.
    - `mesh`: split the rows over all its axes. By default, that of an `x` whose rows are
        already split; under your own `jit`, only explicit axes show that.
    - `progress`: draw a bar on standard error during long passes. It puts host callbacks
        in the compiled program.

    ```python
    K = sp.KernelMatrix(sp.RBF(0.3), x)
    assert K.shape == (200, 200)
    ```
    """

    kernel: KernelLike
    sites: Sites = eqx.field(metadata=PER_ROW)
    added_diagonal: Float[Array, ""] | None
    tiling: Tiling
    schema: Schema

    def __init__(
        self,
        kernel: KernelLike,
        x: Numeric,
        *,
        block_size: int | None = None,
        mesh: Mesh | None = None,
        progress: bool = False,
    ):
        kernel, self.added_diagonal = as_kernel(kernel), None
        if block_size is not None:
            block_size = as_count(block_size, "block_size")
        if not isinstance(mesh, AnyMesh | None):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but got {mesh!r}.")
        split = row_mesh(x) if mesh is None else mesh
        array, columns = read_points(x, "x")
        points = as_points(array, "x")
        self.kernel = bound_to(kernel, points, columns.names)
        self.tiling = Tiling(len(array), block_size, split, bool(progress), "rows")
        self.schema = Schema(points.value.dtype, columns, fingerprint(x))
        if (rounding := rounding_of(array, points)) is not None:
            points = _with_enough_digits(self.kernel, points, rounding)
        # On a mesh, only a compiled program can split the rows.
        self.sites = (as_sites if split is None else _as_split_sites)(
            self.tiling, points
        )

    def __repr__(self) -> str:
        return f"KernelMatrix({self.kernel!r}, shape={self.shape}, dtype={self.dtype})"

    def cross(self, x_new: Numeric) -> CrossMatrix:
        """The lazy m × n matrix `kernel(x_new[i], x[j])`, which `shifted` leaves alone.

        Nothing is computed until it is used, at O(m·n) time.

        **Arguments:**

        - `x_new`: m points like `x`.

        **Returns:** a matrix with `@`, `.to_dense()`, `.shape` and `.dtype`.

        ```python
        assert (K.cross(x_new) @ y).shape == (5,)
        ```
        """
        return CrossMatrix(source := self.source(), self.sites, source.convert(x_new))

    def source(self) -> KernelSource:
        points, as_floats = self.sites.points, None
        if points.are_wide_integers:
            coarse = jnp.any(jnp.asarray(points.remainder) != 0, axis=0)
            as_floats = Rounding.assumed(Points(points.value), coarse)
        shape = points.value.shape[self.sites.index.ndim :]
        return KernelSource(self.tiling, self.schema, shape, self.kernel, as_floats)

    def check(self) -> None:
        super().check()
        vectorised(self.kernel).check()
        require_finite(self.sites.points.value, "x")
        vectorised(self.kernel)._require_points(self.sites.points, "x")

    def frozen(self) -> "KernelMatrix":
        kernel = Frozen(vectorised(self.kernel))
        return constant(eqx.tree_at(lambda K: K.kernel, self, kernel))

    def restrict(self, indices: Int[Array, " s"]) -> "KernelMatrix":
        sites, tiling = self.sites_at(indices), self.tiling.resized(len(indices))
        sites = as_sites(tiling, sites.points).where(tiling.pad(sites.present))
        parts = (sites, tiling, Schema(self.dtype))
        return eqx.tree_at(lambda K: (K.sites, K.tiling, K.schema), self, parts)

    def laid_out(self, tiling: Tiling) -> "KernelMatrix":
        """The same matrix, in other tiles or on another mesh."""
        sites = self.sites
        if tiling.padded != self.tiling.padded:
            points = jax.tree.map(lambda rows: first_rows(rows, tiling.n), sites.points)
            sites = as_sites(tiling, points)
        return with_fields(self, sites=sites, tiling=tiling)

    @property
    def dimension(self) -> int:
        return math.prod(self.sites.points.value.shape[1:])

    @property
    def is_self_contained(self) -> bool:
        return vectorised(self.kernel)._structure(self.dimension).is_trusted

    @property
    def rank_bound(self) -> Any:
        rank = vectorised(self.kernel)._structure(self.dimension).rank
        if self.added_diagonal is not None or rank >= self.tiling.padded:
            return self.tiling.real_rows
        return jnp.minimum(int(rank), self.tiling.real_rows)

    def faintest_term(self) -> Float[Array, ""]:
        term = self.tiling.map(
            vectorised(self.kernel)._faintest_term, self.sites.points
        )
        return self.tiling.mean(jnp.where(self.sites.present, term, 0))

    def inspector(self) -> Inspector:
        if self.is_self_contained and self.added_diagonal is None:
            return super().inspector()
        scale = constant(self.tiling.map(self.diagonal_at, self.sites)).max()

        def inspect(a: Sites, b: Sites, block: Array) -> Tally:
            return tally_block(block, self.diagonal_at(a), self.diagonal_at(b), scale)

        return inspect

    def plain_block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        return kernel_block(self.kernel, a, b)

    def plain_diagonal(self, sites: Sites) -> Float[Array, " c"]:
        return vectorised(self.kernel).diagonal(sites.points)

    def times(self, vectors: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        def pair(a: tuple[Sites, Array], b: tuple[Sites, Array]) -> tuple[Array, Array]:
            block = self.block(a[0], b[0])
            # Transposing the tile itself would copy it. Without the barriers, XLA folds
            # the other transposes into the product, and takes a slower routine for that.
            barrier = jax.lax.optimization_barrier
            return block @ b[1], barrier(barrier(a[1].T) @ block).T

        return sweep(self.tiling, pair, (self.sites, vectors))

    def compress(self, basis: Float[Array, "padded c"]) -> Float[Array, "c c"]:
        inspect = self.inspector()

        def pair(a: tuple[Sites, Array], b: tuple[Sites, Array]) -> tuple[Array, Tally]:
            block = self.block(a[0], b[0])
            return block @ b[1], inspect(a[0], b[0], block)

        def finish(a: tuple[Sites, Array], sums: tuple[Array, Tally]) -> Any:
            return a[1].T @ sums[0], merged(sums[1])

        left, right = ((self.sites, side) for side in as_both_sides(basis))
        rows = (self.sites, basis)
        half, tally = half_sum(self.tiling, pair, finish, rows, (left, right))
        require_bounded(tally)
        return with_finite_entries(half + half.T)


@entry
def _with_enough_digits(kernel: Any, points: Points, rounding: Rounding) -> Points:
    require_digits(kernel, rounding, "x")
    return points


def as_sites(tiling: Tiling, points: Points) -> Sites:
    # Padding repeats a real point, on which any kernel is defined.
    points = jax.tree.map(lambda part: tiling.pad(part, "edge"), points)
    module = np if tiling.mesh is None and is_plain_call() else jnp
    index = module.arange(tiling.padded, dtype=np.int32)
    index = tiling.sharded(
        on_device(module.where(index < on_host(tiling.real_rows), index, ABSENT))
    )
    return Sites(index, points)


@entry
def _as_split_sites(tiling: Tiling, points: Points) -> Sites:
    return as_rows(as_sites(tiling, points))
