"""An approximation as the layers above compute with it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..matrices.tiling import Tiling
from .low_rank import LowRank


class Operator(eqx.Module):
    """K̃ on row arrays: a low-rank part plus a scalar or per-row shift."""

    low_rank: LowRank
    shift: Float[Array, "..."]

    @property
    def tiling(self) -> Tiling:
        return self.low_rank.tiling

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        part = self.low_rank
        low_rank = part.expand(part.core_times(part.project(rows)))
        return low_rank + self.shift.reshape(-1, 1) * rows

    def diagonal(self) -> Float[Array, " padded"]:
        return self.tiling.masked(self.low_rank.diagonal() + self.shift)

    def columns(self, indices: Array) -> Float[Array, "padded k"]:
        part = self.low_rank
        low_rank = part.expand(part.core_times(part.rows_at(indices).T))
        on_diagonal = self.tiling.index()[:, None] == indices[None, :]
        columns = low_rank + jnp.where(on_diagonal, self.shift.reshape(-1, 1), 0)
        return jnp.where(indices[None, :] < 0, 0, columns)
