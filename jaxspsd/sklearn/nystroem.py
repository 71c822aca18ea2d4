"""scikit-learn's `Nystroem`, with better columns."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from ..core.blas import serial_blas
from ..core.buckets import bucket_of
from ..inputs.arguments import as_choice, as_count
from ..linalg.cholesky import PIVOT_FLOOR
from ..models.nystrom import nystrom
from ..samplers.adaptive import uniform_adaptive2
from ..samplers.cholesky.samplers import (
    first_screened,
    pivoted_cholesky,
    rpcholesky,
    screened_cholesky,
)
from .data import key_from, read_data
from .kernels import AbstractEvaluator, InPython, Precomputed, evaluator_for
from .parameters import KernelEstimator, estimator
from .precision import float64

_SAMPLERS = {
    sampler.__name__: sampler
    for sampler in (screened_cholesky, rpcholesky, pivoted_cholesky, uniform_adaptive2)
}
# Candidate rows for each component, where the sampler cannot be given them all.
_POOL = 4
# Up to this many components, BLAS gains less by its threads than they cost the sampler.
_SMALL = 512
_FEW_ROWS = 4096
# scikit-learn's floor on the singular values of the components' Gram matrix.
_FLOOR = 1e-12


@estimator
class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, KernelEstimator):
    """A kernel's feature map from some training rows, in place of scikit-learn's.

    Prefer it in a `Pipeline` or a grid search, and `approximate` inside JAX code. The
    fitted attributes are scikit-learn's. It computes in float64, whatever JAX's
    configuration, and float32 input gives float32 output. An indefinite kernel gives a
    warning, and then scikit-learn's result.

    For c components, `fit` and `transform` take O(n·c²) time. The sampler compiles
    once for each range of sizes, and on large data for each c. The library's kernels run
    in JAX, as do `"rbf"`, `"laplacian"`, `"linear"` and `"poly"` on dense data.
    scikit-learn evaluates any other, and the sampler then chooses among 4c random rows.

    **Arguments:**

    - `kernel`: the name of one of scikit-learn's, `"precomputed"`, one of the library's,
        or a callable on two points. The parameters of the library's, and of any Equinox
        module, can be set and searched as `kernel__lengthscale` and so on.
    - `gamma`, `coef0`, `degree`: for a named kernel, as in scikit-learn.
    - `kernel_params`: further parameters of the kernel, or keywords for a callable.
    - `n_components`: the number of rows to choose, and so of features.
    - `random_state`: a seed or a NumPy `RandomState`.
    - `n_jobs`: the number of threads, for a kernel that does not run in JAX.
    - `sampler`: one of the library's samplers, or the name of a Cholesky one or of
        `uniform_adaptive2`. `"uniform"` draws scikit-learn's own rows.

    ```python
    import numpy as np

    import jaxspsd as sp
    from jaxspsd.sklearn import Nystroem

    x = np.random.default_rng(0).normal(size=(200, 3))
    model = Nystroem(sp.Matern(1.5), n_components=20, random_state=0)
    features = model.set_params(kernel__lengthscale=2.0).fit_transform(x)
    assert features.shape == (200, 20)
    ```
    """

    # What rounding to float32 took off `normalization_`. Its entries are large and
    # cancel, so features from the rounded matrix alone would lose most of their digits.
    _remainder = 0.0

    kernel: str | Callable[..., Any] = "rbf"
    _: KW_ONLY
    gamma: float | None = None
    coef0: float | None = None
    degree: float | None = None
    kernel_params: dict[str, Any] | None = None
    n_components: int = 100
    random_state: Any = None
    n_jobs: int | None = None
    sampler: str | Callable[..., Any] = "screened_cholesky"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        assert tags.transformer_tags is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the rows, and find their Gram matrix's inverse square root.

        **Arguments:**

        - `X`: the training points, or their square matrix if it is precomputed.
        - `y`: ignored.

        **Returns:** the estimator.

        ```python
        from jaxspsd.sklearn import Nystroem

        model = Nystroem(gamma=5.0, n_components=20, sampler="uniform").fit(x)
        assert model.components_.shape == (20, 2)
        ```
        """
        X = read_data(self, X, reset=True)
        self._fit(X, evaluator_for(self, X))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The features `kernel(X, components_) @ normalization_.T`.

        **Arguments:**

        - `X`: new points, or their block against the training ones if it is precomputed.

        **Returns:** a NumPy array with a row for each point.

        ```python
        from jaxspsd.sklearn import Nystroem

        model = Nystroem(gamma=5.0, n_components=20, sampler="uniform")
        assert model.fit(x).transform(x_new).shape == (5, 20)
        ```
        """
        check_is_fitted(self, "components_")
        X = read_data(self, X, reset=False)
        return self._features(X, evaluator_for(self, X, self.components_))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> np.ndarray:
        """`fit` and then `transform`, with no entry of a callable evaluated twice."""
        # A subclass may have a `fit` or a `transform` of its own.
        if fit_params or type(self) is not Nystroem:
            return super().fit_transform(X, y, **fit_params)
        X = read_data(self, X, reset=True)
        kernel = evaluator_for(self, X)
        known = self._fit(X, kernel)
        if not isinstance(kernel, InPython):
            return self._features(X, kernel)
        features = np.empty((X.shape[0], self._n_features_out), X.dtype)
        entries = known.among(known.rows, self.component_indices_)
        features[known.rows] = entries @ self._weights()
        others = np.setdiff1d(np.arange(X.shape[0]), known.rows)
        if len(others):
            features[others] = self._features(X[others], kernel)
        return features

    def _fit(self, X: Any, kernel: AbstractEvaluator) -> "_Block":
        """Set the fitted attributes, and return the entries that were evaluated."""
        n, count = X.shape[0], as_count(self.n_components, "n_components")
        if isinstance(kernel, Precomputed) and X.shape[1] != n:
            raise ValueError(
                f"A precomputed `X` must be square, but has shape {X.shape}."
            )
        if count > n:
            warnings.warn(
                f"`n_components` is {count}, but there are only {n} samples. All of "
                "them are used.",
                stacklevel=3,
            )
            count = n
        sampler, random = self._sampler(), check_random_state(self.random_state)
        order, known = random.permutation(n), None

        def block_with(rows: np.ndarray) -> _Block:
            if known is not None and np.isin(rows, known.rows).all():
                return known
            return _Block(rows, kernel.gram(X, rows))

        threads = serial_blas() if count <= _SMALL else contextlib.nullcontext()
        with float64(), threads:
            try:
                if sampler is None:
                    indices = order[:count]
                elif (K := kernel.whole(X)) is not None:
                    indices = _sample(sampler, K, np.arange(n), count, random)
                else:
                    known = block_with(order[: _POOL * count])
                    indices = _sample(sampler, known.entries, known.rows, count, random)
                known = block_with(indices)
                root = _inverse_root(known.among(indices, indices))
            except ValueError as error:
                if "positive semi-definite" not in str(error):
                    raise
                warnings.warn(
                    "`kernel` is not positive semi-definite on `X`, so no features can "
                    "reproduce it. As in scikit-learn, the rows are drawn uniformly and "
                    "negative eigenvalues count as positive.",
                    stacklevel=3,
                )
                indices = order[:count]
                known = block_with(indices)
                root = _floored_inverse_root(known.among(indices, indices))

        self.normalization_ = root.astype(X.dtype)
        self._remainder = 0.0 if X.dtype == root.dtype else root - self.normalization_
        self.components_, self.component_indices_ = X[indices], indices
        self._n_features_out = count
        return known

    def _sampler(self) -> Callable[..., Any] | None:
        """The sampler, or `None` for scikit-learn's own draw."""
        if callable(self.sampler):
            return self.sampler
        return _SAMPLERS.get(
            as_choice(self.sampler, "sampler", (*_SAMPLERS, "uniform"))
        )

    def _weights(self) -> np.ndarray:
        return (self.normalization_.astype(np.float64) + self._remainder).T

    def _features(self, X: Any, kernel: AbstractEvaluator) -> np.ndarray:
        stored = isinstance(kernel, Precomputed)
        components = self.component_indices_ if stored else self.components_
        with float64():
            features = kernel.cross_times(X, components, self._weights())
        return np.asarray(features, X.dtype)


class _Block(NamedTuple):
    """The kernel among some rows of the training data."""

    rows: np.ndarray
    entries: np.ndarray

    def among(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        order = np.argsort(self.rows)
        i, j = (order[np.searchsorted(self.rows[order], r)] for r in (rows, columns))
        return self.entries[np.ix_(i, j)]


def _sample(
    sampler: Callable[..., Any],
    K: Any,
    rows: np.ndarray,
    count: int,
    random: np.random.RandomState,
) -> np.ndarray:
    """`count` of the `rows`, on which `K` is the kernel matrix."""
    key, most = key_from(random), min(_SMALL, bucket_of(len(rows))[0])
    # On few rows compiling takes longest, so a search over `n_components` does it once.
    if sampler is screened_cholesky and count <= most and len(rows) <= _FEW_ROWS:
        return rows[np.asarray(first_screened(K, most, count, key))[:count]]
    chosen = sampler(K, count, key=key)
    if not isinstance(chosen, jax.Array | np.ndarray):
        raise TypeError(
            f"`sampler` must return indices, not a {type(chosen).__name__}."
        )
    if chosen.shape != (count,):
        raise ValueError(
            f"`sampler` must return {count} indices, but returned shape {chosen.shape}."
        )
    return rows[np.asarray(chosen)]


def _inverse_root(W: np.ndarray) -> np.ndarray:
    """A symmetric R for which C·R·Rᵀ·Cᵀ is C·W⁺·Cᵀ. Directions at round-off are dropped."""
    inverse = _inverse_factor(W)
    if inverse is None:
        # The library says what is wrong with W, unless it is only round-off.
        inverse = np.asarray(nystrom(W, np.arange(len(W))).features(np.eye(len(W))))
    # Any root gives the same kernel. scikit-learn's is the symmetric one.
    vectors, values, _ = np.linalg.svd(inverse)
    return (vectors * values) @ vectors.T


def _inverse_factor(W: np.ndarray) -> np.ndarray | None:
    """`nystrom`'s L⁻ᵀ by LAPACK, with no compiling; `None` if W is not plainly PSD."""
    round_off = PIVOT_FLOOR * np.finfo(W.dtype).eps * W.diagonal().max()
    if not (np.isfinite(W).all() and round_off > 0):
        return None
    routines: Any = scipy.linalg.get_lapack_funcs(("pstrf", "trtri"), [W])
    pivoted, inverted = routines
    lower, order, rank, _ = pivoted(W, tol=round_off, lower=True)
    lower, order = np.tril(lower)[:, :rank], order - 1
    if np.abs(W[np.ix_(order, order)] - lower @ lower.T).max() > len(W) * round_off:
        return None
    inverse = np.zeros_like(W)
    inverse[order[:rank], :rank] = inverted(lower[:rank], lower=True)[0].T
    return inverse


def _floored_inverse_root(W: np.ndarray) -> np.ndarray:
    """scikit-learn's normalisation, which takes an indefinite W."""
    values, vectors = np.linalg.eigh(W)
    scales = np.copysign(np.maximum(np.abs(values), _FLOOR) ** -0.5, values)
    return (vectors * scales) @ vectors.T
