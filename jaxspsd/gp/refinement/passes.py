"""The passes of a refinement, and the estimate of the error that stops them.

The error is estimated on the rows, each left out in turn as a new point would be. Such a
row's mean moves by the change in its coefficient over its precision, so this needs no
kernel. `docs/refinement.md` has the method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...approximations.refinement import Refinement, Request
from ...approximations.system import AbstractSystem
from ...core.transforms import tree_where
from ...inputs.checks import with_checks
from ...linalg.conjugate import Iterate
from ...linalg.dense import nonzero
from .probes import Probes, in_deviations

# Changes that line up more closely than this are taken to do so by this much.
_MOST_ALIGNED = 0.9
# Later passes converge more slowly than the last one did.
_MARGIN = 1.25
# Round-off cannot be told from a gain until the mean has moved this many times as far.
_CLEAR_OF_ROUND_OFF = 3


class _State(NamedTuple):
    iterate: Iterate
    """For the targets, and then for the probes."""
    best: Iterate
    """For the targets: the blend of all the iterates that has the least residual."""
    gained: Iterate
    """The last such blend that had clearly gained on the start, or else the start."""
    change: Float[Array, "padded k"]
    """What the last pass did to the left-out rows' means."""
    variances: Float[Array, " p"]
    """The probes'."""
    remainder: Float[Array, " k"]
    """What more passes would still change. It is in exact deviations, as is the next."""
    round_off: Float[Array, " k"]
    passes: Int[Array, ""]

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.hypot(self.remainder, self.round_off).max()


def run_passes(
    request: Request,
    system: AbstractSystem,
    times: Callable[[Array], Array],
    probes: Probes,
    targets: Float[Array, "padded w"],
    outputs: int,
) -> tuple[Float[Array, "padded w"], Float[Array, "padded w"], Refinement]:
    """The solution and its residual; and the error of the first `outputs` columns."""
    width, tiling = targets.shape[1], request.tiling
    # No row is less certain than it is with no data. That bound serves where round-off
    # spoils a precision, so the system's own check of them is dropped.
    least = 1 / nonzero(probes.diagonal + probes.noise)
    precisions = jnp.maximum(with_checks(system.inverse_diagonal)()[0][:, None], least)
    start = Iterate.first(jnp.hstack([targets, probes.spikes]), system.precondition)
    first = start.split(width)[0]

    def left_out(coefficients: Array) -> Float[Array, "padded k"]:
        """The means that they give, in deviations of an observation."""
        return coefficients[:, :outputs] * jax.lax.rsqrt(precisions)

    def gap(a: Iterate, b: Iterate) -> Float[Array, "padded k"]:
        return left_out(
            (a.solution - b.solution) + (a.preconditioned - b.preconditioned)
        )

    def size(means: Array) -> Float[Array, " k"]:
        return jnp.sqrt(tiling.mean(means**2))

    def unit(
        variances: Array, exact_precisions: Array | float = 0
    ) -> Float[Array, " 1"]:
        """What turns a `size` into exact deviations, with the greater of two precisions."""
        own = probes.at(precisions)[:, 0]
        share = own / jnp.maximum(own, exact_precisions)
        return in_deviations((share**2 / own)[:, None], variances)

    def distance(a: Iterate, b: Iterate, variances: Array) -> Float[Array, ""]:
        return (unit(variances) * size(gap(a, b))).max()

    def unfitted(now: Iterate, variances: Array) -> Float[Array, " k"]:
        """What the approximate GP misses of the residual, in exact deviations.

        Most of it is at the rows whose variance that GP overstates most, and the probes
        may miss those. So every row is taken to be as certain as the probes are.
        """
        typical = nonzero(probes.noise + variances.mean())
        missed = now.preconditioned[:, :outputs] / precisions * jax.lax.rsqrt(typical)
        return size(missed) * in_deviations(probes.at(typical), variances)

    def step(state: _State) -> _State:
        iterate = state.iterate.next(times, system.precondition)
        own, others = iterate.split(width)
        best, share = state.best.blended(own)
        variances = jnp.maximum(
            state.variances, probes.variances(start.split(width)[1], others)
        )
        # The changes to come are taken to shrink as the residual just did, and to line up
        # as the last two did.
        change = gap(best, state.best)
        aligned = tiling.mean(change * state.change) / nonzero(
            size(change) * size(state.change)
        )
        to_come = size(gap(own, state.best)) * jnp.sqrt(
            share[:outputs] / (1 - aligned.clip(0, _MOST_ALIGNED))
        )
        to_come *= _MARGIN * unit(variances, probes.precisions(others))
        # Passes that stall change little. They leave a residual that the exact GP would
        # fit, and the approximate one does not.
        remainder = jnp.maximum(to_come, unfitted(best, variances))
        round_off = in_deviations(probes.round_off(targets, best), variances)[:outputs]
        state = _State(
            iterate,
            best,
            state.gained,
            change,
            variances,
            remainder,
            round_off,
            state.passes + 1,
        )
        request.show(state.passes, state.error)
        is_hidden = (
            distance(best, first, variances) < _CLEAR_OF_ROUND_OFF * round_off.max()
        )
        is_hidden &= state.error > request.tolerance
        return state._replace(gained=tree_where(is_hidden, state.gained, best))

    def is_unfinished(state: _State) -> Array:
        is_far = jnp.hypot(state.remainder, state.round_off) > request.tolerance
        may_gain = state.remainder > state.round_off / 2
        return jnp.any(is_far & may_gain) & (state.passes < request.passes)

    zeros = jnp.zeros(outputs, targets.dtype)
    end = jax.lax.while_loop(
        is_unfinished,
        step,
        _State(
            iterate=start,
            best=first,
            gained=first,
            change=gap(first, first),
            variances=probes.variance_bounds(probes.spikes, probes.columns),
            remainder=zeros + jnp.inf,
            round_off=zeros,
            passes=jnp.int32(0),
        ),
    )

    def from_last(other: Iterate) -> Float[Array, ""]:
        return distance(other, end.best, end.variances)

    # An early pass may have overshot, in which case the later ones have come back.
    found = tree_where(from_last(end.gained) > from_last(first) / 2, first, end.gained)
    error = jnp.maximum(end.error, from_last(found))
    return found.solution, found.residual, request.report(end.passes, error)
