"""Replicated rows, which `vecchia` pools, against dense algebra."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import assert_close, key, normal, rbf
from scipy.stats import multivariate_normal

import jaxspsd as sp

SITES = np.arange(30.0)[:, None]
# Most sites have many replicates, in no order, and some too few to be pooled.
ROWS = np.random.default_rng(0).permutation(
    np.r_[np.repeat(range(24), 40), 24:30, 24:30]
)
X, N = SITES[ROWS].astype("f4"), len(ROWS)
NOISE = np.geomspace(0.1, 1, N)
Y, NEW = np.sin(X[:, 0]) + NOISE**0.5 * normal(N), 29 * np.abs(np.sin(normal(40, 1)))


def by_vecchia(x=X, noise=NOISE, scale=1.0, **options):
    K = sp.KernelMatrix(sp.RBF(scale), x)
    return sp.vecchia(K, noise, key=key(), rank=4, neighbours=96, **options)


def noisy(x=X, scale=1.0):
    return rbf(x, x, scale) + np.diag(NOISE)


def assert_is_exact(gp, tolerance, x=X):
    cross = rbf(NEW, x, 1.0)
    weights = np.linalg.solve(noisy(x), cross.T)
    mean, variance = gp.predict(NEW)
    assert_close(mean, weights.T @ Y, tolerance)
    np.testing.assert_allclose(
        variance, 1 - np.sum(cross * weights.T, axis=1), 10 * tolerance
    )
    likelihood = multivariate_normal(cov=noisy(x)).logpdf(Y)
    assert_close(gp.log_marginal_likelihood, likelihood, tolerance)


@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 1e-3), (3e-4, 2e-3)])
def test_replicates_give_the_gp_on_their_means(jitter, tolerance):
    x = X + jitter * normal(N, 1, seed=3, dtype="f4")
    assert_is_exact(sp.gp_regression(by_vecchia(x), Y), tolerance, x)


@pytest.mark.slow
def test_the_system_is_that_of_all_the_rows_through_a_file_too(tmp_path):
    sp.save(tmp_path / "P.npz", by_vecchia())
    P, inverse = sp.load(tmp_path / "P.npz"), np.linalg.inv(noisy())
    assert_close(P.to_dense(), noisy(), 1e-3)
    assert_close(P.solve(Y), inverse @ Y, 1e-4)
    assert_close(P.logdet(), np.linalg.slogdet(noisy())[1], 1e-4)
    assert_close(sp.leave_one_out(P, Y)[1], 1 / np.diag(inverse), 1e-4)


@pytest.mark.slow
def test_an_update_pools_its_rows_too():
    gp = sp.gp_regression(by_vecchia(X[:300], NOISE[:300]), Y[:300])
    for rows in (slice(300, 650), slice(650, None)):
        gp = gp.update(X[rows], Y[rows], noise=NOISE[rows])
    assert_is_exact(gp, 3e-3)


@pytest.mark.slow
def test_a_pattern_keeps_the_pools_and_their_gradient(x64):
    x = X.astype(float)
    pattern = by_vecchia(x).pattern

    def likelihood(t):
        P = by_vecchia(x, NOISE * (1 + t[1]), 1 + t[0], pattern=pattern)
        return sp.gp_regression(P, Y).log_marginal_likelihood

    def dense(t):
        covariance = noisy(scale=1 + t[0]) + t[1] * np.diag(NOISE)
        return (
            -(Y @ np.linalg.solve(covariance, Y) + np.linalg.slogdet(covariance)[1]) / 2
        )

    found = jax.jit(jax.grad(likelihood))(np.zeros(2))
    np.testing.assert_allclose(found, ref.gradient(dense, 2), 1e-5)


@pytest.mark.slow
@pytest.mark.precision
def test_no_pool_is_so_precise_that_round_off_outweighs_its_noise():
    # A site's mean would have a noise of 50 eps, at which a smooth kernel is refused.
    sites, noise = np.random.default_rng(0).random((400, 8)).astype("f4"), 1e-4
    f, x = sites[:, 0] / 6, np.repeat(sites, 16, axis=0)
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(6.0), x), noise, key=key())
    mean, variance = sp.gp_regression(P, np.repeat(f, 16)).predict(sites)
    K = rbf(sites, sites, 6.0)
    exact = K @ np.linalg.solve(K + noise / 16 * np.eye(400), f)
    assert np.mean((mean - exact) ** 2 / variance) < 1
