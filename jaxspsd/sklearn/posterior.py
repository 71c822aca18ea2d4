"""The posterior by `vecchia`, for `KernelRidge` and `GaussianProcessRegressor`."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from ..gp.process import GaussianProcess
from ..gp.regression import gp_regression, leave_one_out
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.vecchia.vecchia import vecchia
from .accuracy import rms, sampled_rows, share_of_spread
from .data import key_from

# As a share of the kernel's diagonal: a smaller noise is lost in the matrix's round-off.
_LEAST_NOISE = 1e-13
# Shares of the kernel's diagonal to add to `alpha`, until the matrix is definite.
_JITTERS = (0.0, 1e-10, 1e-8, 1e-6)


class Posterior(NamedTuple):
    gp: GaussianProcess
    dual: np.ndarray
    """The solution of the approximate system."""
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
        try:
            found = _conditioned(
                vecchia(K, raised, key=key_from(seed), **counts), X, y, raised
            )
        except ValueError as error:
            if "`noise`" not in str(error):
                raise
            continue
        if jitter:
            message = f"`alpha` was raised by {jitter * size:.1g}, to make K definite."
            warnings.warn(message, stacklevel=3)
        return found
    raise np.linalg.LinAlgError("The kernel's matrix is not definite. Raise `alpha`.")


def _conditioned(P: Any, X: np.ndarray, y: np.ndarray, noise: np.ndarray) -> Posterior:
    gp, dual = gp_regression(P, y), np.asarray(P.solve(y))
    # A row is fitted in two ways, which agree if they are exact: by the matrix, and from
    # its own neighbours. Its own target pulls both together, by a factor that is undone.
    rows = sampled_rows(len(y))
    noise = np.broadcast_to(np.ravel(noise), len(y))[rows, None]
    gap = np.asarray(gp.mean(X[rows])) - (y[rows] - noise * dual[rows])
    means, variances = (np.asarray(part)[rows] for part in leave_one_out(P, y))
    errors = rms(gap * variances[:, None] / noise)
    # At a tiny noise that factor magnifies round-off. But two fits that both predict
    # left-out rows this well cannot be further apart.
    error = share_of_spread(np.minimum(errors, 2 * rms(y[rows] - means)), y)
    # NumPy's arrays stay float64 through a pickle, where JAX's may not.
    return Posterior(jax.device_get(gp), dual, error)
