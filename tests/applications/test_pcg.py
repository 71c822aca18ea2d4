import jax
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf
from sklearn.kernel_ridge import KernelRidge

import jaxspsd as sp

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)
GAMMA = 1 / (2 * ref.LENGTHSCALE**2)


def test_kernel_ridge_is_scikit_learns_whatever_the_preconditioner(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    peer = KernelRidge(0.1, kernel="rbf", gamma=GAMMA).fit(x.astype(np.float64), Y)
    bound = np.finfo(dtype).eps ** 0.5
    for A in (None, sp.diagonal_nystrom(lazy(x), COLUMNS)):
        ridge = sp.kernel_ridge(lazy(x), Y, 0.1, preconditioner=A)
        assert ridge.converged
        assert_close(ridge.coefficients, peer.dual_coef_, 10 * bound)
        assert_close(ridge.predict(new), peer.predict(new), 10 * bound)


@pytest.mark.slow
def test_preconditioning_saves_steps_and_failure_is_reported(x64):
    x = normal(600, 2)
    K, y = sp.KernelMatrix(sp.RBF(0.5), x), np.sin(x[:, 0]) + normal(600, seed=1)
    A, noisy = sp.approximate(K, 150, key=key()), rbf(x, x, 0.5) + 0.01 * np.eye(600)
    fast = sp.pcg(K, y, 0.01, preconditioner=A, rtol=1e-6)
    plain = sp.pcg(K, y, 0.01, preconditioner=None, rtol=1e-6)
    assert fast.converged and plain.converged and 5 * fast.steps < plain.steps
    assert np.linalg.norm(noisy @ fast.value - y) <= 1e-6 * np.linalg.norm(y)
    cut_short = sp.pcg(K, y, 0.01, preconditioner=None, max_steps=5)
    assert not cut_short.converged and cut_short.steps == 5
    residual = np.linalg.norm(noisy @ cut_short.value - y) / np.linalg.norm(y)
    assert_close(cut_short.residual, residual, 1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_pcg_works_at_any_scale_and_on_a_zero_column(scale):
    K, y = lazy(cloud(), variance=scale), Y * [scale, 0]
    solved = sp.pcg(K, y, 0.1 * scale, preconditioner=sp.diagonal_nystrom(K, COLUMNS))
    expected = np.linalg.solve(rbf(cloud(), cloud()) + 0.1 * np.eye(N), Y * [1, 0])
    assert solved.converged
    assert_close(solved.value, expected, 3e-3)
    assert not sp.pcg(K, y, 0.1 * scale, preconditioner=None, rtol=1e-12).converged


def test_ridge_is_differentiated_implicitly(x64):
    x, new, y = cloud(np.float64), cloud(np.float64, 7, seed=1), Y[:, 0]

    def loss(t):
        K, noise = lazy(x, 1.5 + t[0]), NOISE * (1 + t[1])
        A = sp.nystrom(K, COLUMNS)
        return (
            sp.kernel_ridge(K, y + t[2], noise, preconditioner=A, rtol=1e-12)
            .predict(new)
            .sum()
        )

    def dense(t):
        noisy = rbf(x, x, 1.5 + t[0]) + np.diag(NOISE * (1 + t[1]))
        return np.sum(rbf(new, x, 1.5 + t[0]) @ np.linalg.solve(noisy, y + t[2]))

    np.testing.assert_allclose(
        jax.jit(jax.grad(loss))(np.zeros(3)), ref.gradient(dense, 3), 1e-6
    )


@pytest.mark.slow
def test_a_sweep_over_noise_and_scale_equals_a_loop_and_isolates_a_bad_member():
    def run(scale, noise):
        K = lazy(cloud(), scale)
        A = sp.diagonal_nystrom(K, COLUMNS)
        gp, solved = (
            sp.gp_regression(A, Y, noise),
            sp.pcg(K, Y, noise, preconditioner=A),
        )
        return gp.log_marginal_likelihood, gp.predict(cloud())[1], solved.value

    settings = np.array([[1.0, 0.1], [2.0, -1.0], [3.0, 1.0]], np.float32)
    swept = jax.jit(jax.vmap(run))(*settings.T)
    assert all(np.isnan(result[1]).all() for result in swept)
    for member in (0, 2):
        for result, expected in zip(swept, run(*settings[member]), strict=True):
            assert_close(result[member], expected, 1e-3)
