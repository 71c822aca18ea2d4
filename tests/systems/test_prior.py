"""A `Vecchia` as a sampler's prior: `log_prob` and `colour`."""

import jax
import numpy as np
import pytest
from dense_ep import field
from marks import cases
from reference import assert_close, key, normal, slope
from scipy import stats

import jaxspsd as sp

X, F = field(150)
KINDS = {
    "dense": (X, {}),
    "sparse": (X, {"rank": 12, "neighbours": 20}),
    "rank 0": (X, {"rank": 0, "neighbours": 20}),
    "pooled": (np.repeat(X[:15], 10, axis=0), {"rank": 5, "neighbours": 20}),
}


@pytest.mark.parametrize("kind", cases(KINDS, quick=["dense", "sparse"]))
def test_both_are_those_of_its_own_covariance(kind, dtype):
    x, options = kind
    K = sp.KernelMatrix(sp.Matern(1.5, 0.3), x.astype(dtype))
    P = sp.vecchia(K, 0.1, key=key(), **options)
    covariance, within = np.asarray(P.to_dense(), float), 1e3 * np.finfo(dtype).eps
    root, white = P.colour(np.eye(P.noise_size)), normal(P.noise_size)
    assert_close(root @ root.T, covariance, within)
    assert_close(P.colour(white), root @ white, within)
    expected = stats.multivariate_normal(cov=covariance).logpdf([F, -2 * F])
    assert_close(P.log_prob(F), expected[0], within)
    assert_close(P.log_prob(np.c_[F, -2 * F]), expected.sum(), within)


@pytest.mark.slow
def test_with_a_pattern_both_are_smooth_in_the_kernel(x64):
    K = sp.KernelMatrix(sp.Matern(1.5, 0.1), X)
    first = sp.vecchia(K, 0.01, key=key(), rank=12, neighbours=20)

    @jax.jit
    def both(scale):
        K = sp.KernelMatrix(sp.Matern(1.5, scale), X)
        P = sp.vecchia(K, 0.01, pattern=first.pattern)
        return P.colour(normal(P.noise_size)).at[0].set(P.log_prob(F) / 150)

    values = np.array([*map(both, np.geomspace(0.05, 5, 200))])
    assert np.abs(np.diff(values, 3, axis=0)).max() < 1e-3
    assert_close(jax.jacrev(both)(0.7), slope(both, 0.7), 1e-6)


def test_white_noise_of_another_length_is_refused():
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(), X), 0.1, key=key(), **KINDS["sparse"][1])
    with pytest.raises(ValueError, match=r"`white` must have shape \(162,\)"):
        P.colour(F)
