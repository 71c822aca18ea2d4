"""The matrix inside an `Approximation`, as the library computes with it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..tiles.tiling import Tiling
from .low_rank import AbstractLowRank
from .residuals.base import AbstractResidual


class Decomposition(eqx.Module):
    """K̃ = `low_rank` + `residual`, on row arrays, with no argument checks."""

    low_rank: AbstractLowRank
    residual: AbstractResidual

    @property
    def tiling(self) -> Tiling:
        return self.low_rank.tiling

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.low_rank.times(rows) + self.residual.times(rows)

    def diagonal(self) -> Float[Array, " padded"]:
        return self.tiling.masked(self.low_rank.diagonal() + self.residual.diagonal())

    def columns(self, indices: Array) -> Float[Array, "padded k"]:
        """Whole columns. A negative index gives zeros."""
        part, rows = self.low_rank, self.residual.describe_rows()
        columns = part.expand(part.core_times(part.rows_at(indices).T))
        columns += self.residual.block(rows, self.tiling.take(rows, indices))
        return self.tiling.masked(jnp.where(indices[None, :] < 0, 0, columns))


class Provenance(NamedTuple):
    """What an approximation remembers of the method that built it."""

    name: str
    is_rowwise: bool = False
    """Whether each row depends on the sketch and on itself alone, so rows can be added."""
