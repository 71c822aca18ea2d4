"""scikit-learn's `SpectralClustering`, for any number of rows."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn import cluster
from sklearn.cluster._spectral import cluster_qr, discretize

from ..approximations.refined_spectrum import start_width
from ..gp.learning.job import affordable_passes
from .accuracy import ExactRows, warn_if_inexact
from .base import ApproximatingEstimator
from .data import key_from, read_data
from .parameters import estimator
from .precision import float64
from .spectra import exact_embedding, refinable_matrix

# A degree is at least this share of the median one.
_LEAST_DEGREE = 1e-3
# The residual at which refinement stops. The gaps between these eigenvalues are often tiny.
_AIM = 1e-6


@estimator
class SpectralClustering(ApproximatingEstimator, cluster.SpectralClustering):
    """Spectral clustering, in place of scikit-learn's.

    On up to 4000 rows, and for an affinity that is precomputed or from nearest neighbours,
    it is scikit-learn's own. Otherwise it finds the same embedding within the span of the
    kernel's features, refines it by passes over the kernel's matrix, and warns if it stays
    far from scikit-learn's. It then chooses its own solver, and `affinity_matrix_` is a
    SciPy `LinearOperator`, of the features.

    **Arguments:**

    - `n_clusters`, `n_components`, `random_state`, `n_init`, `verbose`: as in scikit-learn.
    - `gamma`, `degree`, `coef0`, `kernel_params`, `n_neighbors`, `n_jobs`: likewise.
    - `eigen_solver`, `eigen_tol`, `assign_labels`: likewise.
    - `affinity`: as in scikit-learn, or one of the library's kernels.
    - `rank`: the number of features; n or more is exact. By default it is exact on up to
        4000 rows, and above has 500, or twice the components if that is more, or a
        kernel's exact ones.

    ```python
    from jaxspsd.sklearn import SpectralClustering

    assert SpectralClustering(3, random_state=0).fit_predict(x).max() == 2
    ```
    """

    _kernel_name = "affinity"

    n_clusters: int = 8
    _: KW_ONLY
    eigen_solver: str | None = None
    n_components: int | None = None
    random_state: Any = None
    n_init: int = 10
    gamma: float = 1.0
    affinity: Any = "rbf"
    n_neighbors: int = 10
    eigen_tol: Any = "auto"
    assign_labels: str = "kmeans"
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None
    n_jobs: int | None = None
    verbose: Any = False
    rank: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        if self._begin_fit(X):
            return super().fit(X, y)
        if str(self.affinity).endswith(("precomputed", "nearest_neighbors")):
            self._refuse_changed("rank", why=f"with `affinity` = {self.affinity!r}")
            return super().fit(X, y)
        X = read_data(self, X, reset=True, ensure_min_samples=2)
        X = X.astype(float, copy=False)
        count = self.n_components or self.n_clusters
        rows = self._features(X, count, takes_sparse=False)[1]
        rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
        self.affinity_matrix_ = aslinearoperator(rows) @ aslinearoperator(rows.T)
        is_exact, features = self._is_exact_on(n := len(rows)), self._nystroem(X)
        with float64():
            K = None if is_exact else refinable_matrix(features, X)
        if K is not None:
            embedding, error = _refined(K, rows, count, self.random_state)
        else:
            values, embedding = _eigenpairs(rows, count)
            error = 0 if is_exact else _error(ExactRows(features, X), values, embedding)
            error = error if is_exact or len(values) == count else 1
        self.labels_ = self._labels(embedding)
        warn_if_inexact(error, "embedding", n)
        return self

    def _labels(self, embedding: np.ndarray) -> np.ndarray:
        if self.assign_labels == "cluster_qr":
            return cluster_qr(embedding)
        if self.assign_labels == "discretize":
            return discretize(embedding, random_state=self.random_state)
        options = {
            name: getattr(self, name) for name in ("random_state", "n_init", "verbose")
        }
        return cluster.KMeans(self.n_clusters, **options).fit_predict(embedding)


def _eigenpairs(features: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading λ and v of Av = λDv, for A = ΦΦᵀ less its diagonal, with row sums D."""
    loops = np.einsum("ij,ij->i", features, features)
    degrees = features @ features.sum(axis=0) - loops
    if not (typical := np.median(degrees)) > 0:
        raise ValueError(
            "Most rows have no `affinity` with any other that the features can see. "
            "Lower `gamma`, scale the columns, or raise `rank`."
        )
    # An approximation's row sums can be too small, or negative.
    floor = min(_LEAST_DEGREE * typical, loops.max())
    scales = np.maximum(degrees, floor)[:, None] ** -0.5
    scaled = features * scales
    values, axes = scipy.linalg.eigh(scaled.T @ scaled)
    is_live = values > len(values) * np.finfo(float).eps * values[-1]
    basis = scaled @ (axes[:, is_live] / np.sqrt(values[is_live]))
    core = np.diag(values[is_live]) - basis.T @ (loops[:, None] * scales**2 * basis)
    values, vectors = scipy.linalg.eigh(core)
    return values[::-1][:count], scales * (basis @ vectors[:, ::-1][:, :count])


def _refined(
    K: Any, features: np.ndarray, count: int, random_state: Any
) -> tuple[np.ndarray, float]:
    """The embedding, and its relative error."""
    n, start = len(features), _eigenpairs(features, start_width(count))[1]
    start = np.pad(start, ((0, 0), (0, start_width(count) - start.shape[1])))
    with float64():
        # One more eigenvalue shows the gap, which turns a residual into an error.
        settings = min(count + 1, n), _AIM, affordable_passes(n), key_from(random_state)
        values, vectors, report = jax.device_get(exact_embedding(K, start, *settings))
    gap = values[min(count, n) - 1] - values[-1]
    error = 0 if report.converged else report.error / max(gap, report.error)
    return vectors[:, :count], float(error)


def _error(exact: ExactRows, values: np.ndarray, vectors: np.ndarray) -> float:
    """The relative residual of D⁻¹Av = λv, with the exact A and D."""
    columns = np.column_stack([np.ones(len(vectors)), vectors])
    sums = exact.times(columns) - exact.diagonal()[:, None] * columns[exact.rows]
    degrees, expected = sums[:, :1], values * vectors[exact.rows]
    # A row with no neighbours has no equation.
    found = np.divide(sums[:, 1:], degrees, expected.copy(), where=degrees != 0)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
