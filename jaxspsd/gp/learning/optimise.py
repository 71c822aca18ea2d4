"""The search for the likelihood's maximum: one compiled loop, in stages.

0. The likelihood is evaluated at every start, and the best of each family is kept.
1. L-BFGS runs for 12 evaluations from each of those, and the best one is kept.
2. In each later stage, the objective is chosen again for the current length scales, and
   L-BFGS continues. The last stage repeats until it converges.
"""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.entry import entry
from ...core.transforms import tree_where
from ...inputs.arguments import Numeric
from ...inputs.checks import require, unchecked, with_checks
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...linalg.lbfgs import LBFGS, lbfgs_init, lbfgs_step, restarted
from ...tiles.memory import require_memory
from ..record import Learning
from .data import Data
from .objectives import AbstractObjective, DenseLikelihood, evaluate
from .parameters import Parameters
from .sampled import CHUNK, SampledLikelihood
from .starts import CENTRAL_START, FAMILIES

MOST_STEPS = 400


class _Stage(NamedTuple):
    blocks: Any
    """How many blocks estimate the likelihood, if it is not the exact one."""
    most_steps: Any
    tolerance: Any
    """A gain in log likelihood, for each observation, that counts as none."""


_ALL_BLOCKS = 2**20
_STAGES = (
    _Stage(CHUNK, 1, 1e-3),
    _Stage(CHUNK, 11, 1e-3),
    _Stage(2 * CHUNK, 25, 3e-4),
    _Stage(_ALL_BLOCKS, 60, 1e-4),
)
# The first stages compare the starts, so they must all use the same objective.
_COMPARING_STAGES = 2
# In log likelihood for each observation. After a stage that gains less, the length scales
# have hardly moved, so new columns and neighbours would change nothing.
_NEGLIGIBLE_GAIN = 0.02
# With a larger gradient, the search stopped where the likelihood ceases to be finite, and
# not at a maximum.
_LARGEST_FINAL_GRADIENT = 0.05
# If a new objective is lower by this much for each observation, its rows deny the noise.
_SURPRISE = 1.0


def objective_at(
    data: Data, parameters: Parameters, position: Numeric
) -> AbstractObjective:
    """The objective that suits the data's size, for use near this position."""
    if data.plan.is_dense(data.K.tiling):
        return DenseLikelihood(data)
    # Its checks are dropped: a kernel that would fail them has no finite likelihood.
    return with_checks(SampledLikelihood.at)(data, *parameters(position))[0]


class _Run(NamedTuple):
    """L-BFGS from one start."""

    initial: Float[Array, "... p"]
    state: LBFGS
    history: Float[Array, "... history_length"]
    steps: Int[Array, "..."]


class Progress(NamedTuple):
    runs: _Run
    """One for each start, stacked."""
    is_kept: Bool[Array, " starts"]
    best: Int[Array, ""]
    stage: Int[Array, ""]
    is_over: Bool[Array, ""]

    def best_run(self) -> _Run:
        return jax.tree.map(lambda stack: stack[self.best], self.runs)


def show_step(steps: Any, likelihood: Any, end: str = "") -> None:
    line = f"fit_gp: step {int(steps):3d}, log likelihood {float(likelihood):<12.6g}"
    print(f"\r{line}", end=end, file=sys.stderr, flush=True)


@unchecked()
def _with_more_noise(
    data: Data, parameters: Parameters, at: Array, fall: Array
) -> Array:
    """The position whose noise would explain a `fall` in the likelihood.

    Few rows may allow next to no noise. If more rows then contradict each other, L-BFGS
    takes many long steps, which carry the length scales off to where they have no slope.
    """
    kernel, level = parameters(at)
    floor = data.level_for(1) * data.noise_floor(kernel) / data.variance
    return at.at[-1].add(jnp.log(2 * fall * (1 + floor / level)))


def _run_lbfgs(
    objective: AbstractObjective,
    parameters: Parameters,
    run: _Run,
    stage: _Stage,
    progress: bool,
    reach: Array | None,
    is_new: Array,
) -> _Run:
    """`run`, once it has converged, has taken the stage's steps, or is at `reach`."""
    data, parameters = objective.data, with_fields(parameters, initial=run.initial)
    first, start, last_value = run.steps, run.state.position, run.state.value
    end = first + stage.most_steps
    run = run._replace(state=tree_where(is_new, restarted(run.state), run.state))

    def step(run: _Run) -> _Run:
        found = evaluate(objective, parameters, run.state.trial, stage.blocks)
        state = lbfgs_step(
            run.state, *found, stage.tolerance * objective.tolerance_factor
        )
        value, fall = data.in_own_units(state.value), last_value - state.value
        if data.learns_noise:
            is_denied = (run.steps == first) & (fall > _SURPRISE) & jnp.isfinite(fall)
            noisier = lbfgs_init(_with_more_noise(data, parameters, start, fall))
            state = tree_where(is_denied, noisier, state)
        if progress:
            jax.debug.callback(show_step, run.steps + 1, value)
        history = jnp.where(
            jnp.arange(len(run.history)) >= run.steps, value, run.history
        )
        return _Run(run.initial, state, history, run.steps + 1)

    def goes_on(run: _Run) -> Array:
        is_near = reach is None or jnp.abs(run.state.position - start).max() < reach
        return ~run.state.is_done & (run.steps < end) & is_near

    run = jax.lax.while_loop(goes_on, step, run)
    if reach is None:
        return run
    position = jnp.clip(run.state.position, start - reach, start + reach)
    return run._replace(state=with_fields(run.state, position=position))


def _next_stage(
    objective: AbstractObjective,
    parameters: Parameters,
    search: Progress,
    families: Array,
    most_steps: Array,
    most_blocks: Array,
    progress: bool,
    reach: Array | None = None,
) -> Progress:
    last, is_single = len(_STAGES) - 1, search.stage >= _COMPARING_STAGES
    columns = zip(*_STAGES, strict=True)
    stage = _Stage(*(jnp.array(c)[jnp.minimum(search.stage, last)] for c in columns))
    stage = stage._replace(blocks=jnp.minimum(stage.blocks, most_blocks))

    def continued(given: tuple[_Run, Array]) -> tuple[_Run, Array]:
        before, is_kept = given
        steps = is_kept * jnp.minimum(stage.most_steps, most_steps - before.steps)
        limited = stage._replace(most_steps=steps)
        after = _run_lbfgs(
            objective, parameters, before, limited, progress, reach, is_single
        )
        # Near the least noise, a new objective may be NaN. The last result then stays.
        has_failed = ~jnp.isfinite(after.state.value)
        gain = (after.history[-1] - after.history[before.steps]) / objective.data.count
        is_settled = (
            after.state.is_done & (search.stage >= last) & ~(gain > _NEGLIGIBLE_GAIN)
        )
        return tree_where(has_failed, before, after), is_settled | has_failed

    runs, is_over = jax.lax.map(continued, (search.runs, search.is_kept))
    # A near tie goes to a start from the data, whose result does not depend on the units.
    scores = jnp.where(search.is_kept, runs.state.value, -jnp.inf)
    scores = jnp.where(families == 0, scores - _NEGLIGIBLE_GAIN, scores)
    are_compared = (families[:, None] == families[None, :]) | (search.stage > 0)
    bests = jnp.argmax(jnp.where(are_compared, scores[None], -jnp.inf), axis=1)
    best = jnp.argmax(scores).astype(jnp.int32)
    is_kept = bests == jnp.arange(len(scores))
    return Progress(runs, is_kept, best, search.stage + 1, is_over[best])


def first_progress(
    data: Data, parameters: Parameters, starts: Array, history_length: int
) -> Progress:
    with_fields(data.K, kernel=parameters.kernel).check()
    require_memory(data.K.tiling.padded, data.plan.width(data.K.tiling), data.K.dtype)

    def new_run(initial: Array) -> _Run:
        state = lbfgs_init(jnp.zeros(parameters.size, initial.dtype))
        return _Run(
            initial, state, jnp.zeros(history_length, initial.dtype), jnp.int32(0)
        )

    runs, all_kept = jax.vmap(new_run)(starts), jnp.ones(len(starts), bool)
    return Progress(
        runs, all_kept, jnp.int32(CENTRAL_START), jnp.int32(0), jnp.array(False)
    )


def with_new_objective(
    data: Data, parameters: Parameters, search: Progress, *limits: Any
) -> Progress:
    """After the stages that compare the starts, or one more. `limits` are a stage's."""
    run, end = search.best_run(), jnp.maximum(search.stage + 1, _COMPARING_STAGES)
    around = with_fields(parameters, initial=run.initial)
    objective = objective_at(data, around, run.state.position)
    return jax.lax.while_loop(
        lambda search: search.stage < end,
        lambda search: _next_stage(objective, parameters, search, *limits),
        search,
    )


def require_finite_start(data: Data, search: Progress) -> None:
    require(
        jnp.isfinite(search.best_run().state.value),
        "The likelihood or its gradient is not finite at any start. `kernel` must be "
        "positive semi-definite, and differentiable in its arrays."
        + " `log_prior` must be finite at the `kernel` and `noise` that are given."
        * (data.log_prior is not None),
    )


class Search(NamedTuple):
    """A table, and how far to search on it."""

    data: Data
    steps: int
    progress: bool
    families: tuple[int, ...] = FAMILIES
    """L-BFGS runs from the best start of each."""
    blocks: int = _ALL_BLOCKS
    """The most from which a sampled likelihood is estimated."""

    def from_starts(
        self, parameters: Parameters, starts: Any
    ) -> tuple[KernelLike, Float[Array, ""], Learning]:
        """The best kernel and noise level."""
        return _optimise(
            self.data,
            parameters,
            starts,
            families=np.array(self.families, np.int32),
            most_steps=np.int32(self.steps),
            most_blocks=np.int32(self.blocks),
            history_length=max(self.steps, MOST_STEPS),
            progress=self.progress,
        )


@entry
def _optimise(
    data: Data,
    parameters: Parameters,
    starts: Numeric,
    families: Numeric,
    most_steps: Numeric,
    most_blocks: Numeric,
    history_length: int,
    progress: bool,
) -> tuple[KernelLike, Float[Array, ""], Learning]:
    search = jax.lax.while_loop(
        lambda search: ~search.is_over & (search.best_run().steps < most_steps),
        lambda search: with_new_objective(
            data, parameters, search, families, most_steps, most_blocks, progress
        ),
        first_progress(data, parameters, starts, history_length),
    )
    initial, state, history, steps = search.best_run()
    require_finite_start(data, search)
    if progress:
        jax.debug.callback(functools.partial(show_step, end="\n"), steps, history[-1])
    converged = (
        search.is_over
        & state.is_done
        & (jnp.abs(state.gradient).max() < _LARGEST_FINAL_GRADIENT)
    )
    kernel, level = with_fields(parameters, initial=initial)(state.position)
    return kernel, level, Learning(converged, history, steps)
