"""A residual with one variance for each row, as `diagonal_nystrom` leaves."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...core.row_axes import PER_ROW
from ...linalg.dense import nonzero, safe_sqrt
from ...tiles.random import gaussian
from ...tiles.tiling import Tiling
from ..low_rank import AbstractLowRank
from .base import AbstractResidual, AbstractResidualSolver


class DiagonalSolver(AbstractResidualSolver):
    """A diagonal matrix, held as its inverse."""

    precisions: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    least: Float[Array, ""]

    def __init__(self, tiling: Tiling, variances: Float[Array, "..."]):
        real = tiling.is_real()
        self.precisions = jnp.where(real, 1 / jnp.where(real, variances, 1), 0)
        self.least = jnp.where(real, variances, jnp.inf).min()

    def solve(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.precisions[:, None] * rows

    def logdet(self) -> Float[Array, ""]:
        return -jnp.sum(jnp.log(nonzero(self.precisions)))

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        return self.precisions

    def least_pivot(self) -> Float[Array, ""]:
        return self.least

    def gram(self, low_rank: AbstractLowRank) -> Float[Array, "r r"]:
        return low_rank.gram(self.precisions)


class AbstractDiagonalResidual(AbstractResidual):
    """All that follows from a residual's `diagonal`, if its other entries are zero."""

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.diagonal()[:, None] * rows

    def describe_rows(self) -> tuple[Array, Array]:
        return self.tiling.index(), self.diagonal()

    def block(self, a: PyTree, b: PyTree) -> Float[Array, "a b"]:
        (index, variances), (other, _) = a, b
        return jnp.where(index[:, None] == other[None, :], variances[:, None], 0)

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        deviations = safe_sqrt(self.diagonal())[:, None]
        return deviations * gaussian(self.tiling, count, deviations.dtype, key)

    def factorise(self, noise: Float[Array, "..."]) -> DiagonalSolver:
        return DiagonalSolver(self.tiling, self.diagonal() + noise)


class DiagonalResidual(AbstractDiagonalResidual):
    """diag(variances)."""

    tiling: Tiling
    variances: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)

    def diagonal(self) -> Float[Array, " padded"]:
        return self.variances
