"""scikit-learn's `Nystroem`, with better columns. It needs the `sklearn` extra."""

import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .core.arguments import as_choice, as_count
from .kernels.base import Kernel
from .kernels.dot_product import Linear, Polynomial
from .kernels.stationary import RBF, Laplacian
from .matrices.kernel_matrix import KernelMatrix
from .models.nystrom import nystrom
from .samplers.adaptive import uniform_adaptive2
from .samplers.cholesky import pivoted_cholesky, rpcholesky, screened_cholesky

__all__ = ["Nystroem"]

_SAMPLERS = {
    sampler.__name__: sampler
    for sampler in (screened_cholesky, rpcholesky, pivoted_cholesky, uniform_adaptive2)
}
_POOL = 4


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A kernel's feature map from some training rows, in place of scikit-learn's.

    The parameters and fitted attributes are scikit-learn's. It computes in float64,
    whatever JAX's configuration, and float32 input gives float32 output. An indefinite
    kernel is refused.

    `sampler` is one of the library's samplers, or the name of a Cholesky one or of
    `uniform_adaptive2`; `"uniform"` draws scikit-learn's own rows. The kernels `"rbf"`,
    `"laplacian"`, `"linear"`, `"poly"` and the library's own run in JAX on dense data.
    scikit-learn evaluates any other, and the sampler then chooses among
    `4 * n_components` random rows.
    """

    def __init__(
        self,
        kernel: str | Callable[..., Any] = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        sampler: str | Callable[..., Any] = "screened_cholesky",
    ):
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.sampler = sampler

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        assert tags.transformer_tags is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> "Nystroem":
        """Choose the rows, and find their Gram matrix's inverse square root."""
        X = self._validated(X, reset=True)
        count = as_count(self.n_components, "n_components")
        if count > X.shape[0]:
            warnings.warn(
                f"`n_components` is {count}, but there are only {X.shape[0]} samples. All "
                "of them are used.",
                stacklevel=2,
            )
            count = X.shape[0]
        with jax.enable_x64(True):
            indices = self._choose(X, count)
            W = self._gram(X, indices)
            inverse = np.asarray(nystrom(W, np.arange(count)).features(np.eye(count)))
        # Any root gives the same kernel. scikit-learn's is the symmetric one.
        vectors, values, _ = np.linalg.svd(inverse)
        self.normalization_ = (vectors * values) @ vectors.T
        self.components_, self.component_indices_ = X[indices], indices
        self._n_features_out = count
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`kernel(X, components_) @ normalization_.T`."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        if self.kernel == "precomputed":
            features = X[:, self.component_indices_] @ self.normalization_.T
        elif (kernel := self._in_jax(X)) and isinstance(self.components_, np.ndarray):
            with jax.enable_x64(True):
                K = KernelMatrix(kernel(), self.components_.astype(np.float64))
                features = K.cross(X.astype(np.float64)) @ self.normalization_.T
        else:
            features = self._pairwise(X, self.components_) @ self.normalization_.T
        return np.array(features, X.dtype)

    def _validated(self, X: Any, reset: bool) -> Any:
        dtypes = [np.float64, np.float32]
        return validate_data(self, X, accept_sparse="csr", dtype=dtypes, reset=reset)

    def _parameters(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("gamma", "coef0", "degree")}
        given = {name: value for name, value in given.items() if value is not None}
        if callable(self.kernel) or self.kernel == "precomputed":
            if given:
                raise ValueError(
                    f"`{next(iter(given))}` has no meaning for a callable or precomputed "
                    "`kernel`. Use `kernel_params`."
                )
            return dict(self.kernel_params or {})
        as_choice(self.kernel, "kernel", (*KERNEL_PARAMS, "precomputed"))
        merged = dict(self.kernel_params or {}) | given
        gamma = merged.get("gamma")
        if gamma is not None and not (
            isinstance(gamma, numbers.Real) and float(gamma) >= 0
        ):
            raise ValueError(
                f"`gamma` must be a non-negative number, but got {gamma!r}."
            )
        known = KERNEL_PARAMS[self.kernel]
        return {k: v for k, v in merged.items() if k in known and v is not None}

    def _in_jax(self, X: Any) -> Callable[[], Kernel] | None:
        """What builds the library's own kernel, if there is one for this case."""
        parameters, name = self._parameters(), self.kernel
        gamma = parameters.get("gamma", 1 / X.shape[1])
        degree, offset = parameters.get("degree", 3), parameters.get("coef0", 1.0)
        if isinstance(name, Kernel):
            return lambda: name
        if scipy.sparse.issparse(X) or gamma == 0:
            return None
        if name in ("poly", "polynomial") and degree == int(degree) and offset >= 0:
            return functools.partial(Polynomial, int(degree), gamma, offset)
        builders = {
            "rbf": functools.partial(RBF, (2 * gamma) ** -0.5),
            "laplacian": functools.partial(Laplacian, 1 / gamma),
            "linear": Linear,
        }
        return builders.get(name) if isinstance(name, str) else None

    def _pairwise(self, X: Any, Y: Any) -> np.ndarray:
        metric: Any = self.kernel
        X, Y = X.astype(np.float64), Y.astype(np.float64)
        return pairwise_kernels(X, Y, metric, n_jobs=self.n_jobs, **self._parameters())

    def _gram(self, X: Any, rows: np.ndarray) -> Any:
        if self.kernel == "precomputed":
            block = X[rows][:, rows].astype(np.float64)
            return block.toarray() if scipy.sparse.issparse(block) else block
        if kernel := self._in_jax(X):
            return KernelMatrix(kernel(), X[rows].astype(np.float64)).to_dense()
        return self._pairwise(X[rows], X[rows])

    def _choose(self, X: Any, count: int) -> np.ndarray:
        random = check_random_state(self.random_state)
        n, sampler = X.shape[0], self.sampler
        kernel, rows = self._in_jax(X), random.permutation(n)
        if self.kernel == "precomputed" and X.shape[1] != n:
            raise ValueError(
                f"A precomputed `X` must be square, but has shape {X.shape}."
            )
        if not callable(sampler):
            if as_choice(sampler, "sampler", (*_SAMPLERS, "uniform")) == "uniform":
                return rows[:count]
            sampler = _SAMPLERS[sampler]
        if kernel:
            K, rows = KernelMatrix(kernel(), X), np.arange(n)
        else:
            rows = (
                np.arange(n) if self.kernel == "precomputed" else rows[: _POOL * count]
            )
            K = self._gram(X, rows)
        chosen = sampler(K, count, key=jax.random.key(random.randint(2**31 - 1)))
        if not isinstance(chosen, jax.Array | np.ndarray):
            raise TypeError(
                f"`sampler` must return indices, not a {type(chosen).__name__}."
            )
        return rows[np.asarray(chosen)]
