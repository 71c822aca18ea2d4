"""The model that `fit_gp` returns, at the kernel and the noise that it has learnt.

Its system is a `Vecchia`'s. That holds a `DenseSystem` where the plan asks for one.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow
from ...inputs.checks import all_passed, with_checks
from ...inputs.host import is_plain_call, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...kernels.columns import Selection
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ...systems.vecchia.result import Vecchia
from ...systems.vecchia.vecchia import factorise_by_plan
from ..process import GaussianProcess
from ..regression import gp_regression, leave_one_out
from .data import Data

_MOST_DOUBLINGS = 12
# A floor on the noise that is below this share of y's variance harms no ordinary use.
_HARMLESS_FLOOR = 1e-3
# The floor may raise a held noise's mean by this factor unremarked, as for a few zeros.
_HELD_WITHIN = 1.1


class Regression(NamedTuple):
    """What `gp_regression` is asked for, besides a system and the targets."""

    trend: Selection | None
    passes: int
    progress: bool

    def posterior(self, P: Vecchia, K: KernelMatrix, y: PerRow) -> GaussianProcess:
        """With a constant mean or the trend, and refined by at most `passes`."""
        mean = {"prior_mean": "constant", "trend": self.trend}
        if self.passes == 0:
            return gp_regression(P, y, **mean)
        K = with_fields(K, tiling=with_fields(K.tiling, progress=self.progress))
        return gp_regression(P, y, **mean, refine=K, passes=self.passes)


def final_model(
    data: Data, K: KernelMatrix, y: PerRow, level: Any, regression: Regression
) -> tuple[GaussianProcess, Any, Any]:
    """The GP, in which copies count once; its mean noise; and false if that was forced."""
    learnt = on_host(_rows_noise(data, K.kernel, level))
    P, growth = _with_enough_noise(
        K, learnt[: K.tiling.n] if learnt.ndim else learnt, data.plan
    )
    gp = regression.posterior(P, K, y)
    likelihood, noise, is_forced = _likelihood_and_noise(
        data, K.kernel, gp.log_marginal_likelihood, level, growth
    )
    shared = None if data.noise_shares.ndim else noise
    gp = with_fields(gp, noise=shared, log_marginal_likelihood=likelihood)
    if not data.learns_noise:
        return gp, noise, _is_held(K, level, noise)
    if not is_plain_call():
        return gp, noise, ~(is_forced & _has_too_wide_intervals(P, y, regression.trend))
    if is_forced and _has_too_wide_intervals(P, y, regression.trend):
        warnings.warn(
            f"Round-off in {K.dtype} holds the noise at {noise:.3g}, well above the "
            "data's, so the fit is too smooth and its intervals too wide. `kernel` is "
            "far larger than the variance of `y`, as `Linear` is on columns far from "
            "zero. Centre the columns of `x`, or enable float64.",
            RuntimeWarning,
            stacklevel=4,
        )
        return gp, noise, np.False_
    return gp, noise, np.True_


def _is_held(K: KernelMatrix, given: Any, noise: Any) -> Any:
    """Whether the noise is the user's. It warns if not."""
    is_held = on_host(noise) <= _HELD_WITHIN * on_host(given)
    if is_plain_call() and not is_held:
        warnings.warn(
            f"`noise` is held at {given:.3g}, but its floor in {K.dtype} is {noise:.3g} "
            "for this kernel, so the model has that. Enable float64 for less.",
            RuntimeWarning,
            stacklevel=5,
        )
    return is_held


@entry
def _rows_noise(data: Data, kernel: KernelLike, level: Numeric) -> Float[Array, "..."]:
    return data.copies * data.model(kernel, level)[1]


def _with_enough_noise(K: KernelMatrix, noise: Any, plan: Plan) -> tuple[Vecchia, Any]:
    """Learning may see only some blocks. If round-off spoils others, the noise doubles.

    It also returns the factor by which the noise has grown.
    """
    growth, most = np.ones((), K.dtype), 2**_MOST_DOUBLINGS
    if is_plain_call():
        # The compiled loop below returns only the factor, and so builds the system twice.
        while growth < most:
            if (P := _try_to_factorise(K, growth * noise, plan)).ok:
                return P, growth
            growth = 2 * growth
    else:
        growth = jax.lax.while_loop(
            lambda growth: (
                (growth < most)
                & ~_try_to_factorise(constant(K), growth * noise, plan).ok
            ),
            lambda growth: 2 * growth,
            growth,
        )
    return factorise_by_plan(K, growth * noise, plan), growth


@entry
def _try_to_factorise(K: KernelMatrix, noise: PerRow, plan: Plan) -> Vecchia:
    """`factorise_by_plan`, with a false `ok` in place of an error."""
    P, checks = with_checks(factorise_by_plan)(K, noise, plan)
    return with_fields(P, ok=all_passed(checks))


@entry
def _likelihood_and_noise(
    data: Data, kernel: KernelLike, likelihood: Numeric, level: Numeric, growth: Numeric
) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The distinct rows' likelihood, the mean noise, and whether round-off forced it up."""
    noise = growth * data.mean_noise(kernel, level)
    forced = noise - level
    is_forced = (forced > noise / 2) & (forced > _HARMLESS_FLOOR * data.variance)
    copies_term = data.copies_term(growth * data.model(kernel, level)[1])
    return likelihood + copies_term, noise, is_forced


def _has_too_wide_intervals(P: Vecchia, y: Any, trend: Selection | None) -> Any:
    """Whether left-out rows are far closer to their predictions than the model expects."""
    mean, variance = map(
        on_host, leave_one_out(P, y, prior_mean="constant", trend=trend)
    )
    squares = ((on_host(y) - mean) ** 2).reshape(len(mean), -1).mean(axis=1)
    return (squares / variance).mean() < 0.25
