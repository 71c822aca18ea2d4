"""The model that `fit_gp` returns, at the kernel and the noise that it has learnt.

Its system is a `Vecchia`'s. That holds a `DenseSystem` where the plan asks for one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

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
from ..regression import gp_regression
from .data import Data
from .edges import LeftOut, check_rows
from .noise import GivenNoise

_MOST_DOUBLINGS = 12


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


class Fitted(NamedTuple):
    gp: GaussianProcess
    """In the units of the targets, and with no record of learning."""
    noise: Any
    """Its mean over the rows."""
    rows: LeftOut


def given_model(
    data: Data, K: KernelMatrix, y: PerRow, noise: GivenNoise, regression: Regression
) -> Fitted:
    """At the user's own kernel and noise, which are refused if they will not do."""
    P = factorise_by_plan(K, noise.level * noise.shares, data.plan)
    gp = regression.posterior(P, K, y)
    return Fitted(gp, noise.level, check_rows(data, P, regression.trend))


def final_model(
    data: Data, K: KernelMatrix, y: PerRow, level: Any, regression: Regression
) -> Fitted:
    """At a learnt kernel and noise level. Copies count once."""
    learnt = on_host(_rows_noise(data, K.kernel, level))
    P, growth = _with_enough_noise(
        K, learnt[: K.tiling.n] if learnt.ndim else learnt, data.plan
    )
    gp = regression.posterior(P, K, y)
    likelihood, noise = _likelihood_and_noise(
        data, K.kernel, gp.log_marginal_likelihood, level, growth
    )
    shared = None if data.noise_shares.ndim else noise
    gp = with_fields(gp, noise=shared, log_marginal_likelihood=likelihood)
    return Fitted(gp, noise, check_rows(data, P, regression.trend))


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
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The distinct rows' likelihood, and the mean noise."""
    copies_term = data.copies_term(growth * data.model(kernel, level)[1])
    return likelihood + copies_term, growth * data.mean_noise(kernel, level)
