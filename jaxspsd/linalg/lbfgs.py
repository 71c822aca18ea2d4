"""Maximising by optax's L-BFGS with a backtracking search, one evaluation at a time.

The objective is then compiled once, and may be replaced between steps while the curvature
is remembered.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.programs import differentiating
from ..core.transforms import tree_where
from ..inputs.modules import with_fields
from .dense import epsilon, nonzero

_MEMORY = 20
# No parameter moves by more than this in one step: a factor of e, on a log scale.
_LONGEST_STEP = 1.0
# This many steps in a row that gain next to nothing end the search.
_PATIENCE = 3


def _transform() -> Any:
    import optax  # Importing it takes a third of a second, which most users are spared.

    return optax.scale_by_lbfgs(_MEMORY)


class LBFGS(eqx.Module):
    """The best position so far, and the `trial` to evaluate next."""

    position: Float[Array, " q"]
    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    trial: Float[Array, " q"]
    memory: Any
    last: tuple[Float[Array, " q"], Float[Array, " q"]]
    """The last accepted step, and the decrease in the gradient over it."""
    stalls: Int[Array, ""]
    is_done: Bool[Array, ""]


def lbfgs_init(position: Array) -> LBFGS:
    lowest = jnp.full((), -jnp.inf, position.dtype)
    zeros, flags = jnp.zeros_like(position), (jnp.int32(0), jnp.array(False))
    memory = _transform().init(position)
    return LBFGS(position, lowest, zeros, position, memory, (zeros, zeros), *flags)


def restarted(state: LBFGS) -> LBFGS:
    """For a new objective, which has yet to be evaluated at the position."""
    return with_fields(lbfgs_init(state.position), memory=state.memory, last=state.last)


def lbfgs_step(state: LBFGS, value: Array, gradient: Array, tolerance: Array) -> LBFGS:
    """The next state, given the objective at the trial position."""
    value, step = value.astype(gradient.dtype), state.trial - state.position
    expected, gain = state.gradient @ step, value - state.value
    # Where round-off in the values could hide the gain, the two slopes tell it better.
    by_slopes = (expected + gradient @ step) / 2
    gain = jnp.where(
        jnp.abs(gain - by_slopes) < 5 * epsilon(gain) ** 0.5, by_slopes, gain
    )
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()

    # Powell's damping keeps the curvature positive, and lets steps grow at most fivefold.
    fall = state.gradient - gradient
    fall += jnp.maximum(expected / 5 - step @ fall, 0) * step / nonzero(step @ step)
    # A new objective has had no step yet, so the last one gives the curvature's scale.
    last = jax.tree.map(
        lambda new, old: jnp.where(jnp.isfinite(state.value), new, old),
        (step, fall),
        state.last,
    )
    memory = state.memory._replace(
        params=state.trial - last[0], updates=-gradient - last[1]
    )
    descent, memory = _transform().update(-gradient, memory, state.trial)
    descent /= jnp.maximum(jnp.abs(descent).max() / _LONGEST_STEP, 1)
    stalls = jnp.where(gain < tolerance, state.stalls + 1, 0)
    # Along a flat direction, steps start far too short. While they promise more each time,
    # their small gains are no sign of a maximum.
    is_slowing = -gradient @ descent <= expected
    trial, is_done = state.trial - descent, (stalls >= _PATIENCE) & is_slowing
    accepted = LBFGS(state.trial, value, gradient, trial, memory, last, stalls, is_done)

    # Backtrack to the maximum of the parabola that fits both values and the first slope.
    share = jnp.where(is_finite, expected / nonzero(2 * (expected - gain)), 0.25)
    share = jnp.clip(share, 0.05, 0.5)
    trial = state.position + share * step
    is_done = ~(share * expected > tolerance / 10)
    rejected = with_fields(state, trial=trial, is_done=is_done)
    is_better = is_finite & (gain >= 1e-4 * expected)
    return tree_where(is_better, accepted, rejected)


def maximised(
    objective: Callable[[Array], Array], start: Array, steps: int, tolerance: float
) -> LBFGS:
    """After at most so many evaluations. It is a constant to a derivative."""

    def step(counted: tuple[LBFGS, Array]) -> tuple[LBFGS, Array]:
        state, count = counted
        with differentiating():
            found = jax.value_and_grad(objective)(state.trial)
        return lbfgs_step(state, *found, jnp.asarray(tolerance, start.dtype)), count + 1

    state, _ = jax.lax.while_loop(
        lambda counted: ~counted[0].is_done & (counted[1] < steps),
        step,
        (lbfgs_init(start), jnp.int32(0)),
    )
    return jax.lax.stop_gradient(state)
