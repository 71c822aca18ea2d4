"""The blocked Cholesky factorisation that the pivoting samplers share.

Each round, a strategy proposes candidates and a rule to choose pivots among them. The
rule runs on the candidates' small residual block, and one pass appends its pivots.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...approximations.handoff import PartialCholesky
from ...core.checks import with_finite_entries
from ...core.transforms import batch_max
from ...linalg.cholesky import PIVOT_FLOOR, eliminate, invert_lower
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

# A pivot below `_INEXACT` eps of its diagonal entry has few correct digits, and its
# relative error would spread to every larger residual. So it is not taken until it is
# `_SHARE` of the largest residual.
_INEXACT, _SHARE = 1000, 0.3
_LARGEST_BLOCK, _ROUND_OFF_PROBES = 256, 16


class Candidates(NamedTuple):
    """The state of a round's candidate rows, as its pivots are eliminated."""

    left: Float[Array, " m"]
    """The residual diagonal, or zero where it is too small to pivot on."""
    growth: Float[Array, " m"]
    """How many times the elimination so far has amplified round-off."""
    probed: Float[Array, "p m"]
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
    propose: Callable[[Array, Array, PRNGKeyArray], Proposal]
    """From the factor, and the residual diagonal with zeros at unusable rows."""


def block_for(count: int, rounds: int) -> int:
    """The pivots in each round, for `count` of them in about `rounds` rounds."""
    return min(count, _LARGEST_BLOCK, 8 * math.ceil(count / rounds / 8))


class _State(NamedTuple):
    filled: Int[Array, ""]
    pivots: Int[Array, " c"]
    factor: Float[Array, "padded c"]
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
    stop after the round that reaches so many pivots.
    """
    tiling = K.tiling
    require_memory(tiling.local, count, K.dtype)
    diagonal = K.psd_diagonal()
    enough = 0 if tolerance is None else tolerance * diagonal.sum()

    def add_block(state: _State) -> _State:
        state = _add_block(K, diagonal, strategy, key, state)
        more = state.unfinished & (state.filled < (count if wanted is None else wanted))
        more &= jnp.maximum(state.residual, 0).sum() > enough
        if tiling.progress:
            draw_progress(jnp.where(more, state.filled, count), count)
        return state._replace(unfinished=more)

    empty = tiling.masked(jnp.zeros((tiling.padded, count), K.dtype))
    none = jnp.full(count, ABSENT, jnp.int32)
    start = _State(
        jnp.int32(0), none, empty, diagonal, jnp.array(True), jnp.zeros(2, K.dtype)
    )
    # Under `vmap` the loop runs until every member is done. The finished ones add nothing.
    end = jax.lax.while_loop(
        lambda state: batch_max(state.unfinished), add_block, start
    )
    require_bounded(end.tally)
    pivots, factor, residual = end.pivots, end.factor, end.residual
    if tolerance is not None:
        gains = jnp.sum(factor * factor, axis=0)
        surplus = (
            jnp.maximum(residual, 0).sum() + jnp.cumsum(gains[::-1])[::-1] <= enough
        )
        residual += jnp.sum(jnp.where(surplus[None, :], factor * factor, 0), axis=1)
        pivots = jnp.where(surplus, ABSENT, pivots)
        factor = jnp.where(surplus[None, :], 0, factor)
    inverse = invert_lower(tiling.take(factor, pivots), pivots != ABSENT)
    require_psd_residual(
        K.tiling, with_finite_entries(residual), factor, inverse, magnitude(diagonal)
    )
    return PartialCholesky(K.sites_at(pivots), factor, inverse, residual)


def _add_block(
    K: AbstractEntryMatrix,
    diagonal: Array,
    strategy: Strategy,
    key: PRNGKeyArray,
    state: _State,
) -> _State:
    tiling, eps = K.tiling, epsilon(diagonal)
    filled, pivots, factor, residual, *_ = state
    round_key = jax.random.fold_in(key, filled)
    weights = jnp.where(residual > PIVOT_FLOOR * eps * jnp.abs(diagonal), residual, 0)
    floor = jnp.minimum(_SHARE * weights.max(), _INEXACT * eps * diagonal)
    floor = jnp.maximum(floor, PIVOT_FLOOR * eps * diagonal)
    weights = jnp.where(weights > floor, weights, 0)
    proposal = strategy.propose(factor, weights, round_key)

    # For each candidate: its row of the factor, its residual diagonal entry at the round's
    # start, the least on which it may pivot, and its diagonal entry of K.
    rows, start, floor, prior = tiling.take(
        (factor, weights, floor, diagonal), proposal.rows
    )
    sites = K.sites_at(proposal.rows)
    among, inspect = proposal.block, K.inspector()
    among = K.block(sites, sites) if among is None else among
    block = minus_filled_product(among, rows, 0, rows, filled, strategy.block)
    block = jnp.where(sites.coincide(sites), start[:, None], block)
    side = _round_off_probes(
        tiling.take((factor, diagonal), pivots),
        pivots,
        rows,
        prior,
        ~seed_of(round_key),
    )
    # Both kinds of probe are rows that `eliminate` updates beside the candidates' block.
    if proposal.probed is not None:
        side = jnp.vstack([side, proposal.probed])

    def candidates(left: Array, side: Array) -> Candidates:
        spread = jnp.mean(jnp.square(side[:_ROUND_OFF_PROBES]), axis=0)
        clear = (left > floor) & (left > PIVOT_FLOOR * eps * spread)
        return Candidates(
            jnp.where(clear, left, 0), spread / nonzero(prior), side[_ROUND_OFF_PROBES:]
        )

    def rule(left: Array, side: Array) -> tuple[Array, Array]:
        now = candidates(left, side)
        scores = jnp.where(now.left > 0, proposal.preference(now), 0)
        # A NaN score counts as found, so that it reaches the residual and is reported.
        return jnp.argmax(scores), ~(scores.max() <= 0)

    done = eliminate(block, start, strategy.block, rule, side)
    slots = filled + jnp.arange(strategy.block, dtype=jnp.int32)
    live = done.live & (slots < len(pivots)) & state.unfinished
    drawn = sites[done.pivots]
    chosen = drawn.where(live)

    def columns(tile: Sites) -> tuple[Array, Tally]:
        # The inverse ignores dead columns, but their entries are still evidence about K.
        block = K.block(tile, drawn)
        return block, inspect(tile, drawn, block)

    inverse = invert_lower(done.rows[:, done.pivots].T, live)
    factor, (explained, tally) = append_columns(
        tiling,
        factor,
        filled,
        columns,
        K.sites,
        rows[done.pivots],
        inverse.T,
    )
    place = jnp.arange(len(pivots), dtype=jnp.int32) - filled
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
        at_pivots.set(0, mode="drop"),
        live.any() & is_signal,
        merged(state.tally, tally, inspect(sites, sites, among), proposal.tally),
    )


def _round_off_probes(
    at_pivots: tuple[Float[Array, "c c"], Float[Array, " c"]],
    pivots: Int[Array, " c"],
    rows: Float[Array, "m c"],
    prior: Float[Array, " m"],
    seed: Array,
) -> Float[Array, "p m"]:
    """Random projections whose mean square is the round-off in each residual, in eps.

    A candidate's residual is vᵀKv, where v is 1 at the candidate, and at the pivots minus
    the weights that predict it from them. It errs by about eps·Σ vᵢ²Kᵢᵢ.
    """
    (lower, diagonal), count = at_pivots, len(pivots)
    probes = signs(count + len(rows), _ROUND_OFF_PROBES, rows.dtype, seed)
    probes *= safe_sqrt(jnp.append(diagonal, prior))[:, None]
    lower = jnp.where(
        (pivots != ABSENT)[:, None], lower, jnp.eye(count, dtype=rows.dtype)
    )
    return (
        probes[count:] - rows @ solve_triangular(lower, probes[:count], lower=True)
    ).T
