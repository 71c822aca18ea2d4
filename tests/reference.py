"""Dense formulas in NumPy float64, and the small inputs that the tests share."""

import contextlib
import itertools

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import chisquare

import jaxspsd as sp

# One set of shapes for most tests, so that they share compiled programs.
N, DIMENSION, COUNT, BLOCK = 61, 5, 12, 25
LENGTHSCALE = 1.5
# Not int64: JAX remembers an array's conversion across a change of `enable_x64`.
COLUMNS = np.arange(COUNT, dtype=np.int32) * 5


def key(seed=0):
    return jax.random.key(seed)


def normal(*shape, seed=0, dtype=np.float64):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def cloud(dtype=np.float32, n=N, seed=0):
    return normal(n, DIMENSION, seed=seed, dtype=dtype)


def rbf(x, y, lengthscale=LENGTHSCALE):
    x, y = (np.asarray(a, np.float64).reshape(len(a), -1) for a in (x, y))
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * lengthscale**2))


def lazy(x, lengthscale=LENGTHSCALE, variance=1.0):
    """Three tiles, the last one padded."""
    return sp.KernelMatrix(sp.RBF(lengthscale, variance), x, block_size=BLOCK)


def planted(eigenvalues, seed=0):
    vectors = np.linalg.qr(normal(len(eigenvalues), len(eigenvalues), seed=seed))[0]
    matrix = (vectors * eigenvalues) @ vectors.T
    return (matrix + matrix.T) / 2


def low_rank(rank, dtype=np.float64, n=N):
    factor = normal(n, rank, seed=3)
    return (factor @ factor.T).astype(dtype)


def projector(C):
    return C @ np.linalg.pinv(C, rcond=1e-12)


def nystrom(C, W):
    return C @ np.linalg.pinv(W, rcond=1e-13, hermitian=True) @ C.T


def prototype(K, C):
    return projector(C) @ K @ projector(C)


def spectral_shift(K, C):
    """The paper's closed form, as it is printed."""
    n, inverse = len(K), np.linalg.pinv(C, rcond=1e-12)
    delta = (np.trace(K) - np.trace(inverse @ K @ C)) / (n - np.linalg.matrix_rank(C))
    U = inverse @ K @ inverse.T - delta * inverse @ inverse.T
    return C @ U @ C.T + delta * np.eye(n)


def error(K, approximation):
    if isinstance(approximation, sp.Approximation):
        approximation = approximation.to_dense()
    K = np.asarray(K, np.float64)
    return np.linalg.norm(K - np.asarray(approximation, np.float64)) / np.linalg.norm(K)


def tolerance(dtype):
    return 2e-5 if dtype == np.float32 else 1e-11


def assert_close(actual, expected, tolerance):
    """To `tolerance` of the largest expected entry."""
    expected = np.asarray(expected, np.float64)
    assert np.shape(actual) == expected.shape
    assert np.isfinite(expected).all()
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(np.asarray(actual, np.float64), expected, 0, atol)


def assert_distinct(indices, count, n=N):
    indices = np.asarray(indices)
    assert indices.shape == (count,)
    assert len(set(indices.tolist())) == count
    assert indices.min() >= 0 and indices.max() < n


def slope(function, at, step=2e-4):
    near, far = (function(at + h) - function(at - h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def gradient(function, size):
    return [slope(lambda s, e=e: function(s * e), 0.0) for e in np.eye(size)]


def many(sampler, K, count, draws):
    keys = jax.random.split(key(), draws)
    return np.asarray(jax.jit(jax.vmap(lambda k: sampler(K, count, key=k)))(keys))


def assert_follows(draws, law):
    """A chi-squared test of ordered tuples of indices against `law(tuple)`."""
    n, count = draws.max() + 1, draws.shape[1]
    outcomes = [o for o in itertools.permutations(range(n), count) if law(o) > 1e-12]
    observed = np.array([(draws == o).all(axis=1).sum() for o in outcomes])
    assert observed.sum() == len(draws)
    expected = len(draws) * np.array([law(o) for o in outcomes])
    assert chisquare(observed, expected).pvalue > 1e-3


def with_diagonal(K, approximation):
    return approximation + np.diag(np.diag(K - approximation))


def inexact_spectral_shift(K, C, shift):
    identity = shift * np.eye(len(K))
    return prototype(K - identity, C) + identity


@contextlib.contextmanager
def counting_programs():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
