"""The model that `fit_gp` returns, at the kernel and the noise that it has learnt."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.vecchia.result import Vecchia
from ...systems.vecchia.vecchia import find_pattern, vecchia
from ..process import GaussianProcess
from ..regression import gp_regression, leave_one_out
from .objectives import Data

_MOST_DOUBLINGS = 12
# A floor on the noise that is below this share of y's variance harms no ordinary use.
_HARMLESS_FLOOR = 1e-3


def final_model(
    data: Data, K: KernelMatrix, y: PerRow, noise: Any, key: PRNGKeyArray
) -> tuple[GaussianProcess, Any]:
    """`vecchia`'s GP, in which copies count once; and whether the dtype let it be good."""
    pattern = find_pattern(constant(K), noise, key, data.rank, data.neighbours)
    copies, learnt = on_host(data.copies)[: K.tiling.n], on_host(noise)
    P, noise = _with_enough_noise(
        lambda K, noise: vecchia(K, copies * noise, pattern=pattern), K, learnt
    )
    gp = gp_regression(P, y, prior_mean="constant")
    likelihood, is_forced = _summary(
        data, K.kernel, gp.log_marginal_likelihood, learnt, noise
    )
    gp = with_fields(gp, noise=on_device(noise), log_marginal_likelihood=likelihood)
    if not is_plain_call():
        return gp, ~(is_forced & _is_overstated(P, y))
    if is_forced and _is_overstated(P, y):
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
    build: Callable[[KernelMatrix, Any], Vecchia], K: KernelMatrix, noise: Any
) -> tuple[Vecchia, Any]:
    """Learning saw only some blocks. If round-off spoils others, the noise doubles."""
    if is_plain_call():
        for _ in range(_MOST_DOUBLINGS):
            with contextlib.suppress(ValueError):
                return build(K, noise), noise
            noise = 2 * noise
    else:
        most = 2**_MOST_DOUBLINGS * noise
        noise = jax.lax.while_loop(
            lambda noise: (noise < most) & ~build(constant(K), noise).ok,
            lambda noise: 2 * noise,
            noise,
        )
    return build(K, noise), noise


@entry
def _summary(
    data: Data, kernel: KernelLike, likelihood: Numeric, learnt: Numeric, noise: Numeric
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The distinct rows' likelihood, and whether round-off has forced a high noise."""
    forced = data.noise_floor(kernel) + noise - learnt
    is_forced = (forced > noise / 2) & (forced > _HARMLESS_FLOOR * data.variance)
    return likelihood + data.for_copies(noise), is_forced


def _is_overstated(P: Vecchia, y: Any) -> Any:
    """Whether left-out rows are far closer to their predictions than the model expects."""
    mean, variance = map(on_host, leave_one_out(P, y, prior_mean="constant"))
    squares = ((on_host(y) - mean) ** 2).reshape(len(mean), -1).mean(axis=1)
    return (squares / variance).mean() < 0.25
