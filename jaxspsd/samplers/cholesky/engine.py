"""The blocked Cholesky factorisation that the pivoting samplers share.

Each round, a strategy proposes candidates and a rule to choose pivots among them. The
rule runs on the candidates' small residual block, and one pass appends its pivots.

L⁻¹ grows by products too. LAPACK's threads would hold a CPU's cores after each solve.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...approximations.handoff import PartialCholesky
from ...core.transforms import batch_max
from ...inputs.checks import with_finite_entries
from ...linalg.cholesky import INEXACT_PIVOT, PIVOT_FLOOR, beyond_round_off, eliminate
from ...linalg.dense import epsilon, magnitude, nonzero, safe_sqrt
from ...matrices.base import AbstractEntryMatrix
from ...matrices.definiteness import (
    Tally,
    merged,
    require_bounded,
    require_psd_residual,
)
from ...matrices.sites import ABSENT, Sites
from ...tall.growing import append_columns, minus_filled_product
from ...tiles.memory import require_memory
from ...tiles.progress import draw_progress
from ...tiles.random import seed_of, signs

# An inexact pivot's relative error would spread to every larger residual. So it is not
# taken until it is this share of the largest.
_SHARE = 0.3
_LARGEST_BLOCK, _ROUND_OFF_PROBES = 256, 16


class Candidates(NamedTuple):
    """The state of a round's candidate rows, as its pivots are eliminated."""

    left: Float[Array, " m"]
    """The residual diagonal, or zero where it is too small to pivot on."""
    growth: Float[Array, " m"]
    """How many times the elimination so far has amplified round-off."""
    probed: Any
    """The proposal's `probed`, for the residual that the pivots so far leave."""


class Proposal(NamedTuple):
    """A round's candidate rows, and the rule that chooses pivots among them."""

    rows: Int[Array, " m"]
    preference: Callable[[Candidates], Float[Array, " m"]]
    """A score for each candidate. The highest is the next pivot, if it is positive."""
    probed: Float[Array, "p m"] | None = None
    """ΩᵀR[:, rows], for the residual R and any Ω. The engine keeps it up to date."""
    block: Float[Array, "m m"] | None = None
    """K among the candidates, if proposing them has computed it."""
    tally: Tally = None
    """Of the entries that proposing them has read."""


class Strategy(NamedTuple):
    """What tells one Cholesky sampler from another."""

    block: int
    """The most pivots that a round adds."""
    propose: Callable[[Array, Array, PRNGKeyArray, Array], Proposal]
    """From the factor; the residual diagonal, with zeros at unusable rows; the sampler's
    key; and the number of pivots so far, which tells the rounds apart."""


def block_for(count: int, rounds: int) -> int:
    """The pivots in each round, for `count` of them in about `rounds` rounds."""
    return min(count, _LARGEST_BLOCK, 8 * math.ceil(count / rounds / 8))


class _State(NamedTuple):
    filled: Int[Array, ""]
    pivots: Int[Array, " c"]
    factor: Float[Array, "padded c"]
    inverse: Float[Array, "c c"]
    residual: Float[Array, " padded"]
    unfinished: Bool[Array, ""]
    tally: Tally


def partial_cholesky(
    K: AbstractEntryMatrix,
    count: int,
    strategy: Strategy,
    key: PRNGKeyArray,
    tolerance: Array | None = None,
    wanted: Array | None = None,
) -> PartialCholesky:
    """Add pivots until there are `count`, or only round-off is left.

    With `tolerance`, stop when the residual's trace is that share of K's. With `wanted`,
    stop at so many pivots.
    """
    tiling = K.tiling
    require_memory(tiling.local, count, K.dtype)
    diagonal = K.psd_diagonal()
    enough = 0 if tolerance is None else tolerance * diagonal.sum()
    most = count if wanted is None else wanted

    def add_block(state: _State) -> _State:
        state = _add_block(K, diagonal, strategy, key, most, state)
        more = state.unfinished & (state.filled < most)
        more &= jnp.maximum(state.residual, 0).sum() > enough
        if tiling.progress:
            draw_progress(jnp.where(more, state.filled, count), count)
        return state._replace(unfinished=more)

    start = _State(
        jnp.int32(0),
        jnp.full(count, ABSENT, jnp.int32),
        tiling.sharded(jnp.zeros((tiling.padded, count), K.dtype)),
        jnp.zeros((count, count), K.dtype),
        diagonal,
        jnp.array(True),
        jnp.zeros(2, K.dtype),
    )
    # Under `vmap` the loop runs until every member is done. The finished ones add nothing.
    end = jax.lax.while_loop(
        lambda state: batch_max(state.unfinished), add_block, start
    )
    require_bounded(end.tally)
    _, pivots, factor, inverse, residual, *_ = end
    if tolerance is not None:
        gains = jnp.sum(factor * factor, axis=0)
        surplus = (
            jnp.maximum(residual, 0).sum() + jnp.cumsum(gains[::-1])[::-1] <= enough
        )
        residual += jnp.sum(jnp.where(surplus[None, :], factor * factor, 0), axis=1)
        pivots = jnp.where(surplus, ABSENT, pivots)
        factor = jnp.where(surplus[None, :], 0, factor)
        inverse = jnp.where(surplus[:, None], 0, inverse)
    require_psd_residual(
        K.tiling, with_finite_entries(residual), factor, inverse, magnitude(diagonal)
    )
    return PartialCholesky(K.sites_at(pivots), factor, inverse, residual)


def _add_block(
    K: AbstractEntryMatrix,
    diagonal: Array,
    strategy: Strategy,
    key: PRNGKeyArray,
    most: Array | int,
    state: _State,
) -> _State:
    tiling, eps = K.tiling, epsilon(diagonal)
    filled, pivots, factor, inverse, residual, *_ = state
    weights = beyond_round_off(residual, diagonal)
    floor = jnp.minimum(_SHARE * weights.max(), INEXACT_PIVOT * eps * diagonal)
    floor = jnp.maximum(floor, PIVOT_FLOOR * eps * diagonal)
    # A residual too negative for round-off shows the size of errors in K itself, as in a
    # float64 copy of float32 entries. Pivoting on those would only magnify them.
    errors = -residual.min()
    floor = jnp.maximum(floor, jnp.where(errors > eps**0.5 * diagonal.max(), errors, 0))
    weights = jnp.where(weights > floor, weights, 0)
    proposal = strategy.propose(factor, weights, key, filled)

    # For each candidate: its row of the factor, its residual diagonal entry at the round's
    # start, the least on which it may pivot, and its diagonal entry of K.
    rows, start, floor, prior = tiling.take(
        (factor, weights, floor, diagonal), proposal.rows
    )
    sites = K.sites_at(proposal.rows)
    among, inspect = proposal.block, K.inspector()
    among = K.block(sites, sites) if among is None else among
    block = minus_filled_product(among, rows, 0, rows.T, filled, strategy.block)
    block = jnp.where(sites.coincide(sites), start[:, None], block)
    diagonals = tiling.take(diagonal, pivots), prior
    round_off = _round_off_probes(inverse, rows, *diagonals, seed_of(key, filled) + 2)
    # Both kinds of probe are rows that `eliminate` updates beside the candidates' block.
    side = round_off, proposal.probed

    def candidates(left: Array, side: tuple[Array, Any]) -> Candidates:
        spread = jnp.mean(jnp.square(side[0]), axis=0)
        clear = (left > floor) & (left > PIVOT_FLOOR * eps * spread)
        return Candidates(jnp.where(clear, left, 0), spread / nonzero(prior), side[1])

    def rule(left: Array, side: tuple[Array, Any]) -> tuple[Array, Array]:
        now = candidates(left, side)
        scores = jnp.where(now.left > 0, proposal.preference(now), 0)
        # A NaN score counts as found, so that it reaches the residual and is reported.
        return jnp.argmax(scores), ~(scores.max() <= 0)

    room = jnp.where(state.unfinished, most - filled, 0)
    done = eliminate(block, start, strategy.block, rule, side, room)
    live, drawn = done.live, sites[done.pivots]
    chosen = drawn.where(live)

    def columns(tile: Sites) -> tuple[Array, Tally]:
        # The inverse ignores dead columns, but their entries are still evidence about K.
        block = K.block(tile, drawn)
        return block, inspect(tile, drawn, block)

    overlap = rows[done.pivots]
    factor, (explained, tally) = append_columns(
        tiling, factor, filled, columns, K.sites, overlap, done.inverse.T
    )
    # Each column's place in this round's block, and the identity's rows for those columns.
    place = jnp.arange(len(pivots), dtype=jnp.int32) - filled
    units = (jnp.arange(strategy.block)[:, None] == place[None, :]).astype(K.dtype)
    inverse += units.T @ (done.inverse @ (units - overlap @ inverse))
    at_pivots = (residual - explained).at[jnp.where(live, chosen.index, tiling.padded)]
    # The candidates are a sample of the residual. If most of theirs is round-off, further
    # rounds would find little else, so this is the last.
    is_signal = candidates(start, side).left.sum() > start.sum() / 4
    return _State(
        filled + live.sum(dtype=jnp.int32),
        jnp.where(
            (place >= 0) & (place < strategy.block),
            chosen.index.at[place].get(mode="clip"),
            pivots,
        ),
        factor,
        inverse,
        at_pivots.set(0, mode="drop"),
        live.any() & is_signal,
        merged(state.tally, tally, inspect(sites, sites, among), proposal.tally),
    )


def _round_off_probes(
    inverse: Float[Array, "c c"],
    rows: Float[Array, "m c"],
    at_pivots: Float[Array, " c"],
    prior: Float[Array, " m"],
    seed: Array,
) -> Float[Array, "p m"]:
    """Random projections whose mean square is the round-off in each residual, in eps.

    A candidate's residual is vᵀKv, where v is 1 at the candidate, and at the pivots minus
    the weights that predict it from them. It errs by about eps·Σ vᵢ²Kᵢᵢ.
    """
    count = len(inverse)
    probes = signs(_ROUND_OFF_PROBES, count + len(rows), rows.dtype, seed)
    probes *= safe_sqrt(jnp.append(at_pivots, prior))[None, :]
    return probes[:, count:] - (probes[:, :count] @ inverse.T) @ rows.T
