"""The model that `fit_gp` returns, at the kernel and the noise that it has learnt.

Its system is a `Vecchia`'s. That holds a `DenseSystem` where the plan asks for one.
"""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow
from ...inputs.checks import all_passed, with_checks
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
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


def posterior(
    P: Vecchia, K: KernelMatrix, y: PerRow, passes: int, progress: bool
) -> GaussianProcess:
    """With a constant mean, and refined by at most `passes`."""
    if passes == 0:
        return gp_regression(P, y, prior_mean="constant")
    K = with_fields(K, tiling=with_fields(K.tiling, progress=bool(progress)))
    return gp_regression(P, y, prior_mean="constant", refine=K, passes=passes)


def final_model(
    data: Data, K: KernelMatrix, y: PerRow, learnt: Any, passes: int, progress: bool
) -> tuple[GaussianProcess, Any]:
    """The GP, in which copies count once; and false if round-off forced the noise up."""
    P, noise = _with_enough_noise(
        K, on_host(data.copies)[: K.tiling.n], on_host(learnt), data.plan
    )
    gp = posterior(P, K, y, passes, progress)
    likelihood, is_forced = _likelihood_and_is_forced(
        data, K.kernel, gp.log_marginal_likelihood, learnt, noise
    )
    gp = with_fields(gp, noise=on_device(noise), log_marginal_likelihood=likelihood)
    if not is_plain_call():
        return gp, ~(is_forced & _has_too_wide_intervals(P, y))
    if is_forced and _has_too_wide_intervals(P, y):
        warnings.warn(
            f"Round-off in {K.dtype} holds the noise at {noise:.3g}, well above the "
            "data's, so the fit is too smooth and its intervals too wide. `kernel` is "
            "far larger than the variance of `y`, as `Linear` is on columns far from "
            "zero. Centre the columns of `x`, or enable float64.",
            RuntimeWarning,
            stacklevel=4,
        )
        return gp, np.False_
    return gp, np.True_


def _with_enough_noise(
    K: KernelMatrix, copies: Any, noise: Any, plan: Plan
) -> tuple[Vecchia, Any]:
    """Learning may see only some blocks. If round-off spoils others, the noise doubles."""
    most = 2**_MOST_DOUBLINGS * noise
    if is_plain_call():
        # The compiled loop below returns only the noise, and so builds the system twice.
        while noise < most:
            if (P := _try_to_factorise(K, copies * noise, plan)).ok:
                return P, noise
            noise = 2 * noise
    else:
        noise = jax.lax.while_loop(
            lambda noise: (
                (noise < most)
                & ~_try_to_factorise(constant(K), copies * noise, plan).ok
            ),
            lambda noise: 2 * noise,
            noise,
        )
    return factorise_by_plan(K, copies * noise, plan), noise


@entry
def _try_to_factorise(K: KernelMatrix, noise: PerRow, plan: Plan) -> Vecchia:
    """`factorise_by_plan`, with a false `ok` in place of an error."""
    P, checks = with_checks(factorise_by_plan)(K, noise, plan)
    return with_fields(P, ok=all_passed(checks))


@entry
def _likelihood_and_is_forced(
    data: Data, kernel: KernelLike, likelihood: Numeric, learnt: Numeric, noise: Numeric
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The distinct rows' likelihood, and whether round-off has forced a high noise."""
    forced = data.noise_floor(kernel) + noise - learnt
    is_forced = (forced > noise / 2) & (forced > _HARMLESS_FLOOR * data.variance)
    return likelihood + data.copies_term(noise), is_forced


def _has_too_wide_intervals(P: Vecchia, y: Any) -> Any:
    """Whether left-out rows are far closer to their predictions than the model expects."""
    mean, variance = map(on_host, leave_one_out(P, y, prior_mean="constant"))
    squares = ((on_host(y) - mean) ** 2).reshape(len(mean), -1).mean(axis=1)
    return (squares / variance).mean() < 0.25
