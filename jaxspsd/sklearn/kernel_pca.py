"""scikit-learn's `KernelPCA`, for any number of rows."""

import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.sparse
from sklearn import decomposition
from sklearn.exceptions import NotFittedError

from ..approximations.refined_spectrum import start_width
from ..gp.learning.job import affordable_passes
from .accuracy import ExactRows, rms, warn_if_inexact
from .base import MOST_FEATURES, ApproximatingEstimator
from .data import key_from, read_data, require_meaning_kept
from .kernel_ridge import KernelRidge
from .nystroem import Nystroem
from .parameters import estimator
from .precision import float64
from .spectra import exact_components, refinable_matrix

# scikit-learn's limit, in float64, on an eigenvalue's share of the largest.
_NEGLIGIBLE = 1e-12
# Refinement goes on until each residual is this share of the last eigenvalue.
_AIM = 1e-4


class _Projection(NamedTuple):
    features: Any
    mean: np.ndarray
    axes: np.ndarray

    def __call__(self, X: Any) -> np.ndarray:
        rows = self.features.transform(X)
        if scipy.sparse.issparse(rows):
            return rows @ self.axes - self.mean @ self.axes
        return (rows - self.mean) @ self.axes


class _Exact(NamedTuple):
    pca: Any

    def __call__(self, X: Any) -> np.ndarray:
        with float64():
            dense = X.toarray() if scipy.sparse.issparse(X) else X
            return np.asarray(self.pca.transform(dense))


class _Fit(NamedTuple):
    project: _Projection | _Exact
    selection: np.ndarray
    """The matrix that keeps, signs and pads the projection's columns."""
    inverse: KernelRidge | None


@estimator
class KernelPCA(ApproximatingEstimator, decomposition.KernelPCA):
    """Kernel PCA, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own. On more it is PCA of the kernel's
    features, in O(n·rank²) time. Those are exact for `"linear"` and `"cosine"`, and for
    `"poly"` with few enough terms. For any other they are `Nystroem`'s, and passes over the
    kernel's matrix refine the `n_components`. It warns if those stay far from
    scikit-learn's. It chooses its own solver, and its inverse transform is this package's
    `KernelRidge`.

    **Arguments:**

    - `n_components`, `gamma`, `degree`, `coef0`, `kernel_params`: as in scikit-learn.
    - `alpha`, `fit_inverse_transform`, `remove_zero_eig`, `copy_X`, `n_jobs`: likewise.
    - `eigen_solver`, `tol`, `max_iter`, `iterated_power`, `random_state`: likewise.
    - `kernel`: as in scikit-learn, or one of the library's.
    - `rank`: the number of features; n or more is exact. By default it is exact on up to
        4000 rows, and above has 500, or twice `n_components` if that is more, or a
        kernel's exact ones.

    ```python
    from jaxspsd.sklearn import KernelPCA

    assert KernelPCA(3, kernel="rbf").fit_transform(x).shape == (200, 3)
    ```
    """

    n_components: int | None = None
    _: KW_ONLY
    kernel: Any = "linear"
    gamma: float | None = None
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None
    alpha: float = 1.0
    fit_inverse_transform: bool = False
    eigen_solver: str = "auto"
    tol: float = 0
    max_iter: int | None = None
    iterated_power: Any = "auto"
    remove_zero_eig: bool = False
    random_state: Any = None
    copy_X: bool = True
    n_jobs: int | None = None
    rank: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        if self._begin_fit(X):
            return super().fit(X, y)
        given, X = X, read_data(self, X, reset=True)
        if self.fit_inverse_transform and (
            self.kernel == "precomputed" or scipy.sparse.issparse(X)
        ):
            raise ValueError("`fit_inverse_transform` needs dense points as `X`.")
        n, points = X.shape[0], X.astype(float, copy=False)
        features, rows = self._features(points, self.n_components or 0)
        count = min(self.n_components or n, n)
        if count == n < rows.shape[1]:
            # The result is as large as the kernel's matrix.
            return super().fit(given, y)
        project, embedding, error = self._components(X, points, features, rows, count)
        values = np.sum(embedding**2, axis=0)
        is_live = values > _NEGLIGIBLE * values.max(initial=0)
        signs = np.where(embedding.max(axis=0) + embedding.min(axis=0) < 0, -1, 1)
        selection, inverse = np.diag(signs)[:, is_live], None
        if not self.remove_zero_eig and self.n_components is not None:
            selection = np.pad(selection, ((0, 0), (0, count - is_live.sum())))
        values, embedding = values @ np.abs(selection), embedding @ selection
        self.eigenvalues_ = values.astype(X.dtype)
        self.eigenvectors_ = (embedding / np.sqrt(values + (values == 0))).astype(
            X.dtype
        )
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        self.X_fit_ = X.copy() if self.copy_X else X
        if self.fit_inverse_transform:
            shared = KernelRidge().get_params(deep=False)
            inverse = KernelRidge(**{name: getattr(self, name) for name in shared})
            if isinstance(self.kernel, str):
                inverse.set_params(gamma=self.gamma_)
            self.X_transformed_fit_ = embedding.astype(X.dtype)
            self.dual_coef_ = inverse.fit(self.X_transformed_fit_, X).dual_coef_
        self._approximation = _Fit(project, selection, inverse)
        warn_if_inexact(error, "components", n)
        return self

    def _components(
        self, X: Any, points: Any, features: Any, rows: Any, count: int
    ) -> tuple[_Projection | _Exact, np.ndarray, float]:
        """The projection, the embedding and its relative error. It centres `rows`."""
        mean = np.asarray(rows.mean(axis=0)).ravel()
        if isinstance(rows, np.ndarray):
            rows -= mean  # Centring first keeps the digits of a covariance matrix.
        is_exact = not isinstance(features, Nystroem) or self._is_exact_on(X.shape[0])
        if not is_exact and self.n_components is not None:
            with float64():
                K = refinable_matrix(self._nystroem(X), points)
            if K is not None:
                return _refined(K, rows, count, self.random_state)
        axes = _principal_axes(rows, count, self.random_state)[1]
        embedding, error = rows @ axes, 0.0
        embedding -= embedding.mean(axis=0)
        if not is_exact:
            exact = ExactRows(self._nystroem(X), points)
            error = _error(exact, rows, mean, embedding, count)
        return _Projection(features, mean, axes), embedding, error

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> np.ndarray:
        self.fit(X, **params)
        return self.eigenvectors_ * np.sqrt(self.eigenvalues_)

    def transform(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            require_meaning_kept(self, X, reset=False)
            return super().transform(X)
        X, (project, selection, _) = (
            read_data(self, X, reset=False),
            self._approximation,
        )
        return (project(X.astype(float, copy=False)) @ selection).astype(X.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            return super().inverse_transform(X)
        if self._approximation.inverse is None:
            raise NotFittedError("`fit_inverse_transform` was not set for the fit.")
        return self._approximation.inverse.predict(np.asarray(X))


def _principal_axes(rows: Any, count: int, random_state: Any) -> tuple[np.ndarray, ...]:
    """The centred kernel's non-zero eigenvalues, at most `count`, and their axes."""
    width = rows.shape[1]
    is_wide = width > max(count, min(MOST_FEATURES, rows.shape[0]))
    pca = decomposition.PCA(
        min(count, width),
        svd_solver="arpack" if is_wide else "covariance_eigh",
        random_state=random_state,
    )
    # Its shares of the variance, which are not used, are 0/0 if all the rows are equal.
    with np.errstate(invalid="ignore", divide="ignore"):
        values = pca.fit(rows).singular_values_ ** 2
    is_live = values > _NEGLIGIBLE * values[0]
    return values[is_live], np.asarray(pca.components_).T[:, is_live]


def _refined(
    K: Any, centred: np.ndarray, count: int, random_state: Any
) -> tuple[_Exact, np.ndarray, float]:
    """The projection, the embedding and its relative error, from the centred features."""
    n, width = centred.shape
    values, axes = _principal_axes(centred, min(start_width(count), n), random_state)
    start = centred @ np.pad(
        axes, ((0, 0), (0, min(start_width(count), width) - len(values)))
    )
    last = values[:count][-1] / values[0] if len(values) else 1
    with float64():
        tolerance, key = max(_AIM * last, _NEGLIGIBLE), key_from(random_state)
        pca = exact_components(K, start, count, tolerance, affordable_passes(n), key)
        pca: Any = jax.device_get(pca)
    # The residuals are judged beside the embedding as a whole, as `_error` judges them.
    first, total = pca.eigenvalues[0], pca.eigenvalues.sum()
    live = pca.eigenvalues[pca.eigenvalues > _NEGLIGIBLE * first]
    error = pca.refinement.error * first * np.sqrt(np.sum(1 / live) / (total or 1))
    return _Exact(pca), pca.embedding, float(error)


def _error(
    exact: ExactRows,
    centred: np.ndarray,
    mean: np.ndarray,
    embedding: np.ndarray,
    count: int,
) -> float:
    """An estimate of the embedding's relative error, from the eigenvectors' residuals."""
    values = np.sum(embedding**2, axis=0)
    sampled = centred[exact.rows] + mean
    missed = exact.times(embedding) - sampled @ (centred.T @ embedding)
    residuals = rms(missed - missed.mean(axis=0))[values > 0] / values[values > 0]
    # Residuals do not show a component that was missed altogether. It would hold at least
    # the variance that the features miss at one row.
    diagonal = exact.diagonal()
    lost = count * np.mean(diagonal - np.sum(sampled**2, axis=1))
    total = max(values.sum(), _NEGLIGIBLE * len(centred) * np.abs(diagonal).max())
    if total == 0:
        return 0.0
    return max(math.sqrt(len(centred) * np.sum(residuals**2) / total), lost / total)
