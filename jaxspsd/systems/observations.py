"""The rows that a dense or a Vecchia posterior keeps, and how more are added to them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..approximations.system import AbstractPosterior
from ..core.buckets import bucket_of
from ..core.row_axes import PER_ROW
from ..inputs.checks import is_concrete, require_positive
from ..inputs.host import on_host
from ..inputs.modules import with_fields
from ..kernels.points import Points
from ..matrices.base import AbstractEntryMatrix
from ..matrices.kernel_matrix import KernelMatrix, as_sites
from ..matrices.sources import with_kernel
from ..tiles.tiling import Tiling

if TYPE_CHECKING:
    from .plan import Plan


def set_rows(array: Array, rows: Int[Array, " m"], values: Array) -> Array:
    """`array`, with `values` in those of `rows` that are not negative."""
    return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)


class Observations(eqx.Module):
    K: AbstractEntryMatrix
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    plan: "Plan"

    @staticmethod
    def of(
        K: AbstractEntryMatrix, noise: Array, targets: Array, plan: "Plan"
    ) -> "Observations":
        # A row array from the start, so that no update changes its shape.
        return Observations(K, K.tiling.for_each_row(noise), targets, plan)

    def _sizes_after(self, count: int) -> range:
        """The range in which n + `count` lies. It holds one number, unless n is traced."""
        if not isinstance(self.K, KernelMatrix):
            with_kernel(self.K.source(), "`update` of a `Vecchia`")
        tiling = self.K.tiling
        sizes = [tiling.n] if is_concrete(tiling.real_rows) else tiling.bucket
        return range(sizes[0] + count, sizes[-1] + count + 1)

    def stays_dense(self, count: int) -> bool:
        """Whether the plan allows a dense system after `count` more rows."""
        return self._sizes_after(count)[0] <= self.plan.dense_up_to

    def refitted(self, count: int) -> AbstractPosterior:
        """Their posterior, of the kind that the plan asks for after `count` more rows."""
        return self.plan.posterior(self, self.stays_dense(count))

    def with_room_for(
        self, count: int, least: int, spare: float = 1
    ) -> tuple["Observations", Callable[[Any], Array]]:
        """Laid out for `count` more rows; and a function that lays out any row array so.

        If they do not fit, the new room is a power of two: at least `least`, and `spare`
        times what is needed. In a plain call NumPy moves them, so that nothing compiles.
        """
        K, sizes = self.K, self._sizes_after(count)
        if K.tiling.role == "kept" and sizes[-1] in K.tiling.bucket:
            return self, lambda rows: rows
        if is_concrete(K.tiling.real_rows):
            room = max(1 << int(spare * sizes[0] - 1).bit_length(), least)
            sizes = range(bucket_of(sizes[0])[0], room + 1)
        tiling = Tiling(sizes[-1], K.tiling.block_size, role="rows")
        tiling = with_fields(tiling, bucket=sizes).with_size(K.tiling.real_rows).kept()

        def fitting(rows: Any) -> Any:
            rows = on_host(rows) if self.K.tiling.mesh is None else jax.device_get(rows)
            return rows[: tiling.padded]

        def grown(rows: Any) -> Array:
            return tiling.pad(fitting(rows)) if rows.ndim else rows

        sites = as_sites(tiling, jax.tree.map(fitting, K.sites.points))
        K = with_fields(K, sites=sites, tiling=tiling)
        return Observations(K, grown(self.noise), grown(self.targets), self.plan), grown

    def appended(
        self, batch: Tiling, points: Points, y: Array, noise: Array
    ) -> tuple["Observations", Int[Array, " m"]]:
        """With a `batch` of new rows last; and their numbers, with −1 for its padding."""
        tiling, old = self.K.tiling, self.K.sites.points
        rows = jnp.where(batch.is_real(), tiling.real_rows + batch.index(), -1)
        noise = batch.pad(noise) if noise.ndim else noise
        require_positive(jnp.where(batch.is_real(), noise, 1), "noise")
        remainder = None
        if old.remainder is not None or points.remainder is not None:
            before = (
                jnp.zeros_like(old.value) if old.remainder is None else old.remainder
            )
            added = (
                jnp.zeros((), self.K.dtype)
                if points.remainder is None
                else points.remainder
            )
            remainder = set_rows(jnp.asarray(before), rows, jnp.asarray(added))
        value = set_rows(jnp.asarray(old.value), rows, jnp.asarray(points.value))
        before = Observations.of(self.K, self.noise, self.targets, self.plan)
        tiling = tiling.with_size(tiling.real_rows + batch.real_rows)
        sites = as_sites(
            tiling, Points(value, remainder, old.integral and points.integral)
        )
        K = with_fields(self.K, sites=sites, tiling=tiling)
        noise = set_rows(before.noise, rows, noise)
        y = set_rows(self.targets, rows, batch.pad(y))
        return Observations(K, noise, y, self.plan), rows
