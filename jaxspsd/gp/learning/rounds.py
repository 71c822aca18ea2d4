"""Learning with a likelihood: rounds of the Gaussian search, and sweeps between them.

Where the stand-ins have settled, the evidence has the gradient of a regression on them, in
the kernel; and that of the leave-one-out densities, in the likelihood's own parameters
(Rasmussen and Williams, 2006, section 5.5).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.entry import entry
from ...core.transforms import constant, tree_where
from ...inputs.arguments import Numeric
from ...inputs.host import is_plain_call, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...kernels.elementary import Constant
from ...likelihoods.base import AbstractLikelihood
from ...linalg.lbfgs import maximised
from ...matrices.groups import evenly_spread
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ...systems.vecchia.pattern import Pattern
from ...tiles.tiling import Tiling
from ..along import quickest_form
from ..latent.problem import Problem
from ..latent.stand_ins import Cavities
from ..latent.sweeps import MOST_SWEEPS, Sweeps, first_sweeps, repeated, swept
from ..record import Learning
from .data import MOST_BLOCKS, Data
from .objectives import read_log_prior
from .optimise import (
    MOST_STEPS,
    Progress,
    Search,
    first_progress,
    require_finite_start,
    show_step,
    with_new_objective,
)
from .parameters import Parameters

MOST_ROUNDS = 40
_SWEEPS = 2
"""In each round."""
# From the third round on, an evaluation of a sampled likelihood costs more than a sweep. So
# a round has this many, or one for each round before it: a long search needs more.
_EVALUATIONS = 4
# In log evidence for each row. A round that gains less is the last.
LEAST_GAIN = 1e-4
# The regression on the stand-ins is like the evidence only near where they were found: far
# off, it would explain outliers by a rough kernel. So a round moves no parameter further
# than this. If it loses more than the next, it is undone, and tried again with half.
_REACH, _LEAST_REACH, _CLEAR_LOSS = 2.0, 0.2, 2e-3
# For the likelihood's own parameters: the evaluations in each sweep, and their rows.
_STEPS, _MOST_ROWS = 4, 8192


class _Best(NamedTuple):
    kernel: KernelLike
    sweeps: Sweeps
    search: Progress
    value: Float[Array, ""]


class _Rounds(eqx.Module):
    search: Progress
    sweeps: Sweeps
    best: _Best
    reach: Float[Array, ""]
    history: Float[Array, " rounds"]
    count: Int[Array, ""]
    converged: Bool[Array, ""]
    is_running: Bool[Array, ""]


class _Improve(eqx.Module):
    """The likelihood's parameters, moved toward the best for some cavities."""

    log_prior: Any
    kernel: KernelLike | None
    """For the prior, if there is one."""

    def __call__(
        self,
        tiling: Tiling,
        problem: Problem,
        likelihood: AbstractLikelihood,
        at: Cavities,
    ) -> AbstractLikelihood:
        dtype, n = problem.y.dtype, jnp.asarray(tiling.real_rows, problem.y.dtype)
        rows = jnp.arange(min(tiling.padded, _MOST_ROWS), dtype=jnp.int32)
        rows = jnp.where(n > _MOST_ROWS, evenly_spread(len(rows), tiling), rows)
        means = problem.offset + problem.level + at.means
        some = tiling.take((problem.y, means, at.variances), rows)

        def objective(step: Array) -> Array:
            moved = likelihood._moved(step)
            value = moved._log_density(*some).mean(where=rows < tiling.real_rows)
            if self.log_prior is None:
                return value
            prior = self.log_prior(self.kernel, moved._public())
            return value + read_log_prior(prior, dtype) / n

        start = jnp.zeros(likelihood._size(), dtype)
        return likelihood._moved(maximised(objective, start, _STEPS, 1e-5).position)


class _KernelPrior(eqx.Module):
    """The user's prior as the search calls it, with the likelihood in the noise's place."""

    log_prior: Any
    likelihood: AbstractLikelihood

    def __call__(self, kernel: Any, noise: Array) -> Any:
        return self.log_prior(kernel, self.likelihood._public())


@entry
def first_table(
    K: KernelMatrix, problem: Problem, likelihood: AbstractLikelihood, plan: Plan
) -> tuple[Data, Sweeps]:
    """The stand-ins for a latent function of the guessed variance, and their table."""
    sweeps = first_sweeps(
        with_fields(K, kernel=Constant(problem.variance)), problem, likelihood
    )
    zero, one = jnp.arange(2, dtype=K.dtype)
    data = Data(
        K=K,
        targets=sweeps.next.values[:, None],
        known_noise=zero,
        noise_shares=sweeps.next.noise,
        variance=problem.variance,
        copies=one,
        distinct=one * K.tiling.real_rows,
        tie_probability=zero,
        plan=plan,
        prior_mean="constant",
        learns_noise=False,
        trend=problem.basis,
        most_blocks=2 * MOST_BLOCKS,  # A label or a count says less than a number does.
    )
    return data, sweeps


@entry
def surrogate(data: Data, problem: Problem, sweeps: Sweeps) -> Data:
    """The regression on the next stand-ins."""
    targets = data.K.tiling.masked(sweeps.next.values - sweeps.last.prior_means)
    prior = data.log_prior and _KernelPrior(data.log_prior, sweeps.last.likelihood)
    return with_fields(
        data, targets=targets[:, None], noise_shares=sweeps.next.noise, log_prior=prior
    )


class LatentModel(NamedTuple):
    """A kernel, and the stand-ins that have settled for it."""

    K: KernelMatrix
    pattern: Pattern
    """Of `quickest_form(K)`."""
    sweeps: Sweeps
    learning: Learning


class LatentLearner(NamedTuple):
    """As `GaussianLearner`. Its search's table is `first_table`'s."""

    search: Search
    problem: Problem
    sweeps: Sweeps
    learns_likelihood: bool

    def model(
        self,
        parameters: Parameters,
        starts: Any,
        matrix_of: Callable[[KernelLike], KernelMatrix],
    ) -> LatentModel:
        search, problem = self.search, self.problem
        data = search.data
        families = np.array(search.families, np.int32)
        steps, blocks = np.int32(search.steps), np.int32(search.blocks)
        limits = families, steps, blocks

        def sweep(kernel: KernelLike, sweeps: Sweeps, most: int) -> Any:
            improve = _Improve(data.log_prior, data.log_prior and kernel)
            improve = improve if self.learns_likelihood else None
            K = quickest_form(matrix_of(kernel))
            return swept(K, problem, sweeps, data.plan, most, improve)

        def one_round(rounds: _Rounds) -> _Rounds:
            kernel, rounds = _searched(
                data, problem, parameters, rounds, self.learns_likelihood, *limits
            )
            sweeps = sweep(kernel, rounds.sweeps, _SWEEPS)[1]
            return _judged(data, rounds, kernel, sweeps, steps, search.progress)

        rounds = repeated(
            one_round, _first_rounds(data, parameters, starts, self.sweeps)
        )
        kernel, sweeps = rounds.best.kernel, rounds.best.sweeps
        # All of a batch's histories must have one length.
        steps = rounds.count if is_plain_call() else jnp.int32(MOST_ROUNDS)
        learning = Learning(rounds.converged, rounds.history, steps)
        pattern, sweeps = sweep(kernel, sweeps, MOST_SWEEPS)
        return LatentModel(matrix_of(kernel), pattern, sweeps, learning)

    def regression_of(
        self, model: LatentModel, table: Data
    ) -> tuple[Data, Any, Pattern]:
        level = np.ones((), table.K.dtype)
        return surrogate(table, self.problem, model.sweeps), level, model.pattern

    def after(self, model: LatentModel) -> "LatentLearner":
        return self._replace(sweeps=model.sweeps)

    def gains(self, first: LatentModel, second: LatentModel, cost: Any) -> Any:
        before, after = (on_host(one.sweeps.last.scores) for one in (first, second))
        return after - before - cost


@entry
def _first_rounds(
    data: Data, parameters: Parameters, starts: Numeric, sweeps: Sweeps
) -> _Rounds:
    search = first_progress(data, parameters, starts, MOST_STEPS)
    lowest = jnp.full((), -jnp.inf, data.K.dtype)
    best = _Best(
        parameters(search.best_run().state.position)[0], sweeps, search, lowest
    )
    history = jnp.full(MOST_ROUNDS, lowest)
    flags = jnp.array(False), jnp.array(True)
    return _Rounds(search, sweeps, best, -lowest, history, jnp.int32(0), *flags)


@entry
def _searched(
    data: Data,
    problem: Problem,
    parameters: Parameters,
    rounds: _Rounds,
    learns_likelihood: bool,
    families: Numeric,
    most_steps: Numeric,
    most_blocks: Numeric,
) -> tuple[KernelLike, _Rounds]:
    # A learnt likelihood starts as a guess, so at first its noise has a free factor.
    is_free = learns_likelihood & (rounds.count == 0)
    scales = (
        jnp.asarray(parameters.step_scales).at[-1].set(is_free.astype(data.K.dtype))
    )
    parameters = with_fields(parameters, step_scales=scales)
    table = surrogate(data, problem, rounds.sweeps)
    if not data.plan.is_dense(data.K.tiling):
        end = rounds.search.best_run().steps + jnp.maximum(rounds.count, _EVALUATIONS)
        most_steps = jnp.minimum(
            most_steps, jnp.where(rounds.count > 1, end, most_steps)
        )
    limits = families, most_steps, most_blocks, False, rounds.reach
    search = with_new_objective(table, parameters, rounds.search, *limits)
    require_finite_start(data, search)
    run = search.best_run()
    kernel, factor = with_fields(parameters, initial=run.initial)(run.state.position)
    stand_ins = rounds.sweeps.next
    sweeps = with_fields(
        rounds.sweeps, next=with_fields(stand_ins, noise=factor * stand_ins.noise)
    )
    return kernel, with_fields(rounds, search=search, sweeps=sweeps)


@entry
def _judged(
    data: Data,
    rounds: _Rounds,
    kernel: KernelLike,
    sweeps: Sweeps,
    most_steps: Numeric,
    progress: bool,
) -> _Rounds:
    value, count = sweeps.last.evidence, rounds.count + 1
    if data.log_prior is not None:
        prior = data.log_prior(kernel, sweeps.last.likelihood._public())
        value += constant(read_log_prior(prior, data.K.dtype))
    if progress:
        jax.debug.callback(functools.partial(show_step, end="\n"), count, value)
    gain = (value - rounds.best.value) / data.distinct
    best = tree_where(
        gain > 0, _Best(kernel, sweeps, rounds.search, value), rounds.best
    )
    is_lost = ~(gain > -_CLEAR_LOSS)
    reach = jnp.minimum(rounds.reach, _REACH) / (1 + is_lost.astype(value.dtype))
    # The first two rounds read few rows, and their stand-ins are far from settled.
    converged = (count > 2) & ~(gain > LEAST_GAIN) & ~is_lost
    has_room = (count < MOST_ROUNDS) & (rounds.search.best_run().steps < most_steps)
    search, sweeps = tree_where(
        is_lost, (best.search, best.sweeps), (rounds.search, sweeps)
    )
    is_later = jnp.arange(MOST_ROUNDS) >= rounds.count
    return _Rounds(
        search=search._replace(stage=rounds.search.stage),
        sweeps=sweeps,
        best=best,
        reach=reach,
        history=jnp.where(is_later, best.value, rounds.history),
        count=count,
        converged=converged,
        is_running=has_room & ~converged & (reach > _LEAST_REACH),
    )
