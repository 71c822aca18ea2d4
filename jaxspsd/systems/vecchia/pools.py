"""Replicates: many rows at one point, which say together what their mean says alone.

Left apart, they would fill each other's neighbours, and a new point's. So they form a
*pool*, whose first row stands for it, with their mean and that mean's noise. What else they
hold is noise, which is independent of everything.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...approximations.low_rank import AbstractLowRank
from ...approximations.residuals.base import AbstractResidualSolver
from ...approximations.system import Density
from ...core.transforms import constant, differentiate_as
from ...inputs.modules import with_fields
from ...kernels.distances import finer_distances
from ...linalg.dense import epsilon, inner, nonzero, safe_sqrt
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import group_shape, grouping
from ...tall.batches import for_each, rows_of
from .pattern import BLOCK
from .sparse import SparseInverse

# Fewer rows than this crowd nothing out, and each keeps its own derivative.
_FEWEST_ROWS = 8
# Rows count as one point if the function's variance between them is below this share of
# the noise in a whole block's mean.
_NEGLIGIBLE = 0.01
# A pool's noise stays above this many eps of K's diagonal, clear of a block's round-off.
_LEAST_NOISE = 1024
# A round pools rows within a block, so this many pool any number that memory holds.
_MOST_ROUNDS = 4


class Pools(NamedTuple):
    """Row arrays. A row whose noise was given as zero is absent."""

    first: Int[Array, " padded"]
    """The row that stands for each one's pool: itself, if it is alone."""
    shares: Float[Array, " padded"]
    """Each row's weight in its pool's mean."""
    noise: Float[Array, " padded"]
    """That mean's, in the pool's first row, and zero in its others."""

    @staticmethod
    def of(first: Int[Array, " padded"], noise: Float[Array, " padded"]) -> "Pools":
        # Relative to the first row's, so that a row that is alone keeps its noise exactly.
        precisions = jnp.where(noise > 0, noise[first] / nonzero(noise), 0)
        totals = jax.ops.segment_sum(precisions, first, len(first))
        pooled = jnp.where(totals > 0, noise / nonzero(totals), 0)
        return Pools(first, precisions / nonzero(totals)[first], pooled)

    @property
    def precisions(self) -> Float[Array, " padded"]:
        """Each row's own."""
        return self.shares / nonzero(self.noise)[self.first]

    def means(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """In each pool's first row."""
        return jax.ops.segment_sum(self.shares[:, None] * rows, self.first, len(rows))

    def contrasts(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return jnp.where(
            self.shares[:, None] > 0, rows - self.means(rows)[self.first], 0
        )

    def log_variances(self, factor: float = 1) -> Float[Array, " padded"]:
        """Terms of Σ log(`factor`·noise) over the rows, less that sum over the pools."""
        others = -jnp.log(nonzero(self.precisions / factor))
        return jnp.where(self.noise > 0, -jnp.log(nonzero(self.shares)), others)

    def density(self, y: Float[Array, "padded k"], rows: Int[Array, " m"]) -> Density:
        """That of `y` in some `rows`, given their pools' means."""
        weighted = self.contrasts(y) * safe_sqrt(self.precisions)[:, None]
        white, logs = rows_of(weighted, rows), self.log_variances(2 * math.pi)
        return Density(inner(white, white), rows_of(logs, rows).sum())


class PooledInverse(AbstractResidualSolver):
    """(K − FFᵀ + noise)⁻¹ on all the rows, from the `sparse` one on the pools' means."""

    sparse: SparseInverse
    pools: Pools

    def solve(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        pools = self.pools
        between = self.sparse.solve(pools.means(rows))[pools.first]
        within = pools.precisions[:, None] * pools.contrasts(rows)
        return pools.shares[:, None] * between + within

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        shares, between = self.pools.shares, self.sparse.inverse_diagonal()
        return (
            shares**2 * between[self.pools.first] + (1 - shares) * self.pools.precisions
        )

    def logdet(self) -> Float[Array, ""]:
        return self.sparse.logdet() + self.pools.log_variances().sum()

    def least_pivot(self) -> Float[Array, ""]:
        return self.sparse.least_pivot()

    def gram(self, low_rank: AbstractLowRank) -> Float[Array, "r r"]:
        # A pool's rows of the basis are equal, but their derivatives need not be.
        basis = differentiate_as(
            low_rank.basis, lambda: self.pools.means(low_rank.basis)
        )
        return self.sparse.gram(with_fields(low_rank, basis=basis))

    def colour(self, white: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """From white noise to a draw with this covariance."""
        pools = self.pools
        noise = white * safe_sqrt(1 / nonzero(pools.precisions))[:, None]
        means = pools.means(noise) * jax.lax.rsqrt(nonzero(pools.noise))[:, None]
        between = self.sparse.colour(means)[pools.first]
        return jnp.where(pools.shares[:, None] > 0, between + pools.contrasts(noise), 0)


def find_pools(
    K: AbstractEntryMatrix,
    noise: Float[Array, " padded"],
    is_new: Bool[Array, " padded"] | None = None,
) -> tuple[Int[Array, " padded"], Int[Array, "blocks size"]]:
    """Each row's pool, and blocks of the pools. New rows are pooled with no others."""
    K, noise, group = K.frozen(), constant(noise), grouping(K, BLOCK)
    sides = jnp.zeros(len(noise), bool) if is_new is None else is_new

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        first, _, rounds, _ = state
        pooled = Pools.of(first, noise).noise
        blocks = group(pooled > 0)
        found = for_each(
            lambda rows: _first_rows(
                K, rows, rows_of(pooled, rows), rows_of(sides, rows)
            ),
            blocks,
            entries=4 * BLOCK**2,
            mesh=K.tiling.mesh,
        )
        is_over = jnp.all(found == blocks) | (rounds == _MOST_ROUNDS)
        moved = (
            K.tiling.index()
            .at[blocks]
            .set(found, mode="drop", wrap_negative_indices=False)
        )
        return jnp.where(is_over, first, moved[first]), blocks, rounds + 1, is_over

    none = jnp.zeros(group_shape(K.tiling, BLOCK), jnp.int32)
    start = K.tiling.index(), none, jnp.int32(0), jnp.array(False)
    first, blocks, _, _ = jax.lax.while_loop(lambda state: ~state[-1], one_round, start)
    return first, blocks


@finer_distances()
def _first_rows(
    K: AbstractEntryMatrix, rows: Int[Array, " b"], noise: Array, sides: Array
) -> Int[Array, " b"]:
    """For each row of one block, the one that is to stand for it."""
    entries, places = K.block_at(rows, rows), jnp.arange(len(rows))
    diagonal = jnp.diagonal(entries)
    apart = jnp.abs(diagonal[:, None] + diagonal[None] - 2 * entries)
    is_same = apart <= _NEGLIGIBLE / BLOCK * jnp.minimum(noise[:, None], noise[None])
    is_same &= (
        (sides[:, None] == sides[None]) & (rows >= 0)[:, None] & (rows >= 0)[None]
    )
    first = jnp.argmax(is_same | jnp.eye(len(rows), dtype=bool), axis=1)
    first = jnp.where(first[first] == first, first, places)
    # Rows join a pool in turn, and start another when its noise would fall too low.
    is_before = (first[:, None] == first[None]) & (places[None] <= places[:, None])
    loads = _LEAST_NOISE * epsilon(noise) * diagonal / nonzero(noise)
    turns = jnp.floor(jnp.sum(jnp.where(is_before, loads[None], 0), axis=1))
    is_joined = (first[:, None] == first[None]) & (turns[:, None] == turns[None])
    is_pooled = is_joined.sum(axis=1) >= _FEWEST_ROWS
    return jnp.where(is_pooled, rows[jnp.argmax(is_joined, axis=1)], rows)
