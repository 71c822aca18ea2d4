"""scikit-learn's `KernelPCA`, for any number of rows."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn import decomposition
from sklearn.exceptions import NotFittedError

from .base import ApproximatingEstimator
from .data import read_data, require_meaning_kept
from .kernel_ridge import KernelRidge
from .nystroem import Nystroem

# scikit-learn's limit, in float64, on an eigenvalue's share of the largest.
_NEGLIGIBLE = 1e-12


class _Projection(NamedTuple):
    features: Nystroem
    mean: np.ndarray
    axes: np.ndarray
    inverse: KernelRidge | None = None


class KernelPCA(ApproximatingEstimator, decomposition.KernelPCA):
    """Kernel PCA, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own. On more it is PCA of `Nystroem` features,
    in O(n·rank²) time, and its inverse transform is this package's `KernelRidge`.
    `max_iter` is then refused.

    **Arguments:**

    - `n_components`, `gamma`, `degree`, `coef0`, `kernel_params`: as in scikit-learn.
    - `alpha`, `fit_inverse_transform`, `remove_zero_eig`, `copy_X`, `n_jobs`: likewise.
    - `eigen_solver`, `tol`, `max_iter`, `iterated_power`, `random_state`: likewise.
    - `kernel`: as in scikit-learn, or one of the library's.
    - `rank`: the number of features; n or more is exact. By default it is exact on up to
        4000 rows, and above has 500, or twice `n_components` if that is more.

    ```python
    from jaxspsd.sklearn import KernelPCA

    assert KernelPCA(3, kernel="rbf").fit_transform(x).shape == (200, 3)
    ```
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: Any = "auto",
        remove_zero_eig: bool = False,
        random_state: Any = None,
        copy_X: bool = True,
        n_jobs: int | None = None,
        rank: int | None = None,
    ):
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.alpha = alpha
        self.fit_inverse_transform = fit_inverse_transform
        self.eigen_solver = eigen_solver
        self.tol = tol
        self.max_iter = max_iter
        self.iterated_power = iterated_power
        self.remove_zero_eig = remove_zero_eig
        self.random_state = random_state
        self.copy_X = copy_X
        self.n_jobs = n_jobs
        self.rank = rank

    def fit(self, X: Any, y: Any = None) -> Self:
        if self._begin_fit(X):
            return super().fit(X, y)
        self._refuse_changed("max_iter", why="in an approximate fit")
        X = read_data(self, X, reset=True)
        if self.fit_inverse_transform and (
            self.kernel == "precomputed" or scipy.sparse.issparse(X)
        ):
            raise ValueError("`fit_inverse_transform` needs dense points as `X`.")
        features = self._nystroem(X.shape[0], self.n_components or 0)
        rows = features.fit_transform(X.astype(float, copy=False))
        is_dense = self.eigen_solver in ("auto", "dense")
        pca = decomposition.PCA(
            self.n_components and min(self.n_components, rows.shape[1]),
            svd_solver="covariance_eigh" if is_dense else self.eigen_solver,
            tol=self.tol,
            iterated_power=self.iterated_power,
            random_state=self.random_state,
        )
        # Centring first keeps the digits of a covariance matrix.
        rows -= (mean := rows.mean(axis=0))
        values = pca.fit(rows).singular_values_ ** 2
        axes = np.asarray(pca.components_).T
        is_live = values > _NEGLIGIBLE * values[0]
        values, axes = values * is_live, axes * is_live
        if self.remove_zero_eig or self.n_components is None:
            values, axes = values[is_live], axes[:, is_live]
        embedding = rows @ axes
        signs = np.where(embedding.max(axis=0) + embedding.min(axis=0) < 0, -1, 1)
        embedding, inverse = embedding * signs, None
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
            self.dual_coef_ = inverse.fit(embedding, X).dual_coef_
            self.X_transformed_fit_ = embedding
        self._approximation = _Projection(features, mean, axes * signs, inverse)
        return self

    def fit_transform(self, X: Any, y: Any = None, **params: Any) -> np.ndarray:
        self.fit(X, **params)
        return self.eigenvectors_ * np.sqrt(self.eigenvalues_)

    def transform(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            require_meaning_kept(self, X, reset=False)
            return super().transform(X)
        features, mean, axes, _ = self._approximation
        X = read_data(self, X, reset=False)
        rows = features.transform(X.astype(float, copy=False))
        return ((rows - mean) @ axes).astype(X.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        if self._approximation is None:
            return super().inverse_transform(X)
        if self._approximation.inverse is None:
            raise NotFittedError("`fit_inverse_transform` was not set for the fit.")
        return self._approximation.inverse.predict(np.asarray(X))
