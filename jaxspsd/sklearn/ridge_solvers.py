"""Linear ridge regression on a kernel's features, for `KernelRidge`.

scikit-learn's `Ridge` would not do: with dependent columns and a tiny `alpha`, its
predictions are wrong in their first digit.
"""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, cg
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import row_norms, safe_sparse_dot

from .accuracy import TOLERANCE, rms, share_of_spread
from .base import MOST_FEATURES

_EPS = np.finfo(float).eps


def ridge(design: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each target, the coefficients c, and the dual ones d, of which c = designᵀ·d."""
    is_wide = scipy.sparse.issparse(design) and design.shape[1] > MOST_FEATURES
    gram = None if is_wide else safe_sparse_dot(design.T, design, dense_output=True)
    trace = row_norms(design, squared=True).sum()
    coefficients, dual = np.empty((design.shape[1], len(alphas))), np.empty_like(y)
    for alpha in np.unique(alphas):
        targets = alphas == alpha
        if gram is None:
            solve, damping = functools.partial(_by_iteration, design, alpha), 0
        else:
            solve, damping = _by_cholesky(gram, alpha)
        coefficients[:, targets] = found = solve(design.T @ y[:, targets])
        bias = rms(design @ solve(damping * found))
        if share_of_spread(bias, y[:, targets]) > TOLERANCE:
            _warn("Round-off changes this fit.")
        if alpha > _EPS * trace:
            dual[:, targets] = (y[:, targets] - design @ found) / alpha
        else:  # The kernel's system is singular, and this is its least-squares solution.
            dual[:, targets] = design @ solve(found)
    return coefficients, dual


def _by_cholesky(gram: np.ndarray, alpha: float) -> tuple[Any, np.ndarray]:
    """A solver, and what it adds to the diagonal to be definite at any `alpha`."""
    # The usual size of the Gram matrix's round-off, in each column's own units.
    diagonal = gram.diagonal()
    damping = 4 * len(gram) ** 0.5 * _EPS * diagonal
    damping[damping == 0] = 1
    while True:
        try:
            factor = scipy.linalg.cho_factor(gram + np.diag(alpha + damping))
        except np.linalg.LinAlgError:
            damping *= 8
        else:
            return functools.partial(scipy.linalg.cho_solve, factor), damping[:, None]


def _by_iteration(design: Any, alpha: float, columns: np.ndarray) -> np.ndarray:
    """(designᵀ·design + alpha)⁻¹ times `columns`, by conjugate gradients."""
    width = design.shape[1]
    gram = aslinearoperator(design.T) @ aslinearoperator(design)
    system = gram + aslinearoperator(alpha * scipy.sparse.identity(width))
    found = [cg(system, column, rtol=1e-12, maxiter=width) for column in columns.T]
    if any(failed for _, failed in found):
        _warn("The solve did not converge.", depth=1)
    return np.column_stack([solution for solution, _ in found])


def _warn(fault: str, depth: int = 0) -> None:
    message = f"{fault} Standardise the columns of `X`, or raise `alpha`."
    warnings.warn(message, ConvergenceWarning, stacklevel=5 + depth)
