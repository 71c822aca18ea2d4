"""Repeated rows and tied values, either of which the likelihood takes for no noise.

A Gaussian density has no bound where two observations are equal. So a few copied rows, or
the ties in a rounded `y`, can outweigh all the other rows, and draw learning to a kernel
that predicts them alone.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...kernels.points import Points
from ...linalg.dense import nonzero
from ...linalg.hashing import hashed_rows
from ...matrices.groups import evenly_spread
from ...tiles.tiling import Tiling

_PROBES = 256
# Rows at one point are copies if their targets differ at most this share as often as those
# of unrelated rows do.
_MOST_DISAGREEMENT = 0.25
# Each so many copies count as one more row, so that a lookup table is still reproduced.
_MOST_COPIES = 32
# Ties cannot take the noise far below this share of a typical prediction's variance.
_LEAST_SHARE = 0.1
_PENALTY_WEIGHT = 0.25


def find_repeats(
    tiling: Tiling, points: Points, targets: Float[Array, "padded k"]
) -> tuple[Float[Array, " padded"], Float[Array, ""]]:
    """How many copies of each row count as one; and the probability of a tie in `y`.

    Rows at one point are copies if their targets all agree, and if that is the rule in
    this table. Otherwise they are replicates, which tell the noise.
    """
    x, y = hashed_rows(jnp.hstack(jax.tree.leaves(points.flat()))), hashed_rows(targets)
    rows = evenly_spread(_PROBES, tiling)
    is_pair, some = rows[:, None] != rows[None, :], tiling.take(y, rows)
    is_tie = is_pair & (some[:, None] == some[None, :])
    probability = is_tie.sum(dtype=targets.dtype) / nonzero(
        is_pair.sum(dtype=targets.dtype)
    )

    is_real = tiling.is_real()
    x, y, order = jax.lax.sort((x, y, tiling.index()), num_keys=2)
    weights = is_real[order].astype(targets.dtype)
    new_point, new_target = x != jnp.roll(x, 1), y != jnp.roll(y, 1)
    at_point = _run_totals(new_point, weights)
    alike = _run_totals(new_point | new_target, weights)
    repeated = weights * (at_point > 1)
    disagreeing = jnp.sum(repeated * (at_point - alike) / jnp.maximum(at_point - 1, 1))
    are_copies = disagreeing <= _MOST_DISAGREEMENT * (1 - probability) * repeated.sum()
    is_copy = are_copies & (repeated > 0) & (alike == at_point)
    copies = jnp.where(is_copy, jnp.minimum(alike, _MOST_COPIES), 1)
    return tiling.sharded(jnp.ones_like(copies).at[order].set(copies)), probability


def _run_totals(is_start: Array, weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each entry, the sum of `weights` over the run that holds it."""
    runs: Int[Array, " n"] = jnp.cumsum(is_start, dtype=jnp.int32)
    return jax.ops.segment_sum(weights, runs, len(runs) + 1)[runs]


def copies_correction(copies: Float[Array, "..."], noise: Any) -> Float[Array, "..."]:
    """What to add to each row's log density, if its noise was multiplied by its `copies`.

    k copies with k times the noise give the same posterior as one row. With this term they
    give its likelihood too, and no array changes its shape.
    """
    return (jnp.log(copies) + (1 - 1 / copies) * jnp.log(2 * math.pi * noise)) / 2


def tie_penalty(
    probability: Float[Array, ""], value: Float[Array, ""], noise: Float[Array, ""]
) -> Float[Array, ""]:
    """Zero, unless `y` has ties and the noise is lower than its rounding allows.

    `value` is the mean log density, and like `noise` is for a `y` of variance 1. Rounding
    a normal `y` until it ties with `probability` p adds a variance of about p². Less
    noise than that is believed only if the predictions are nearly as sharp.
    """
    log_typical = -2 * value - math.log(2 * math.pi * math.e)
    least = jnp.minimum(2 * jnp.log(probability), math.log(_LEAST_SHARE) + log_typical)
    return _PENALTY_WEIGHT * jnp.maximum(least - jnp.log(nonzero(noise)), 0) ** 2
