"""The blocked Cholesky factorisation that the pivoting samplers share.

Each round, a strategy proposes candidates and a rule to choose pivots among them. The
rule runs on the candidates' small residual block, and one pass appends its pivots.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core.transforms import batch_max
from ..linalg.cholesky import PIVOT_FLOOR, eliminate, invert_lower
from ..linalg.dense import epsilon, magnitude
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.definiteness import checked_diagonal, require_psd_residual
from ..matrices.growing import append_columns, minus_filled
from ..matrices.memory import require_memory
from ..matrices.progress import show_progress
from ..matrices.random import first_unused
from ..matrices.sites import ABSENT

# A pivot's relative error passes to every larger residual. So one within this many eps
# of its diagonal entry must wait until it is this share of the largest residual.
_INEXACT, _SHARE = 1000, 0.3
_LARGEST_BLOCK = 256


class Proposal(NamedTuple):
    candidates: Int[Array, " m"]
    preference: Callable[[Array, Any], Float[Array, " m"]]
    """From their residual diagonal and `side`: the highest wins, if it is positive."""
    side: Float[Array, "p m"] | None = None
    """Sketched rows of their residual columns, kept up to date for `preference`."""


class Strategy(NamedTuple):
    block: int
    """The most pivots that a round adds."""
    propose: Callable[[Array, Array, Array, PRNGKeyArray], Proposal]
    """From the factor, its pivots, and the residual diagonal: zero at unusable rows."""


def block_for(count: int, rounds: int) -> int:
    return min(count, _LARGEST_BLOCK, 8 * math.ceil(count / rounds / 8))


class Factorisation(NamedTuple):
    """K ≈ `factor @ factor.T`. Live pivots come first; dead columns are zero."""

    pivots: Int[Array, " c"]
    factor: Float[Array, "padded c"]
    inverse: Float[Array, "c c"]
    """L⁻¹, for L = `factor[pivots]`."""
    residual: Float[Array, " padded"]

    @property
    def live(self) -> Bool[Array, " c"]:
        return self.pivots != ABSENT

    def distinct_indices(self) -> Int[Array, " c"]:
        """The pivots, and other columns in place of the dead ones."""
        spare = jnp.roll(first_unused(self.pivots, len(self.pivots)), self.live.sum())
        return jnp.where(self.live, self.pivots, spare)


def factorise(
    K: Matrix,
    count: int,
    strategy: Strategy,
    key: PRNGKeyArray,
    tolerance: Array | None = None,
) -> Factorisation:
    """Add pivots until there are `count`, or only round-off is left.

    With `tolerance`, stop when the residual's trace is that share of K's.
    """
    tiling, block = K.tiling, strategy.block
    require_memory(tiling.local, count, K.dtype)
    diagonal = checked_diagonal(K)
    scale, round_off = magnitude(diagonal), epsilon(diagonal) * diagonal
    enough = None if tolerance is None else tolerance * diagonal.sum()

    def usable(residual: Array) -> Array:
        return jnp.where(residual > PIVOT_FLOOR * jnp.abs(round_off), residual, 0)

    def unfinished(filled: Array, residual: Array) -> Array:
        more = (
            (filled < count) & (usable(residual).max() > 0) & ~jnp.isnan(residual.sum())
        )
        return (
            more if enough is None else more & (jnp.maximum(residual, 0).sum() > enough)
        )

    def add_block(state: tuple) -> tuple:
        filled, pivots, factor, residual, key = state
        key, round_key = jax.random.split(key)
        weights = usable(residual)
        floor = jnp.minimum(_SHARE * weights.max(), _INEXACT * round_off)
        floor = jnp.maximum(floor, PIVOT_FLOOR * round_off)
        weights = jnp.where(weights > floor, weights, 0)
        candidates, preference, side = strategy.propose(
            factor, pivots, weights, round_key
        )

        rows, start, floor = tiling.take((factor, weights, floor), candidates)
        sites = K.at(candidates)
        H = minus_filled(K.block(sites, sites), rows, rows, filled)
        H = jnp.where(sites.coincide(sites), start[:, None], H)

        def rule(left: Array, side: Any) -> tuple[Array, Array]:
            scores = jnp.where(left > floor, preference(left, side), 0)
            # Also on a NaN, which then reaches the residual and ends the loop.
            return jnp.argmax(scores), ~(scores.max() <= 0)

        done = eliminate(H, start, block, rule, side)
        slots = filled + jnp.arange(block, dtype=jnp.int32)
        live = done.live & (slots < count) & unfinished(filled, residual)
        chosen = sites[done.pivots].where(live)
        factor, explained = append_columns(
            tiling,
            factor,
            filled,
            lambda tile: K.block(tile, chosen),
            K.sites,
            rows[done.pivots],
            invert_lower(done.rows[:, done.pivots].T, live).T,
        )
        residual = (residual - explained).at[
            jnp.where(live, chosen.index, tiling.padded)
        ]
        pivots = pivots.at[slots].set(chosen.index, mode="drop")
        filled += live.sum(dtype=jnp.int32)
        residual = residual.set(0, mode="drop")
        if tiling.progress:
            show_progress(jnp.where(unfinished(filled, residual), filled, count), count)
        return filled, pivots, factor, residual, key

    empty = tiling.masked(jnp.zeros((tiling.padded, count), K.dtype))
    _, pivots, factor, residual, _ = jax.lax.while_loop(
        # A member of a `vmap` that has finished accepts nothing more.
        lambda state: batch_max(unfinished(state[0], state[3])),
        add_block,
        (jnp.int32(0), jnp.full(count, ABSENT, jnp.int32), empty, diagonal, key),
    )
    if enough is not None:
        gains = jnp.sum(factor * factor, axis=0)
        before = jnp.maximum(residual, 0).sum() + jnp.cumsum(gains[::-1])[::-1]
        surplus = before <= enough
        residual += jnp.sum(jnp.where(surplus[None, :], factor * factor, 0), axis=1)
        pivots = jnp.where(surplus, ABSENT, pivots)
        factor = jnp.where(surplus[None, :], 0, factor)
    inverse = invert_lower(tiling.take(factor, pivots), pivots != ABSENT)
    require_psd_residual(K, with_finite_entries(residual), factor, inverse, scale)
    return Factorisation(pivots, factor, inverse, residual)
