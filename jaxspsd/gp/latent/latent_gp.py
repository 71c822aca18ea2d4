"""`latent_gp`, the public function."""

import warnings
from typing import Any

from jaxtyping import PRNGKeyArray

from ...core.entry import entry
from ...inputs.arguments import Numeric, PerRow
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ...inputs.signatures import explained
from ...likelihoods.base import AbstractLikelihood
from ...likelihoods.categorical import Categorical, refuse_shift
from ...likelihoods.own import as_likelihood
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.reading import MatrixLike, as_matrix
from ...systems.plan import exact_where_small
from ..process import GaussianProcess
from ..record import Learning
from ..regression import gp_regression
from .classes import as_classes, best_system, calibration, indicators
from .exposure import warn_of_raw_exposure
from .problem import read_problem
from .sweeps import Settled, Sweeps, first_sweeps, settled, swept


@explained
def latent_gp(
    K: MatrixLike,
    y: PerRow,
    likelihood: Any,
    *,
    key: PRNGKeyArray,
    offset: PerRow = 0.0,
    prior_mean: Numeric | str = 0.0,
    rank: int = 256,
    neighbours: int = 192,
) -> GaussianProcess:
    """The posterior of a GP that is seen through labels, counts or heavy-tailed noise.

    It is expectation propagation: exact algebra up to 2048 rows, and `vecchia` above, with
    a factorisation for each of about ten sweeps. A plain call warns if they do not settle.
    Gradients reach the kernel, the points, the likelihood and the offset. To learn the
    kernel, pass `likelihood` to `fit_gp`.

    **Arguments:**

    - `K`: the latent function's covariance: a `KernelMatrix` or a square array.
    - `y`: a vector of n observations.
    - `likelihood`: one of the library's, or your own `log_prob(y, f)` of two scalars, with
        one peak in `f`, and no jump.
    - `key`: a PRNG key.
    - `offset`: added to the latent function, as the log of an exposure is: a scalar or one
        for each row.
    - `prior_mean`: the latent function's: a number, or `"constant"` to estimate it.
    - `rank`, `neighbours`: as for `vecchia`, above 2048 rows.

    **Returns:** a `GaussianProcess` of the latent function, without the offset. Check its
    `.converged`. Its `expected` and `log_density` speak of `y`.

    ```python
    gp = sp.latent_gp(K, y > 0, sp.Bernoulli(), key=key)
    probability = gp.expected(x_new)
    ```
    """
    likelihood, plan = (
        as_likelihood(likelihood),
        exact_where_small(key, rank, neighbours),
    )
    K = _read_matrix(K)
    learning = Learning.without_steps(K.dtype, converged=True)
    if isinstance(likelihood, Categorical):
        refuse_shift(offset, "offset")
        refuse_shift(prior_mean, "prior_mean")
        shares = indicators(K, y, likelihood)
        targets, fitted = calibration(P := best_system(K, shares, plan), shares)
        gp = gp_regression(P, targets, prior_mean="constant")
        return as_classes(gp, fitted, learning)
    problem, likelihood = read_problem(K, y, likelihood, offset, prior_mean)
    warn_of_raw_exposure(problem, likelihood, K.tiling.n, stacklevel=4)
    pattern, sweeps = swept(K, problem, first_sweeps(K, problem, likelihood), plan)
    found = settled(K, pattern, problem, likelihood, sweeps)
    gp = gp_regression(found.P, found.values, prior_mean=prior_mean)
    warn_if_unsettled(found, sweeps, stacklevel=4)
    return as_latent(gp, found, likelihood, learning)


@entry
def _read_matrix(K: MatrixLike) -> AbstractEntryMatrix:
    return with_entries(as_matrix(K))


def as_latent(
    gp: GaussianProcess,
    found: Settled,
    likelihood: AbstractLikelihood,
    learning: Learning,
) -> GaussianProcess:
    """From the regression on the stand-ins."""
    converged = on_host(found.has_settled) & on_host(found.is_resolved)
    converged = on_device(converged & on_host(learning.converged) & on_host(gp._ok))
    return with_fields(
        gp,
        log_marginal_likelihood=found.evidence,
        _likelihood=likelihood,
        _learning=with_fields(learning, converged=converged, score=found.score),
    )


def warn_if_unsettled(found: Settled, sweeps: Sweeps, stacklevel: int) -> None:
    if not is_plain_call():
        return
    if not found.has_settled:
        message = (
            f"Expectation propagation has not settled: after {sweeps.count} sweeps, one "
            f"still moves the posterior by {sweeps.move:.2g} of its deviations. The kernel "
            "or the likelihood may be far from what the data allow, or the prior mean plus "
            "the offset far from them."
        )
    elif not found.is_resolved:
        message = (
            f"The observations pin the latent function more tightly than {found.P.dtype} "
            "can hold beside the kernel's variance, so the posterior is too wide. Enable "
            "float64; or move the function's level from the kernel to `prior_mean`."
        )
    else:
        return
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
