import functools

import jax
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf, tolerance
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxspsd as sp

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)


def test_at_full_rank_the_gp_is_scikit_learns(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    peer = GaussianProcessRegressor(kernels.RBF(1.5), alpha=NOISE, optimizer=None).fit(
        x, Y
    )
    gp = sp.gp_regression(sp.nystrom(lazy(x), np.arange(N)), Y, NOISE)
    (mean, variance), (expected, deviation) = gp.predict(new), peer.predict(new, True)
    assert mean.dtype == variance.dtype == dtype
    assert_close(mean, expected, 5 * tolerance(dtype))
    assert_close(gp.mean(new), expected, 5 * tolerance(dtype))
    assert_close(variance, deviation[:, 0] ** 2, 5 * tolerance(dtype))
    assert_close(
        gp.log_marginal_likelihood, peer.log_marginal_likelihood(), tolerance(dtype)
    )


@pytest.mark.parametrize(
    "model",
    [sp.nystrom, sp.diagonal_nystrom, sp.spectral_shift],
    ids=["DTC", "FITC", "SS"],
)
def test_the_gp_has_the_approximate_kernel_on_both_sides(model):
    x, new, y = cloud(), cloud(n=7, seed=1), Y[:, 0]
    K, z = rbf(x, x), x[COLUMNS]
    U = np.linalg.inv(rbf(z, z))
    prior = rbf(x, z) @ U @ rbf(z, x)
    if model is sp.diagonal_nystrom:
        prior = ref.with_diagonal(K, prior)
    if model is sp.spectral_shift:
        inverse = np.linalg.pinv(rbf(x, z))
        U, prior = inverse @ K @ inverse.T, ref.spectral_shift(K, rbf(x, z))
    cross, noisy = rbf(new, z) @ U @ rbf(z, x), prior + 0.1 * np.eye(N)
    own = np.maximum(1, np.diag(rbf(new, z) @ U @ rbf(z, new)))
    for matrix, points in [(lazy(x), new), (K.astype(np.float32), rbf(new, x))]:
        gp = sp.gp_regression(model(matrix, COLUMNS), y, 0.1)
        mean, variance = gp.predict(points)
        assert_close(mean, cross @ np.linalg.solve(noisy, y), 5e-5)
        assert_close(
            variance, own - np.diag(cross @ np.linalg.solve(noisy, cross.T)), 5e-5
        )
    assert_close(
        gp.log_marginal_likelihood, multivariate_normal(cov=noisy).logpdf(y), 2e-5
    )


def test_an_array_with_an_uneven_diagonal_needs_the_prior_variance():
    K = ref.low_rank(3, np.float32)
    gp = sp.gp_regression(sp.nystrom(K, COLUMNS), Y[:, 0], 0.1)
    with pytest.raises(ValueError, match="`prior_variance` is needed"):
        gp.predict(K)
    expected = np.diag(K - K @ np.linalg.solve(K + 0.1 * np.eye(N), K))
    assert_close(gp.predict(K, prior_variance=np.diag(K))[1], expected, 1e-3)


@pytest.mark.precision
def test_float32_variances_are_never_negative_and_return_to_the_prior():
    x = np.linspace(0, 1, 500, dtype=np.float32)
    A = sp.approximate(sp.KernelMatrix(sp.RBF(0.2, 2.0), x), 50, key=key())
    gp = sp.gp_regression(A, np.sin(6 * x), 1e-6)
    mean, variance = gp.predict(x)
    assert variance.min() >= 0 and variance.max() < 1e-4
    assert_close(mean, np.sin(6 * x), 3e-3)
    assert_close(gp.predict(x + 50)[1], np.full(500, 2.0), 1e-6)


def dense_elbo(K, C, W, noise):
    Q = ref.nystrom(C, W)
    likelihood = multivariate_normal(cov=Q + np.diag(noise)).logpdf(Y.T).sum()
    return likelihood - np.sum(np.diag(K - Q) / noise)


def test_the_elbo_is_titsias_bound_and_has_its_gradients(x64):
    x, z, direction = (
        cloud(np.float64),
        cloud(np.float64, 8, seed=4),
        normal(8, 5, seed=6),
    )

    def elbo(t):
        landmarks = sp.Landmarks(z + t[0] * direction)
        return sp.gp_elbo(lazy(x, 1.5 + t[1]), landmarks, Y, NOISE * (1 + t[2]))

    def dense(t):
        k, moved = functools.partial(rbf, lengthscale=1.5 + t[1]), z + t[0] * direction
        return dense_elbo(k(x, x), k(x, moved), k(moved, moved), NOISE * (1 + t[2]))

    value, gradient = jax.jit(jax.value_and_grad(elbo))(np.zeros(3))
    assert_close(value, dense(np.zeros(3)), 1e-11)
    np.testing.assert_allclose(gradient, ref.gradient(dense, 3), 1e-6)


@pytest.mark.parametrize("scale", [0.3, 1.5, 30.0])
def test_the_elbo_never_exceeds_the_exact_likelihood(scale, x64):
    x = cloud(np.float64)
    exact = multivariate_normal(cov=rbf(x, x, scale) + np.diag(NOISE)).logpdf(Y.T).sum()
    assert sp.gp_elbo(lazy(x, scale), COLUMNS, Y, NOISE) < exact
    assert_close(sp.gp_elbo(lazy(x, scale), np.arange(N), Y, NOISE), exact, 1e-10)


def test_forward_mode_and_the_hessian_pass_through_a_solve(x64):
    x, y = cloud(np.float64), Y[:, 0]
    A = sp.nystrom(lazy(x), COLUMNS)

    def dense(noise):
        return multivariate_normal(cov=A.to_dense() + noise * np.eye(N)).logpdf(y)

    curvature = jax.jit(
        jax.hessian(lambda t: sp.gp_regression(A, y, t).log_marginal_likelihood)
    )
    assert_close(curvature(0.5), ref.slope(lambda t: ref.slope(dense, t), 0.5), 1e-5)
