"""From an estimator's `kernel`, `gamma` and the like to entries of its kernel matrix.

Each way to evaluate a kernel is a class with the same methods, which take dense or CSR
points and give float64.
"""

import abc
import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils import gen_batches
from sklearn.utils.parallel import Parallel, delayed

from ..inputs.arguments import as_choice
from ..kernels.base import AbstractKernel
from ..kernels.dot_product import Linear, Polynomial
from ..kernels.stationary import RBF, Laplacian
from ..matrices.kernel_matrix import KernelMatrix
from .parameters import apply_kernel_params
from .precision import float64, released_from_device

# The most entries of sparse points to make dense at once: 64 MB in float64.
_DENSE_ENTRIES = 2**23
# Rows in one thread's task, when the kernel is called a pair at a time.
_TASK_ROWS = 32
# Entries that NumPy computes in less time than a program for them takes to compile.
_SMALL_BLOCK = 2**24
# In length scales: the distance from their centre up to which points need no subtraction.
_SAFE_RADIUS = 30


class AbstractEvaluator(abc.ABC):
    """A kernel with its parameters bound."""

    @abc.abstractmethod
    def gram(self, X: Any, rows: np.ndarray) -> np.ndarray:
        """The kernel among some `rows` of the training data."""

    @abc.abstractmethod
    def cross_times(self, X: Any, Y: Any, weights: np.ndarray) -> np.ndarray:
        """`kernel(X, Y) @ weights`."""

    def whole(self, X: Any) -> Any | None:
        """The matrix on all of `X`, for a sampler, or `None` if it costs too much."""
        return None


@dataclasses.dataclass
class InJax(AbstractEvaluator):
    """One of the library's kernels."""

    kernel: AbstractKernel

    def whole(self, X: Any) -> KernelMatrix | None:
        return KernelMatrix(self.kernel, _dense(X)) if len(_chunks(X)) == 1 else None

    def gram(self, X: Any, rows: np.ndarray) -> np.ndarray:
        X = X[rows]
        chunks = _chunks(X)
        if len(chunks) == 1:
            return np.asarray(self._matrix(X).to_dense())
        result = np.empty((len(rows), len(rows)))
        for place, a in enumerate(chunks):
            K = self._matrix(X[a])
            for b in chunks[place:]:
                result[b, a] = K.cross(_dense64(X[b])).to_dense()
                result[a, b] = result[b, a].T
        return result

    def cross_times(self, X: Any, Y: Any, weights: np.ndarray) -> np.ndarray:
        result = np.zeros((X.shape[0], weights.shape[1]))
        for b in _chunks(Y):
            K = self._matrix(Y[b])
            for a in _chunks(X):
                result[a] += np.asarray(K.cross(_dense64(X[a])) @ weights[b])
        return result

    def _matrix(self, X: Any) -> KernelMatrix:
        return KernelMatrix(self.kernel, _dense64(X))


@dataclasses.dataclass
class ByName(AbstractEvaluator):
    """One of scikit-learn's kernels, which it evaluates a block at a time."""

    name: str
    parameters: dict[str, Any]
    n_jobs: int | None
    in_jax: InJax | None
    """The library's equal, if it has one and the points are dense. It takes over for a
    sampler, for a block that is worth compiling for, and where it keeps more digits."""

    def whole(self, X: Any) -> KernelMatrix | None:
        return None if self.in_jax is None else self.in_jax.whole(X)

    def gram(self, X: Any, rows: np.ndarray) -> np.ndarray:
        if self.in_jax and self._needs_jax(X[rows], X[rows]):
            return self.in_jax.gram(X, rows)
        return self._block(X[rows], X[rows])

    def cross_times(self, X: Any, Y: Any, weights: np.ndarray) -> np.ndarray:
        if self.in_jax and self._needs_jax(X, Y):
            return self.in_jax.cross_times(X, Y, weights)
        return self._block(X, Y) @ weights

    def _needs_jax(self, X: np.ndarray, Y: np.ndarray) -> bool:
        if len(X) * len(Y) > _SMALL_BLOCK:
            return True
        # scikit-learn's squared distances err by eps times the points' squared norms.
        squared = np.sum((Y - Y.mean(axis=0, dtype=np.float64)) ** 2, axis=1).max()
        gamma = self.parameters.get("gamma", 1 / Y.shape[1])
        return self.name == "rbf" and 2 * gamma * squared >= _SAFE_RADIUS**2

    def _block(self, X: Any, Y: Any) -> np.ndarray:
        X, Y = X.astype(np.float64), Y.astype(np.float64)
        if self.in_jax and self.name == "rbf":
            X, Y = X - Y.mean(axis=0), Y - Y.mean(axis=0)
        return pairwise_kernels(X, Y, self.name, n_jobs=self.n_jobs, **self.parameters)


@dataclasses.dataclass
class InPython(AbstractEvaluator):
    """Any other callable. Each entry costs a call, so none is evaluated twice."""

    function: Any
    keywords: dict[str, Any]
    n_jobs: int | None

    def gram(self, X: Any, rows: np.ndarray) -> np.ndarray:
        X, count = X[rows], len(rows)
        result = np.empty((count, count))
        strips = self._blocks((X[i : i + 1], X[i:]) for i in range(count))
        for i, strip in enumerate(strips):
            result[i, i:] = result[i:, i] = strip[0]
        return result

    def cross_times(self, X: Any, Y: Any, weights: np.ndarray) -> np.ndarray:
        tasks = ((X[part], Y) for part in gen_batches(X.shape[0], _TASK_ROWS))
        return np.vstack([block @ weights for block in self._blocks(tasks)])

    def _blocks(self, tasks: Iterable[tuple[Any, Any]]) -> Iterable[Any]:
        threads = Parallel(self.n_jobs, backend="threading", return_as="generator")
        return threads(delayed(self._block)(X, Y) for X, Y in tasks)

    def _block(self, X: Any, Y: Any) -> np.ndarray:
        X, Y = X.astype(np.float64), Y.astype(np.float64)
        # The callable may use JAX, whose precision is set for each thread.
        with float64():
            return pairwise_kernels(X, Y, self.function, **self.keywords)


class Precomputed(AbstractEvaluator):
    """`X` holds the kernel's entries. `Y` is the indices of the columns to read."""

    def whole(self, X: Any) -> np.ndarray:
        return _dense64(X)

    def gram(self, X: Any, rows: np.ndarray) -> np.ndarray:
        return _dense64(X[rows][:, rows])

    def cross_times(self, X: Any, Y: Any, weights: np.ndarray) -> np.ndarray:
        return X[:, Y] @ weights


def evaluator_for(estimator: Any, *data: Any) -> AbstractEvaluator:
    """The estimator's kernel, checked, in the fastest form that takes all the `data`."""
    kernel, n_jobs = estimator.kernel, estimator.n_jobs
    parameters = estimator.kernel_params or {}
    if not isinstance(parameters, Mapping):
        raise TypeError(f"`kernel_params` must be a dict, but got {parameters!r}.")
    if not isinstance(n_jobs, int | np.integer | None):
        raise TypeError(f"`n_jobs` must be an integer or `None`, but got {n_jobs!r}.")
    n_jobs = None if n_jobs is None else int(n_jobs)
    if isinstance(kernel, type):
        raise TypeError(f"`kernel` must be an instance, but got the class {kernel!r}.")
    given = {name: getattr(estimator, name) for name in ("gamma", "coef0", "degree")}
    given = {name: value for name, value in given.items() if value is not None}

    if not callable(kernel):
        as_choice(kernel, "kernel", (*KERNEL_PARAMS, "precomputed"))
        if kernel != "precomputed":
            return _named(kernel, {**parameters, **given}, n_jobs, data)
    if given:
        # The first sentence is scikit-learn's, which programs may match.
        raise ValueError(
            f"Don't pass gamma, coef0 or degree to {type(estimator).__name__} with a "
            f"callable or precomputed `kernel`: `{next(iter(given))}` has no meaning "
            "for it. Use `kernel_params`."
        )
    if not callable(kernel):
        return Precomputed()
    kernel, keywords = apply_kernel_params(kernel, parameters)
    if isinstance(kernel, eqx.Module):
        kernel = released_from_device(kernel)
    if isinstance(kernel, AbstractKernel) and not keywords:
        return InJax(kernel)
    return InPython(kernel, keywords, n_jobs)


def _named(
    name: str, given: dict[str, Any], n_jobs: int | None, data: tuple[Any, ...]
) -> AbstractEvaluator:
    gamma = given.get("gamma")
    if gamma is not None and not (
        isinstance(gamma, numbers.Real) and float(gamma) >= 0
    ):
        raise ValueError(f"`gamma` must be a non-negative number, but got {gamma!r}.")
    # As in scikit-learn, a named kernel ignores the parameters of the others.
    used = {
        k: v for k, v in given.items() if k in KERNEL_PARAMS[name] and v is not None
    }
    for parameter, value in used.items():
        array = np.asarray(value)
        if array.ndim or array.dtype.kind not in "biuf" or not np.isfinite(array):
            raise ValueError(
                f"`{parameter}` must be a finite number, but got {value!r}."
            )
    # scikit-learn's kernels work on sparse points without making them dense.
    if any(map(scipy.sparse.issparse, data)):
        return ByName(name, used, n_jobs, None)
    with float64():
        kernel = _library_kernel(name, **{"gamma": 1 / data[0].shape[1], **used})
    return ByName(name, used, n_jobs, None if kernel is None else InJax(kernel))


def _library_kernel(
    name: str, gamma: float, degree: float = 3, coef0: float = 1.0
) -> AbstractKernel | None:
    """The library's equal of one of scikit-learn's kernels, if it has one."""
    if gamma == 0:
        return None
    # pyright takes these two for plain dataclasses, and misses their inherited __init__.
    if name == "rbf":
        return RBF((2 * gamma) ** -0.5)  # pyright: ignore[reportCallIssue]
    if name == "laplacian":
        return Laplacian(1 / gamma)  # pyright: ignore[reportCallIssue]
    if name == "linear":
        return Linear()
    if name in ("poly", "polynomial") and degree == int(degree) and coef0 >= 0:
        return Polynomial(int(degree), gamma, coef0)
    return None


def _chunks(X: Any) -> list[slice]:
    """Runs of rows, each small enough to make dense. A dense `X` is one run."""
    n, width = X.shape
    size = max(_DENSE_ENTRIES // width, 1) if scipy.sparse.issparse(X) else n
    return list(gen_batches(n, size))


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if scipy.sparse.issparse(X) else X


def _dense64(X: Any) -> np.ndarray:
    return _dense(X.astype(np.float64))
