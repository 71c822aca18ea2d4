import functools

import jax
import lineax as lx
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf, tolerance
from scipy.stats import multivariate_normal
from sklearn.datasets import make_circles
from sklearn.decomposition import KernelPCA
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import adjusted_rand_score

import jaxspsd as sp

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)
GAMMA = 1 / (2 * ref.LENGTHSCALE**2)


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


def test_kernel_ridge_is_scikit_learns_whatever_the_preconditioner(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    peer = KernelRidge(0.1, kernel="rbf", gamma=GAMMA).fit(x.astype(np.float64), Y)
    bound = np.finfo(dtype).eps ** 0.5
    for A in (None, sp.diagonal_nystrom(lazy(x), COLUMNS)):
        ridge = sp.kernel_ridge(lazy(x), Y, 0.1, preconditioner=A)
        assert ridge.converged
        assert_close(ridge.coefficients, peer.dual_coef_, 10 * bound)
        assert_close(ridge.predict(new), peer.predict(new), 10 * bound)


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


def test_at_full_rank_pca_is_scikit_learns(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    peer = KernelPCA(4, kernel="rbf", gamma=GAMMA).fit(x.astype(np.float64))
    pca = sp.kernel_pca(sp.nystrom(lazy(x), np.arange(N)), 4)
    assert_close(pca.eigenvalues, peer.eigenvalues_, tolerance(dtype))
    assert_close(pca.embedding, peer.transform(x), 10 * tolerance(dtype))
    assert_close(pca.transform(new), peer.transform(new), 10 * tolerance(dtype))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("kind", ["spectral_shift", "meka"])
def test_pca_uses_the_low_rank_part(kind, center):
    x = cloud()
    A = (
        sp.meka(lazy(x), 12, key=key(), clusters=3)
        if kind == "meka"
        else sp.spectral_shift(lazy(x), COLUMNS)
    )
    features = np.asarray(A.features(x), np.float64)
    features -= center * features.mean(axis=0)
    pca = sp.kernel_pca(A, 3, center=center)
    assert_close(pca.eigenvalues, np.linalg.svd(features)[1][:3] ** 2, 2e-5)
    assert_close(pca.transform(x), pca.embedding, 2e-5)


def test_pca_and_clustering_have_gradients_with_dead_columns(x64):
    x = cloud(np.float64)[np.arange(N) % 7]

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        kernel = sp.Matern(0.5, scale) + sp.Matern(1.5, scale) * sp.Matern(2.5, scale)
        A = sp.nystrom(sp.KernelMatrix(kernel, x), np.arange(12))
        pca, rows = (
            sp.kernel_pca(A, 2),
            sp.spectral_clustering(A, 2, key=key()).embedding,
        )
        return pca.eigenvalues[0] + np.sum(Y * (pca.embedding + rows**2))

    assert_close(loss(1.5)[1], ref.slope(lambda scale: loss(scale)[0], 1.5), 1e-6)
    # Here the distinct points are unrelated, and the eigenvalues are repeated.
    assert loss(1e-4)[1] == 0


def test_clustering_separates_rings_and_labels_new_points():
    x, truth = make_circles(600, noise=0.04, factor=0.4, random_state=0)
    A = sp.approximate(sp.KernelMatrix(sp.RBF(0.1), x[:500]), 150, key=key())
    clustering = sp.spectral_clustering(A, 2, key=key())
    labels = np.append(clustering.labels, clustering.predict(x[500:]))
    assert adjusted_rand_score(truth, labels) == 1


def test_clustering_survives_negative_and_zero_degrees():
    x = cloud()
    x[1] = 0
    K = x @ x.T
    assert K.sum(axis=1).min() < 0
    clustering = sp.spectral_clustering(sp.nystrom(K, COLUMNS), 3, key=key())
    assert np.isfinite(clustering.embedding).all()
    assert set(clustering.labels.tolist()) == {0, 1, 2}
    np.testing.assert_array_equal(clustering.predict(K), clustering.labels)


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


def test_lineaxs_cg_takes_the_preconditioner_at_200_000_rows():
    x = normal(200_000, 2, dtype=np.float32)
    A, y = sp.nystrom(sp.KernelMatrix(sp.RBF(), x), np.arange(5)), np.sin(x[:, 0])
    operator, inverse = sp.as_operator(A, 100.0), sp.as_preconditioner(A, 100.0)
    options, expected = {"preconditioner": inverse}, A.solve(y, 100.0)
    solved = lx.linear_solve(operator, y, lx.CG(1e-3, 1e-3), options=options)
    assert solved.stats["num_steps"] < 5
    assert_close(solved.value, expected, 1e-3)
    # It is still the inverse itself, in products and as a system's own operator.
    assert_close(inverse.mv(y), expected, 1e-5)
    solved = lx.linear_solve(inverse, expected, lx.GMRES(1e-3, 1e-4, restart=8))
    assert_close(solved.value, y, 0.05)
