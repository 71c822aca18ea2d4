"""scikit-learn's `KernelRidge`, for any number of rows."""

import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn import kernel_ridge
from sklearn.utils.validation import check_array, validate_data

from ..gp.process import GaussianProcess
from .accuracy import ExactRows, rms, share_of_spread, warn_if_inexact
from .base import ApproximatingEstimator, rank_of
from .data import read_data, require_meaning_kept
from .kernels import ByName, InJax, evaluator_for
from .nystroem import Nystroem
from .parameters import estimator
from .posterior import posterior
from .precision import float64
from .ridge_solvers import ridge


@estimator
class KernelRidge(ApproximatingEstimator, kernel_ridge.KernelRidge):
    """Kernel ridge regression, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own. On more it works in float64, and never
    holds the kernel's matrix. It stays exact for `"linear"` and `"cosine"`, and for
    `"poly"` with few enough terms. For `"rbf"`, `"laplacian"` and the library's distance
    kernels on dense data it refines `vecchia`, as `fit_gp` does. Any other it approximates
    by `Nystroem` features. It warns if the predictions stay far from scikit-learn's.
    `dual_coef_` is less accurate than they are, so predict with `predict`.

    **Arguments:**

    - `alpha`, `gamma`, `degree`, `coef0`, `kernel_params`: as in scikit-learn.
    - `kernel`: as in scikit-learn, or one of the library's.
    - `rank`: the number of columns; n or more is exact. By default it is exact on up to
        4000 rows, and above has 256 columns for `vecchia` or 500 features, or a
        kernel's exact ones.

    ```python
    from jaxspsd.sklearn import KernelRidge

    assert KernelRidge(0.01, kernel="rbf", gamma=5.0).fit(x, y).score(x, y) > 0.99
    ```
    """

    alpha: Any = 1
    _: KW_ONLY
    kernel: Any = "linear"
    gamma: float | None = None
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None
    rank: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self._begin_fit(X, y):
            return super().fit(X, y, sample_weight)
        checked: Any = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            multi_output=True,
            y_numeric=True,
            dtype=[np.float64, np.float32],
        )
        points, y = checked
        n, targets = len(y), np.asarray(y, float).reshape(len(y), -1)
        weights = _one_for_each(sample_weight, "sample_weight", n, "row")
        alphas = _one_for_each(self.alpha, "alpha", targets.shape[1], "target")
        if not weights.any():
            raise ValueError("Some `sample_weight` must be above zero.")
        problem = points.astype(float, copy=False), targets, weights, alphas
        if (kernel := self._distance_kernel(points)) is not None:
            found = _by_vecchia(kernel, *problem, self._vecchia_counts(n))
        else:
            features, rows = self._features(problem[0])
            if rows.shape[1] > n and isinstance(rows, np.ndarray):
                # The kernel's matrix is smaller than its features.
                return super().fit(X, y, sample_weight)
            found = _by_features(features, rows, *problem)
        self._approximation, dual, error = found
        self.dual_coef_ = dual.reshape(y.shape).astype(np.result_type(points.dtype, y))
        self.X_fit_ = points
        if not self._is_exact_on(n):
            warn_if_inexact(error, "predictions", n)
        return self

    def _distance_kernel(self, X: Any) -> Any:
        """The library's kernel, if `vecchia` suits it and `X`; or else `None`."""
        found = evaluator_for(self._nystroem(X), X)
        found = found.in_jax if isinstance(found, ByName) else found
        if isinstance(found, InJax) and isinstance(X, np.ndarray):
            return (
                found.kernel if rank_of(found.kernel, X.shape[1]) == math.inf else None
            )
        return None

    def predict(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            require_meaning_kept(self, X, reset=False)
            return super().predict(X)
        X, dual = read_data(self, X, reset=False), self.dual_coef_
        found = self._approximation(X.astype(float, copy=False))
        return found.reshape(-1, *dual.shape[1:]).astype(np.result_type(X.dtype, dual))


class _Posteriors(NamedTuple):
    """For each value of `alpha`, its targets and their GP."""

    parts: list[tuple[np.ndarray, GaussianProcess]]
    units: np.ndarray
    """What each target was divided by, so that one tolerance serves them all."""

    def __call__(self, X: Any) -> np.ndarray:
        result = np.empty((X.shape[0], sum(len(outputs) for outputs, _ in self.parts)))
        with float64():
            for outputs, gp in self.parts:
                result[:, outputs] = gp.mean(
                    X if isinstance(X, np.ndarray) else X.toarray()
                )
        return result * self.units


class _Linear(NamedTuple):
    features: Any
    weights: np.ndarray

    def __call__(self, X: Any) -> np.ndarray:
        return self.features.transform(X) @ self.weights


def _by_vecchia(
    kernel: Any,
    X: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    alphas: np.ndarray,
    counts: dict[str, int],
) -> tuple[_Posteriors, np.ndarray, float]:
    dual, used, parts, errors = np.zeros_like(y), np.flatnonzero(weights), [], []
    spread = np.maximum(y[used].std(axis=0), 1e-12 * rms(y[used]))
    y = y / (units := np.where(spread > 0, spread, 1))
    for alpha in np.unique(alphas):
        places = np.ix_(used, outputs := np.flatnonzero(alphas == alpha))
        with float64():
            gp, dual[places], error = posterior(
                kernel, X[used], y[places], alpha / weights[used], 0, **counts
            )
        parts.append((outputs, gp))
        errors.append(error)
    return _Posteriors(parts, units), dual * units, np.max(errors)


def _by_features(
    features: Any,
    design: Any,
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    alphas: np.ndarray,
) -> tuple[_Linear, np.ndarray, float]:
    """`design` holds the features of `X`, and is overwritten."""
    roots = np.sqrt(weights)[:, None]
    if scipy.sparse.issparse(design):
        design = design.multiply(roots).tocsr()
    else:
        design *= roots
    coefficients, dual = ridge(design, roots * y, alphas)
    error = 0.0
    if isinstance(features, Nystroem):
        # What the features miss of the kernel has some variance v along the misfit, of
        # which the exact fit would then explain the share v / (v + alpha).
        exact, misfit = ExactRows(features, X), roots * y - design @ coefficients
        missed = roots[exact.rows] * exact.times(roots * misfit)
        missed = rms(missed - design[exact.rows] @ (design.T @ misfit))
        total = missed + alphas * rms(misfit)
        explained = rms(misfit) * missed / np.where(total > 0, total, 1)
        error = share_of_spread(explained / rms(roots), y[weights > 0])
    return _Linear(features, coefficients), roots * dual, error


def _one_for_each(value: Any, name: str, count: int, what: str) -> np.ndarray:
    array = np.asarray(1 if value is None else value)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"`{name}` must be a number, or one for each {what}, of which there are "
            f"{count}, but has shape {array.shape}."
        )
    array = check_array(
        array.ravel(), dtype="float64", ensure_2d=False, input_name=name
    )
    if array.min() < 0:
        raise ValueError(f"`{name}` must not be negative, but holds {array.min()}.")
    return np.broadcast_to(array, count)
