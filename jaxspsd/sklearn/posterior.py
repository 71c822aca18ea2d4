"""The posterior by `vecchia`, refined, for `KernelRidge` and `GaussianProcessRegressor`."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from ..gp.learning.job import affordable_passes
from ..gp.process import GaussianProcess
from ..gp.refinement.refine import MEAN_TOLERANCE
from ..gp.regression import gp_regression, leave_one_out
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.vecchia.vecchia import vecchia
from .accuracy import TOLERANCE, rms, sampled_rows, share_of_spread
from .data import key_from

# As a share of the kernel's diagonal: a smaller noise is lost in the matrix's round-off.
_LEAST_NOISE = 1e-13
# Shares of the kernel's diagonal to add to `alpha`, until the matrix is definite.
_JITTERS = (0.0, 1e-10, 1e-8, 1e-6)
# Refinement goes on to this share of the targets' spread, at least.
_AIM = TOLERANCE / 4


class Posterior(NamedTuple):
    gp: GaussianProcess
    dual: np.ndarray
    """The solution of the system, as far as it was refined."""
    error: float
    """An estimate of the mean's distance from the exact one, over the targets' spread."""


def posterior(
    kernel: Any, X: np.ndarray, y: np.ndarray, noise: Any, seed: int, **counts: Any
) -> Posterior:
    """Given a column of `y` for each target. It must run in float64."""
    K = KernelMatrix(kernel, X)
    size = np.mean(np.asarray(K.diagonal()))
    for jitter in _JITTERS:
        raised = np.maximum(noise, _LEAST_NOISE * size) + jitter * size
        raised = np.broadcast_to(np.ravel(raised), len(y))
        try:
            P = vecchia(K, raised, key=key_from(seed), **counts)
            if affordable_passes(len(y)) > 0 and not P.pattern.is_whole:
                found = _refined(K, P, y, raised[:, None])
            else:
                found = _conditioned(P, X, y, raised[:, None])
        except ValueError as error:
            if "`noise`" not in str(error):
                raise
            continue
        if jitter:
            message = f"`alpha` was raised by {jitter * size:.1g}, to make K definite."
            warnings.warn(message, stacklevel=3)
        # NumPy's arrays stay float64 through a pickle, where JAX's may not.
        return found._replace(gp=jax.device_get(found.gp))
    raise np.linalg.LinAlgError("The kernel's matrix is not definite. Raise `alpha`.")


def _refined(K: Any, P: Any, y: np.ndarray, noise: np.ndarray) -> Posterior:
    means, variances = map(np.asarray, leave_one_out(P, y))
    deviation = np.sqrt(
        np.mean(np.maximum(variances - noise[:, 0], noise[:, 0] / len(y)))
    )
    per_deviation = share_of_spread(np.full(y.shape[1], deviation), y)
    # A ridge's kernel need not have the targets' scale, so its deviations are put to that.
    scale = rms((y - means) / np.sqrt(variances)[:, None]).max()
    tolerance = min(MEAN_TOLERANCE * (scale or 1), _AIM / per_deviation)
    passes = affordable_passes(len(y))
    gp: Any = gp_regression(P, y, refine=K, tolerance=tolerance, passes=passes)
    found = np.asarray(gp._posterior.exact_part.weights)[: len(y)]
    dual = found + np.asarray(P.solve(y - np.asarray(K @ found) - noise * found))
    error = per_deviation * float(gp.refinement.error)
    return Posterior(gp, dual, min(error, _bound(y, means)))


def _conditioned(P: Any, X: np.ndarray, y: np.ndarray, noise: np.ndarray) -> Posterior:
    gp, dual = gp_regression(P, y), np.asarray(P.solve(y))
    # A row is fitted in two ways, which agree if they are exact: by the matrix, and from
    # its own neighbours. Its own target pulls both together, by a factor that is undone.
    rows = sampled_rows(len(y))
    gap = np.asarray(gp.mean(X[rows])) - (y - noise * dual)[rows]
    means, variances = map(np.asarray, leave_one_out(P, y))
    errors = rms(gap * (variances[:, None] / noise)[rows])
    return Posterior(gp, dual, min(share_of_spread(errors, y), _bound(y, means)))


def _bound(y: np.ndarray, left_out: np.ndarray) -> float:
    """Two fits that both predict left-out rows this well cannot be further apart.

    It serves at a tiny noise, where round-off inflates the other estimates.
    """
    return share_of_spread(2 * rms(y - left_out), y)
