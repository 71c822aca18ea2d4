"""scikit-learn's `KernelRidge`, for any number of rows."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from sklearn import kernel_ridge
from sklearn.utils.validation import check_array, validate_data

from ..applications.gp.process import GaussianProcess
from ..applications.gp.regression import gp_regression
from ..composites.vecchia.vecchia import vecchia
from ..core.checks import require_non_negative
from ..matrices.kernel_matrix import KernelMatrix
from .base import ApproximatingEstimator
from .data import key_from, read_data, require_meaning_kept
from .kernels import EitherWay, InJax, evaluator_for
from .nystroem import Nystroem
from .precision import float64


class KernelRidge(ApproximatingEstimator, kernel_ridge.KernelRidge):
    """Kernel ridge regression, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own. On more it takes linear time, in float64:
    by `vecchia` for `"rbf"`, `"laplacian"` and the library's distance kernels on dense
    data, and by `Nystroem` features for any other. `dual_coef_` is then the approximate
    matrix's, so predict with `predict`, and not with the exact kernel.

    **Arguments:**

    - `alpha`, `gamma`, `degree`, `coef0`, `kernel_params`: as in scikit-learn.
    - `kernel`: as in scikit-learn, or one of the library's.
    - `rank`: the number of columns; n or more is exact. By default it is exact on up to
        4000 rows, and above has 256 columns for `vecchia` or 500 features.

    ```python
    from jaxspsd.sklearn import KernelRidge

    assert KernelRidge(0.01, kernel="rbf", gamma=5.0).fit(x, y).score(x, y) > 0.99
    ```
    """

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        rank: int | None = None,
    ):
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.rank = rank

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self._begin_fit(X, y):
            return super().fit(X, y, sample_weight)
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            multi_output=True,
            y_numeric=True,
            dtype=float,
        )
        targets = np.asarray(y, float).reshape(len(y), -1)
        weights = _one_for_each(sample_weight, "sample_weight", len(y), "row")
        alphas = _one_for_each(self.alpha, "alpha", targets.shape[1], "target")
        if not (alphas.all() and weights.any()):
            raise ValueError(
                "`alpha` must be positive for an approximate fit, and some "
                "`sample_weight` must be above zero."
            )
        features = self._nystroem(len(y))
        kernel = evaluator_for(features, X)
        kernel = kernel.in_jax if isinstance(kernel, EitherWay) else kernel
        with float64():
            if (
                isinstance(kernel, InJax)
                and math.isinf(kernel.kernel._structure(X.shape[1]).rank)
                and isinstance(X, np.ndarray)
            ):
                K = KernelMatrix(kernel.kernel, X[weights > 0])
                found = self._by_vecchia(K, targets, weights, alphas)
            else:
                found = _by_features(features, X, targets, weights, alphas)
        self._approximation, dual = found
        self.dual_coef_, self.X_fit_ = dual.reshape(y.shape), X
        return self

    def _by_vecchia(
        self, K: KernelMatrix, y: np.ndarray, weights: np.ndarray, alphas: np.ndarray
    ) -> tuple["_Posteriors", np.ndarray]:
        dual, used, parts = np.zeros_like(y), np.flatnonzero(weights), []
        counts = self._vecchia_counts(len(y))
        for alpha in np.unique(alphas):
            P = vecchia(K, alpha / weights[used], key=key_from(0), **counts)
            places = np.ix_(used, outputs := np.flatnonzero(alphas == alpha))
            dual[places] = P.solve(y[places])
            # NumPy's arrays stay float64 through a pickle, where JAX's may not.
            parts.append((outputs, jax.device_get(gp_regression(P, y[places]))))
        return _Posteriors(parts), dual

    def predict(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            require_meaning_kept(self, X, reset=False)
            return super().predict(X)
        X = read_data(self, X, reset=False).astype(float, copy=False)
        return self._approximation(X).reshape(-1, *self.dual_coef_.shape[1:])


class _Posteriors(NamedTuple):
    """For each value of `alpha`, its targets and their GP."""

    parts: list[tuple[np.ndarray, GaussianProcess]]

    def __call__(self, X: Any) -> np.ndarray:
        result = np.empty((X.shape[0], sum(len(outputs) for outputs, _ in self.parts)))
        with float64():
            for outputs, gp in self.parts:
                result[:, outputs] = gp.mean(
                    X if isinstance(X, np.ndarray) else X.toarray()
                )
        return result


class _Linear(NamedTuple):
    features: Nystroem
    weights: np.ndarray

    def __call__(self, X: Any) -> np.ndarray:
        return self.features.transform(X) @ self.weights


def _by_features(
    features: Nystroem, X: Any, y: np.ndarray, weights: np.ndarray, alphas: np.ndarray
) -> tuple[_Linear, np.ndarray]:
    roots = np.sqrt(weights)[:, None]
    design = features.fit_transform(X)
    design *= roots
    values, axes = scipy.linalg.eigh(design.T @ design)
    projected = axes.T @ (design.T @ (roots * y))
    solution = axes @ (projected / (np.maximum(values, 0)[:, None] + alphas))
    return _Linear(features, solution), roots * (roots * y - design @ solution) / alphas


def _one_for_each(value: Any, name: str, count: int, what: str) -> np.ndarray:
    array = check_array(np.atleast_1d(1 if value is None else value), ensure_2d=False)
    if array.shape not in ((1,), (count,)):
        raise ValueError(
            f"`{name}` must be a number, or one for each {what}, of which there are "
            f"{count}, but has shape {array.shape}."
        )
    require_non_negative(array, name)
    return np.broadcast_to(array.astype(float), count)
