"""Saying when an approximate fit is not scikit-learn's. For the four exact estimators.

A fit that is not refined estimates its error at a sample of the rows, in linear time.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .kernels import Precomputed, evaluator_for
from .nystroem import Nystroem
from .precision import float64

TOLERANCE = 0.02
"""The largest estimated error that passes without a warning."""
_SAMPLE_SIZE = 256


def warn_if_inexact(error: float, result: str, n: int) -> None:
    if not error <= TOLERANCE:
        warnings.warn(
            f"This fit is approximate, and its {result} may differ from scikit-learn's "
            f"by about {min(1, error):.0%}. Raise `rank`: at {n}, the number of rows, "
            "the fit is exact, in O(n²) memory.",
            ConvergenceWarning,
            stacklevel=3,
        )


def sampled_rows(n: int) -> np.ndarray:
    return np.random.default_rng(0).choice(n, min(n, _SAMPLE_SIZE), replace=False)


def rms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(columns**2, axis=0))


def share_of_spread(errors: np.ndarray, y: np.ndarray) -> float:
    """The largest of the targets' `errors`, each over that target's standard deviation."""
    spread, size = y.std(axis=0), rms(y)
    # A target that is constant to round-off is judged by its size.
    spread = np.where(spread > 1e-12 * size, spread, size)
    return float(np.max(errors / np.where(spread > 0, spread, 1)))


class ExactRows:
    """A sample of the rows of the exact matrix that `features` approximate on `X`."""

    def __init__(self, features: Nystroem, X: Any):
        self.rows = sampled_rows(X.shape[0])
        self._X, self._kernel = X, evaluator_for(features, X)

    def times(self, columns: np.ndarray) -> np.ndarray:
        X = self._X
        others = np.arange(X.shape[0]) if isinstance(self._kernel, Precomputed) else X
        with float64():
            return self._kernel.cross_times(X[self.rows], others, columns)

    def diagonal(self) -> np.ndarray:
        with float64():
            return self._kernel.gram(self._X, self.rows).diagonal()
