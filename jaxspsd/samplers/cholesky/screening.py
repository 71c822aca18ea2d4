"""The default sampler's strategy: pivot where the most trace would be removed.

Pivoting on column j removes ‖Rⱼ‖²/Rⱼⱼ from the trace of the residual R. Each round
estimates those column norms for a few *candidate* rows, from a weighted sample of
*witness* rows.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core.arguments import as_count
from ...linalg.dense import epsilon, magnitude, nonzero
from ...matrices.base import AbstractEntryMatrix
from ...matrices.definiteness import Tally, merged
from ...tiles.random import arrival_order, signs
from .engine import Candidates, Proposal, Strategy, block_for

_ROUNDS, _PROBES = 4, 64
# Candidates and witness rows for each column. Screening reads their product in entries,
# so both are halved where an entry is costly.
_CANDIDATES, _WITNESSES, _COSTLY_DIMENSION = 8, 16, 256
# A round ends once its candidates' residuals are this far below where it began.
_DEPTH = 30


def screening(
    K: AbstractEntryMatrix, count: int, candidates: int | None = None
) -> Strategy:
    n, block = K.tiling.n, block_for(count, _ROUNDS)
    saving = 2 if K.dimension > _COSTLY_DIMENSION else 1
    if candidates is None:
        candidates = max(_CANDIDATES * block // saving, 128)
    size = min(as_count(candidates, "candidates"), n)
    if size < n:
        block = min(block, max(size // 2, 1))
    witnesses = min(size + _WITNESSES * max(count, 128) // saving, n)

    def propose(factor: Array, weights: Array, key: PRNGKeyArray) -> Proposal:
        draw_key, probe_key = jax.random.split(key)
        weights, unit = weights / magnitude(weights), magnitude(weights)
        # The first rows to arrive are the candidates. They and the next ones stand for
        # all n rows, each weighted by its chance of being there.
        largest = K.tiling.top_k(weights, max(block // 4, 1))[1]
        earliness, rows = arrival_order(
            K.tiling, weights, witnesses, draw_key, include=largest
        )
        deadline = jnp.exp(-earliness[-1].clip(-60))
        chance = -jnp.expm1(-K.tiling.take(weights, rows) * deadline)
        chance = jnp.where((jnp.arange(witnesses) < size) | (witnesses == n), 1, chance)
        probes = signs(witnesses, _PROBES, K.dtype, probe_key)
        probes *= (jax.lax.rsqrt(nonzero(chance)) / unit)[:, None]
        sketch, tally = _residual_sketch(K, factor, rows[:size], rows, probes)
        return Proposal(rows[:size], lambda now: _gain(now, unit), sketch, tally)

    return Strategy(block, propose)


def _gain(now: Candidates, largest: Float[Array, ""]) -> Float[Array, " m"]:
    """The trace that each candidate would remove, or zero if it is unsafe.

    The best gains come from extrapolating, which on a smooth kernel amplifies round-off
    without bound. So a pivot's residual must be near the `largest` at the round's start,
    and the nearer the more its round-off has grown.
    """
    left, norms = now.left / largest, jnp.sum(jnp.square(now.sketch), axis=0)
    # About 30 in float32, and 2000 in float64.
    allowed = epsilon(left) ** -0.21
    safe = left >= jnp.minimum(left.max(), now.growth / allowed)
    safe &= left.max() > 1 / _DEPTH
    return jnp.where(safe, norms / left + left, 0)


def _residual_sketch(
    K: AbstractEntryMatrix,
    factor: Float[Array, "padded c"],
    candidates: Int[Array, " m"],
    rows: Int[Array, " s"],
    probes: Float[Array, "s p"],
) -> tuple[Float[Array, "p m"], Tally]:
    """`probesᵀ (K − FFᵀ)[rows, candidates]`, and the offending entries among those read."""
    sites, tiling = K.sites_at(candidates), K.tiling.resized(len(rows))
    inspect = K.inspector()

    def part(rows: Array, probes: Array) -> tuple[Array, Array, Tally]:
        witnesses = K.sites_at(rows)
        exact = K.block(witnesses, sites)
        tally = merged(inspect(witnesses, sites, exact))
        return probes.T @ exact, probes.T @ K.tiling.take(factor, rows), tally

    exact, overlap, tally = tiling.sum(part, tiling.pad(rows), tiling.pad(probes))
    return exact - overlap @ K.tiling.take(factor, candidates).T, tally
