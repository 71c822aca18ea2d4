"""Linear ridge regression on a kernel's features, for `KernelRidge`."""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, cg
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import row_norms, safe_sparse_dot

from .base import MOST_FEATURES

_EPS = np.finfo(float).eps
# The Gram matrix's diagonal is raised by this many eps for each column: a bound on its
# round-off, so that it is definite at any `alpha`, whatever the columns' units.
_DAMPING = 8


def ridge(design: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each target, the coefficients c, and the dual ones d, of which c = designᵀ·d."""
    is_wide = scipy.sparse.issparse(design) and design.shape[1] > MOST_FEATURES
    gram = None if is_wide else safe_sparse_dot(design.T, design, dense_output=True)
    trace = row_norms(design, squared=True).sum()
    coefficients, dual = np.empty((design.shape[1], len(alphas))), np.empty_like(y)
    for alpha in np.unique(alphas):
        targets = alphas == alpha
        if gram is None:
            solve = functools.partial(_by_iteration, design, alpha)
        else:
            solve = functools.partial(scipy.linalg.cho_solve, _factor(gram, alpha))
        coefficients[:, targets] = found = solve(design.T @ y[:, targets])
        if alpha > _EPS * trace:
            dual[:, targets] = (y[:, targets] - design @ found) / alpha
        else:  # The kernel's system is singular, and this is its least-squares solution.
            dual[:, targets] = design @ solve(found)
    return coefficients, dual


def _factor(gram: np.ndarray, alpha: float) -> Any:
    damping = _DAMPING * len(gram) * _EPS * gram.diagonal() + (gram.diagonal() == 0)
    return scipy.linalg.cho_factor(gram + np.diag(alpha + damping))


def _by_iteration(design: Any, alpha: float, columns: np.ndarray) -> np.ndarray:
    """(designᵀ·design + alpha)⁻¹ times `columns`, by conjugate gradients."""
    width = design.shape[1]
    gram = aslinearoperator(design.T) @ aslinearoperator(design)
    system = gram + aslinearoperator(alpha * scipy.sparse.identity(width))
    found = [cg(system, column, rtol=1e-12, maxiter=width) for column in columns.T]
    if any(failed for _, failed in found):
        warnings.warn(
            "The solve did not converge. Scale the columns of `X`, or raise `alpha`.",
            ConvergenceWarning,
            stacklevel=5,
        )
    return np.column_stack([solution for solution, _ in found])
