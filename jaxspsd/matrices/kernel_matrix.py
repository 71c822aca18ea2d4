"""The kernel matrix of a set of points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..core.arguments import Numeric, as_count
from ..core.checks import require_finite
from ..core.entry import entry
from ..core.labels import Schema, fingerprint
from ..core.meshes import AnyMesh, row_mesh
from ..core.transforms import as_both_sides, constant
from ..kernels.base import (
    Frozen,
    KernelLike,
    as_kernel,
    evaluator,
    require_digits,
    with_static_branches,
)
from ..kernels.points import Points, as_points, read_points
from ..kernels.rounding import Rounding, rounding_of
from .base import Matrix, with_finite_entries
from .cross import CrossMatrix
from .evidence import Inspector, Tally, require_bounded, tally_block, total
from .expansion import Expansion
from .passes import half_sum, sweep
from .sites import ABSENT, Sites
from .tiling import Tiling


class KernelMatrix(Matrix):
    """The n × n matrix `kernel(x[i], x[j])`, computed tile by tile and never stored.

    **Arguments:**

    - `kernel`: one of the library's, or any callable from two single points to a
        scalar. A plain function is static; a module's arrays are differentiable.
    - `x`: the points, along the first axis. Shape `(n,)` means one dimension. Their
        dtype is the matrix's.
    - `block_size`: the most rows in a tile. It changes speed and memory, not results.
    - `mesh`: split the rows over all its axes. By default, that of an `x` whose rows are
        already split; under your own `jit`, only explicit axes show that.
    - `progress`: draw a bar on standard error during long passes. It puts host callbacks
        in the compiled program.
    """

    kernel: KernelLike
    sites: Sites
    shift: Float[Array, ""] | None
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
        kernel, self.shift = as_kernel(kernel), None
        if block_size is not None:
            block_size = as_count(block_size, "block_size")
        if not isinstance(mesh, AnyMesh | None):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but got {mesh!r}.")
        split = row_mesh(x) if mesh is None else mesh
        array, columns = read_points(x, "x")
        points = as_points(array, "x")
        self.kernel = with_static_branches(kernel, points)
        self.tiling = Tiling(len(array), block_size, split, bool(progress))
        self.schema = Schema(points.value.dtype, columns, fingerprint(x))
        if (rounding := rounding_of(array, points)) is not None:
            points = _with_enough_digits(self.kernel, points, rounding)
        self.sites = _as_sites(self.tiling, points)

    def __repr__(self) -> str:
        kernel = type(self.kernel).__name__
        return f"KernelMatrix({kernel}, shape={self.shape}, dtype={self.dtype})"

    @property
    def points(self) -> Points:
        assert self.sites.points is not None
        return self.sites.points

    @property
    def dtype(self) -> np.dtype:
        return self.points.value.dtype

    def cross(self, x_new: Numeric) -> CrossMatrix:
        """The lazy m × n matrix `kernel(x_new[i], x[j])`. It carries no shift."""
        unweighted = Expansion.over_rows(self, jnp.zeros((0, 0), self.dtype))
        return CrossMatrix(unweighted, unweighted.convert(x_new))

    def check(self) -> None:
        super().check()
        evaluator(self.kernel).check()
        require_finite(self.points.value, "x")

    def frozen(self) -> "KernelMatrix":
        kernel = Frozen(evaluator(self.kernel))
        return constant(eqx.tree_at(lambda K: K.kernel, self, kernel))

    def restrict(self, indices: Int[Array, " s"]) -> "KernelMatrix":
        sites, tiling = self.at(indices), self.tiling.resized(len(indices))
        assert sites.points is not None
        sites = _as_sites(tiling, sites.points).where(tiling.pad(sites.present))
        parts = (sites, tiling, Schema(self.dtype))
        return eqx.tree_at(lambda K: (K.sites, K.tiling, K.schema), self, parts)

    @property
    def rank_bound(self) -> int:
        rank = evaluator(self.kernel)._structure(self.dimension).rank
        return int(min(rank, self.tiling.n)) if self.shift is None else self.tiling.n

    def faintest_term(self) -> Float[Array, ""]:
        term = self.tiling.map(evaluator(self.kernel)._faintest_term, self.points)
        return jnp.sum(jnp.where(self.sites.present, term, 0) / self.tiling.n)

    def inspector(self) -> Inspector:
        is_psd = evaluator(self.kernel)._structure(self.dimension).is_psd
        if is_psd and self.shift is None:
            return super().inspector()
        scale = jax.lax.stop_gradient(self.padded_diagonal()).max()

        def inspect(a: Sites, b: Sites, block: Array) -> Tally:
            shift = 0 if self.shift is None else self.shift
            own, other = (self.diagonal_at(sites) + shift for sites in (a, b))
            return tally_block(block, own, other, scale)

        return inspect

    def unshifted_diagonal(self) -> Float[Array, " padded"]:
        return self.tiling.map(evaluator(self.kernel).diagonal, self.points)

    def times(self, vectors: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        def pair(a: tuple[Sites, Array], b: tuple[Sites, Array]) -> tuple[Array, Array]:
            block = self.block(a[0], b[0])
            # Transposing the tile itself would copy it.
            return block @ b[1], (a[1].T @ block).T

        return sweep(self.tiling, pair, (self.sites, vectors))

    def compress(self, basis: Float[Array, "padded c"]) -> Float[Array, "c c"]:
        inspect = self.inspector()

        def pair(a: tuple[Sites, Array], b: tuple[Sites, Array]) -> tuple[Array, Tally]:
            block = self.block(a[0], b[0])
            return block @ b[1], inspect(a[0], b[0], block)

        def finish(a: tuple[Sites, Array], sums: tuple[Array, Tally]) -> Any:
            return a[1].T @ sums[0], total(sums[1])

        left, right = ((self.sites, side) for side in as_both_sides(basis))
        rows = (self.sites, basis)
        half, tally = half_sum(self.tiling, pair, finish, rows, (left, right))
        require_bounded(tally)
        return with_finite_entries(half + half.T)


@entry
def _with_enough_digits(kernel: Any, points: Points, rounding: Rounding) -> Points:
    require_digits(kernel, rounding, "x")
    return points


@entry
def _as_sites(tiling: Tiling, points: Points) -> Sites:
    # Padding repeats a real point, on which any kernel is defined.
    points = jax.tree.map(lambda part: tiling.pad(part, "edge"), points)
    return Sites(
        tiling.sharded(jnp.where(tiling.is_real(), tiling.index(), ABSENT)), points
    )
