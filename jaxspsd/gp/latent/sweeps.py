"""Sweeping until the stand-ins settle, and the derivative of where they do."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ...core.entry import entry
from ...core.programs import may_be_differentiated
from ...core.row_axes import PER_ROW
from ...core.transforms import constant, differentiate_as, tree_where
from ...inputs.arguments import Numeric
from ...inputs.checks import all_passed, require, unchecked, with_checks
from ...inputs.host import is_plain_call
from ...inputs.modules import with_fields
from ...likelihoods.base import AbstractLikelihood
from ...linalg.dense import epsilon, nonzero
from ...matrices.base import AbstractEntryMatrix
from ...systems.plan import Plan
from ...systems.vecchia.pattern import Pattern
from ...systems.vecchia.result import Vecchia, system_of
from ...systems.vecchia.vecchia import system_on
from ...tiles.tiling import Tiling
from .problem import Problem, require_valid
from .stand_ins import Cavities, StandIns, matched, products, regressed

T = TypeVar("T")

MOST_SWEEPS = 100
TOLERANCE = 2e-3
"""For a whole step's change in the cavities, in their standard deviations."""
_LONGEST_STEP, _SHORTEST_STEP = 0.8, 0.05
# The least noise, in eps of K's diagonal. It grows fourfold whenever a factorisation fails.
_FIRST_FLOOR, _LAST_FLOOR = 128, 128 * 4**6
# A change of this share of a likelihood's width is small, however narrow the cavity.
_WIDTH_SHARE = 0.1
# After these the likelihood is held: a parameter that hardly matters would never settle.
_IMPROVING_SWEEPS = 4

Improve = Callable[[Tiling, Problem, AbstractLikelihood, Cavities], AbstractLikelihood]
"""It gives a likelihood that suits the cavities better."""


class Swept(eqx.Module):
    """Some stand-ins, and what the regression on them gave."""

    stand_ins: StandIns
    means: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    """The cavities'."""
    prior_means: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    scores: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    """Each observation's log density, given the others."""
    evidence: Float[Array, ""]
    likelihood: AbstractLikelihood


class Sweeps(eqx.Module):
    last: Swept
    next: StandIns
    """With no floor on their noise."""
    move: Float[Array, ""]
    """To be compared with `TOLERANCE`."""
    step: Float[Array, ""]
    """The share of the way that `next` has gone."""
    floor: Float[Array, ""]
    count: Int[Array, ""]
    """The sweeps since K changed."""
    is_running: Bool[Array, ""]


def repeated(step: Callable[[T], T], state: T) -> T:
    """While `state.is_running`. In a plain call, each program in `step` compiles once."""

    def is_running(state: Any) -> Any:
        return state.is_running

    if not is_plain_call():
        return jax.lax.while_loop(is_running, step, state)
    while is_running(state):
        state = step(state)
    return state


@entry
def first_sweeps(
    K: AbstractEntryMatrix, problem: Problem, likelihood: AbstractLikelihood
) -> Sweeps:
    """With K's prior as every cavity."""
    tiling, zeros = K.tiling, jnp.zeros_like(problem.y)
    at = Cavities(zeros, K.psd_diagonal())
    found = products(tiling, problem, likelihood, at)
    stand_ins = matched(tiling, found, at, caution=1)
    is_wrong = ~jnp.isfinite(stand_ins.values + stand_ins.noise)
    require(
        ~is_wrong.any(),
        "`likelihood` and its slope in `f` must be finite near the prior mean plus the "
        "offset, but are not where `y` is {} and that sum is {}. Is `y` in its range, and "
        "is `offset` a logarithm? Your own must be `log_prob(y, f)`, not its negative.",
        problem.y[row := jnp.argmax(is_wrong)],
        problem.offset[row] + problem.level,
    )
    step, floor, far = jnp.array([1, _FIRST_FLOOR, jnp.inf], K.dtype)
    last = Swept(stand_ins, zeros, zeros, zeros, -far, likelihood)
    return Sweeps(last, stand_ins, far, step, floor, jnp.int32(0), jnp.array(True))


def _floored(K: AbstractEntryMatrix, stand_ins: StandIns, floor: Array) -> StandIns:
    least = floor * epsilon(floor) * K.padded_diagonal()
    return StandIns(stand_ins.values, jnp.maximum(stand_ins.noise, least))


@entry
def _begun(
    K: AbstractEntryMatrix, sweeps: Sweeps, plan: Plan
) -> tuple[Pattern, Sweeps]:
    noise, diagonal = _floored(K, sweeps.next, sweeps.floor).noise, K.psd_diagonal()
    # Beside a large noise, rows that differ would be pooled; but a later one may be small.
    noise = jnp.where(diagonal > 0, jnp.minimum(noise, diagonal), noise)
    again = {"count": jnp.int32(0), "is_running": jnp.array(True)}
    return plan.pattern(K, noise), with_fields(sweeps, **again)


@entry
def _sweep(
    K: AbstractEntryMatrix,
    pattern: Pattern,
    problem: Problem,
    sweeps: Sweeps,
    most: Numeric,
    improve: Improve | None,
) -> Sweeps:
    tiling, before = K.tiling, sweeps.last
    used = _floored(K, sweeps.next, sweeps.floor)
    (at, prior_means, correction), checks = with_checks(
        lambda: regressed(system_on(K, used.noise, pattern), problem, used.values)
    )()
    likelihood = before.likelihood
    if improve is not None:
        likelihood = jax.lax.cond(
            sweeps.count < _IMPROVING_SWEEPS,
            lambda: improve(tiling, problem, before.likelihood, at),
            lambda: before.likelihood,
        )
    found = products(tiling, problem, likelihood, at)
    scores = tiling.masked(found.log_mass)
    last = Swept(
        used, at.means, prior_means, scores, scores.sum() + correction, likelihood
    )

    units = at.variances + (_WIDTH_SHARE * found.width) ** 2
    squares = ((at.means - before.means) / sweeps.step) ** 2 / units
    shifted = tiling.mean(tiling.masked(squares))
    wanted = matched(tiling, found, at, caution=jnp.minimum(shifted, 1))
    noise = nonzero(_floored(K, wanted, sweeps.floor).noise)
    narrowing = (1 / noise - 1 / nonzero(used.noise)) / (1 / at.variances + 1 / noise)
    move = jnp.sqrt(shifted + tiling.mean(tiling.masked(narrowing**2)) / 4)
    # Rows that all move at once can overshoot, which a shorter step cures.
    is_worse = (move > sweeps.move) & (sweeps.count > 1)
    step = sweeps.step * jnp.where(is_worse, 0.5, 1.2)
    step = jnp.clip(step, _SHORTEST_STEP, _LONGEST_STEP)
    count = sweeps.count + 1
    is_running = ((move > TOLERANCE) | (count == 1)) & (count < most)
    moved = Sweeps(
        last,
        sweeps.next.toward(wanted, step),
        move,
        step,
        sweeps.floor,
        count,
        is_running,
    )
    retried = with_fields(
        sweeps,
        next=before.stand_ins.toward(sweeps.next, jnp.full_like(step, 0.5)),
        last=with_fields(before, evidence=jnp.full_like(move, -jnp.inf)),
        move=jnp.full_like(move, jnp.inf),
        floor=4 * sweeps.floor,
        is_running=sweeps.floor < _LAST_FLOOR,
    )
    return tree_where(all_passed(checks) & jnp.isfinite(move), moved, retried)


def swept(
    K: AbstractEntryMatrix,
    problem: Problem,
    sweeps: Sweeps,
    plan: Plan,
    most: int = MOST_SWEEPS,
    improve: Improve | None = None,
) -> tuple[Pattern, Sweeps]:
    """Until they settle, on one pattern. The results are constants."""
    if not is_plain_call():
        K, (problem, sweeps) = K.frozen(), constant((problem, sweeps))
    pattern, sweeps = _begun(K, sweeps, plan)
    sweeps = repeated(
        lambda sweeps: _sweep(K, pattern, problem, sweeps, np.int32(most), improve),
        sweeps,
    )
    return pattern, sweeps if is_plain_call() else constant(sweeps)


class Settled(NamedTuple):
    """The regression that stands for a latent GP."""

    P: Vecchia
    values: Any
    """One for each row, with no padding."""
    evidence: Float[Array, ""]
    score: Float[Array, ""]
    """The mean leave-one-out log density."""
    has_settled: Bool[Array, ""]
    is_resolved: Bool[Array, ""]
    """False if round-off has made the stand-ins much noisier than they should be."""


@entry
def settled(
    K: AbstractEntryMatrix,
    pattern: Pattern,
    problem: Problem,
    likelihood: AbstractLikelihood,
    sweeps: Sweeps,
) -> Settled:
    """At the last stand-ins, as a differentiable function of the first four arguments."""
    require_valid(K)
    tiling, last = K.tiling, sweeps.last

    def swept_again(system: Any, values: Array) -> tuple[StandIns, Array]:
        at, _, correction = regressed(system, problem, values)
        found = products(tiling, problem, likelihood, at)
        wanted = _floored(K, matched(tiling, found, at), sweeps.floor)
        return wanted, tiling.masked(found.log_mass).sum() + correction

    stand_ins = last.stand_ins
    if may_be_differentiated():
        with unchecked():
            stand_ins = _fixed_point(
                lambda at: swept_again(system_on(K, at.noise, pattern), at.values)[0],
                stand_ins,
                sweeps,
            )
    P = Vecchia(system_on(K, stand_ins.noise, pattern), jnp.array(True))
    evidence = differentiate_as(
        last.evidence, lambda: swept_again(system_of(P), stand_ins.values)[1]
    )
    floor = _floored(
        K, with_fields(sweeps.next, noise=0 * last.means), sweeps.floor
    ).noise
    excess = tiling.masked(jnp.log(jnp.maximum(floor / nonzero(sweeps.next.noise), 1)))
    return Settled(
        P,
        tiling.result(stand_ins.values + problem.level),
        evidence,
        tiling.mean(last.scores),
        sweeps.move <= TOLERANCE,
        tiling.mean(excess) < np.log(1.5),
    )


def _fixed_point(
    sweep: Callable[[StandIns], StandIns], found: StandIns, sweeps: Sweeps
) -> StandIns:
    """`found`, with the derivative of the point that `sweep` leaves alone."""

    def iterated(linear: Callable[[T], T], wanted: T) -> T:
        goal, unflatten = ravel_pytree(wanted)

        # The sweeps themselves converged at this step, so their linearisation does too.
        def once(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, _, count = state
            missed = ravel_pytree(linear(unflatten(x)))[0] - goal
            return x + sweeps.step * missed, jnp.abs(missed).max(), count + 1

        def is_far(state: tuple[Array, ...]) -> Array:
            return (state[1] > TOLERANCE * size) & (state[2] < MOST_SWEEPS)

        size = jnp.abs(goal).max()
        start = -sweeps.step * goal, size, jnp.int32(1)
        return unflatten(jax.lax.while_loop(is_far, once, start)[0])

    return jax.lax.custom_root(
        lambda at: jax.tree.map(jnp.subtract, sweep(at), at),
        found,
        lambda _, at: at,
        lambda linear, wanted: jax.lax.custom_linear_solve(
            linear, wanted, iterated, iterated
        ),
    )
