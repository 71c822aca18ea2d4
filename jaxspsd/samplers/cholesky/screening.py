"""The default sampler's strategy: pivot where the most trace would be removed.

Pivoting on column j removes ‖Rⱼ‖²/Rⱼⱼ from the trace of the residual R. Each round
estimates those column norms for a few *candidate* rows, from a weighted sample of
*witness* rows.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...inputs.arguments import as_count
from ...linalg.dense import epsilon, magnitude, nonzero
from ...matrices.base import AbstractEntryMatrix
from ...matrices.definiteness import Tally, merged
from ...tiles.random import arrival_order, hashed_gumbel, seed_of, signs
from ...tiles.tiling import Tiling
from .engine import Candidates, Proposal, Strategy, block_for

_ROUNDS = 4
# Sums of witness rows, with random signs, that estimate the candidates' residual column
# norms. Each row is in one sum (a CountSketch), which is as accurate as each in all.
_PROBES = 64
# Candidates and witness rows for each column. Screening reads their product in entries,
# so both are halved where an entry is costly.
_CANDIDATES, _WITNESSES, _COSTLY_DIMENSION = 8, 16, 256
# A round ends once its candidates' residuals have fallen by this factor.
_DEPTH = 30


def screening(
    K: AbstractEntryMatrix, count: int, candidates: int | None = None
) -> Strategy:
    # Candidates and witnesses beyond n are padding, which is absent and has no effect.
    padded, block = min(K.tiling.padded, K.tiling.bucket[-1]), block_for(count, _ROUNDS)
    saving = 2 if K.dimension > _COSTLY_DIMENSION else 1
    if candidates is None:
        candidates = max(_CANDIDATES * block // saving, 128)
    size = min(candidates := as_count(candidates, "candidates"), padded)
    if candidates < K.tiling.bucket[0]:
        block = min(block, max(size // 2, 1))
    witnesses = min(size + _WITNESSES * max(count, 128) // saving, padded)

    def propose(
        factor: Array, weights: Array, key: PRNGKeyArray, filled: Array
    ) -> Proposal:
        seed = seed_of(key, filled)
        weights, unit = weights / magnitude(weights), magnitude(weights)
        # Rows are drawn as in a race: each arrives at a random time, sooner if its weight
        # is large. The first are the candidates, and all up to a deadline are witnesses,
        # weighted by their chance of arriving by then. Clipping keeps the deadline finite.
        largest = K.tiling.top_k(weights, max(block // 4, 1))[1]
        earliness, rows = arrival_order(
            K.tiling, weights, witnesses, hashed_gumbel(K.tiling, seed), include=largest
        )
        deadline = jnp.exp(-earliness[-1].clip(-60))
        chance = -jnp.expm1(-K.tiling.take(weights, rows) * deadline)
        chance = jnp.where(
            (jnp.arange(witnesses) < size) | (witnesses >= K.tiling.real_rows),
            1,
            chance,
        )
        scales = signs(witnesses, 1, K.dtype, ~seed)[:, 0]
        scales *= jax.lax.rsqrt(nonzero(chance)) / unit
        probed, among, tally = _probe_residual(K, factor, rows, size, scales)
        return Proposal(rows[:size], lambda now: _gain(now, unit), probed, among, tally)

    return Strategy(block, propose)


def _gain(now: Candidates, largest: Float[Array, ""]) -> Float[Array, " m"]:
    """The trace that each candidate would remove, or zero if it is unsafe.

    The best gains come from extrapolating, which on a smooth kernel amplifies round-off
    without bound. So a pivot's residual must be near the `largest` at the round's start,
    and the nearer the more its round-off has grown.
    """
    left, norms = now.left / largest, jnp.sum(jnp.square(now.probed), axis=0)
    # The growth that the largest residual is allowed: an empirical 30 in float32, and 2000
    # in float64.
    allowed = epsilon(left) ** -0.21
    safe = left >= jnp.minimum(left.max(), now.growth / allowed)
    safe &= left.max() > 1 / _DEPTH
    # The small second term keeps a gain positive, should the sums all cancel.
    return jnp.where(safe, norms / left + left / _PROBES, 0)


def _probe_residual(
    K: AbstractEntryMatrix,
    factor: Float[Array, "padded c"],
    rows: Int[Array, " s"],
    size: int,
    scales: Float[Array, " s"],
) -> tuple[Float[Array, "p m"], Float[Array, "m m"], Tally]:
    """Sums of the rows of `scales · (K − FFᵀ)[rows, rows[:size]]`, one for each probe.

    Also K among the candidates, and the offending entries among all those read.
    """
    sites, inspect = K.sites_at(rows[:size]), K.inspector()
    # Tiles of `size` rows, so that the first is the candidates' own block.
    tiling = Tiling(len(rows) + -len(rows) % size, size)

    def in_groups(tile: Array) -> Array:
        if surplus := -size % _PROBES:
            tile = jnp.pad(tile, ((0, surplus), (0, 0)))
        return tile.reshape(_PROBES, -1, tile.shape[1])

    def sums(scales: Array, tile: Array) -> Array:
        return (in_groups(scales[:, None]).mT @ in_groups(tile))[:, 0]

    def add_tile(state: tuple, tile: tuple[Array, Array]) -> tuple[tuple, Tally]:
        (exact, overlap, _), (rows, scales) = state, tile
        block = K.block(witnesses := K.sites_at(rows), sites)
        exact += sums(scales, block)
        overlap += sums(scales, K.tiling.take(factor, rows))
        return (exact, overlap, block), merged(inspect(witnesses, sites, block))

    shapes = (_PROBES, size), (_PROBES, factor.shape[1]), (size, size)
    start = tuple(jnp.zeros(shape, K.dtype) for shape in shapes)
    tiles = tiling.split((tiling.pad(rows), tiling.pad(scales)))
    (exact, overlap, among), tally = jax.lax.scan(add_tile, start, tiles, reverse=True)
    return exact - overlap @ K.tiling.take(factor, rows[:size]).T, among, tally
