"""Joint predictions, leave-one-out and the prior mean, against dense algebra."""

import jax
import methods
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf, tolerance
from scipy.stats import multivariate_normal

import jaxspsd as sp

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)
NEW = cloud(n=7, seed=1)
EVERY = cases(
    [*methods.MODELS, *methods.SHIFTED, "ensemble", "meka"],
    quick=["diagonal_nystrom", "block_nystrom", "spectral_shift"],
)


def conditioned(prior, cross, own):
    return own - cross @ np.linalg.solve(prior, cross.T)


def correlations(covariance):
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def left_out(noisy, y):
    means, variances = [], []
    for i in range(len(y)):
        rest = np.delete(np.arange(len(y)), i)
        weights = np.linalg.solve(noisy[rest][:, rest], noisy[rest, i])
        means.append(weights @ y[rest])
        variances.append(noisy[i, i] - weights @ noisy[rest, i])
    return means, variances


def test_the_covariance_is_fitcs(dtype):
    x, new = cloud(dtype), NEW.astype(dtype)
    gp = sp.gp_regression(sp.diagonal_nystrom(lazy(x), COLUMNS), Y, NOISE)
    both = np.vstack([x, new])
    Q = ref.nystrom(rbf(both, x[COLUMNS]), rbf(x[COLUMNS], x[COLUMNS]))
    prior = ref.with_diagonal(rbf(x, x), Q[:N, :N]) + np.diag(NOISE)
    assert gp.covariance(new).dtype == dtype
    expected = conditioned(prior, Q[N:, :N], rbf(new, new))
    assert_close(gp.covariance(new), expected, tolerance(dtype))
    assert gp.covariance(new[:0]).shape == (0, 0)
    assert gp.sample(new[:0], 3, key=key()).shape == (3, 0, 2)


def test_the_covariance_is_pics():
    x, A = cloud(), methods.build("block_nystrom", lazy(cloud()))
    new = x[20:27] + 0.01 * NEW
    groups = methods.groups_of(A)[np.r_[:N, 20:27]]
    both = np.vstack([x, new])
    Q = ref.nystrom(rbf(both, x[COLUMNS]), rbf(x[COLUMNS], x[COLUMNS]))
    K = np.where(groups[:, None] == groups, rbf(both, both), Q)
    expected = conditioned(K[:N, :N] + np.diag(NOISE), K[N:, :N], K[N:, N:])
    assert_close(sp.gp_regression(A, Y, NOISE).covariance(new), expected, 1e-4)


@pytest.mark.parametrize("name", EVERY)
def test_every_models_covariance_draws_and_left_out_rows_agree(name):
    A = methods.build(name, lazy(cloud()))
    gp = sp.gp_regression(A, Y, NOISE, prior_mean=[3.0, -1.0])
    (mean, variance), covariance = (
        gp.predict(NEW),
        np.asarray(gp.covariance(NEW), float),
    )
    assert_close(np.diag(covariance), variance, 2e-5)
    assert (covariance == covariance.T).all() and np.linalg.eigvalsh(covariance)[
        0
    ] > -1e-6

    draws = np.asarray(gp.sample(NEW, (2, 10_000), key=key())).reshape(-1, 7 * 2)
    assert np.abs(draws.mean(axis=0) - mean.ravel()).max() < 0.03
    assert np.abs(np.cov(draws.T) - np.kron(covariance, np.eye(2))).max() < 0.04

    expected = left_out(np.asarray(A.to_dense(), float) + np.diag(NOISE), Y)
    for found, right in zip(sp.leave_one_out(A, Y, NOISE), expected, strict=True):
        assert_close(found, right, 5e-5)


def test_the_prior_mean_is_a_shift_or_the_least_squares_estimate():
    A, y = sp.diagonal_nystrom(lazy(cloud()), COLUMNS), Y + [1000.0, -5.0]
    noisy = np.asarray(A.to_dense(), float) + np.diag(NOISE)
    weights = np.linalg.solve(noisy, np.ones(N))
    level = weights @ y / weights.sum()
    gp = sp.gp_regression(A, y, NOISE, prior_mean="constant")
    assert_close(gp.prior_mean, level, 2e-7)
    assert_close(gp.mean(NEW + 50), np.tile(level, (7, 1)), 2e-7)
    centred = sp.gp_regression(A, y - level, NOISE)
    assert_close(gp.predict(NEW)[0], level[None] + centred.predict(NEW)[0], 3e-7)
    likelihood = multivariate_normal(cov=noisy).logpdf((y - level).T).sum()
    assert_close(gp.log_marginal_likelihood, likelihood, 2e-5)
    found = sp.leave_one_out(A, y, NOISE, prior_mean="constant")[0]
    assert_close(found, level + left_out(noisy, y - level)[0], 3e-7)
    for bad in ("linear", np.nan, np.ones(3)):
        with pytest.raises(ValueError, match="`prior_mean`"):
            sp.gp_regression(A, y, NOISE, prior_mean=bad)


X, SCALE = normal(401, 3, dtype=np.float32), 0.5
TARGETS, LEVELS = (
    np.sin(2 * X[:, :2]) + normal(401, 2) / 5,
    np.geomspace(0.03, 0.3, 401),
)


def by_vecchia():
    K = sp.KernelMatrix(sp.RBF(SCALE), X)
    return sp.vecchia(K, LEVELS, key=key(), rank=10, neighbours=40)


def test_vecchias_covariance_is_that_of_its_errors_and_near_the_exact_one():
    new, P = X[:9] / 4 + 0.1, by_vecchia()
    gp, noisy = sp.gp_regression(P, TARGETS), rbf(X, X, SCALE) + np.diag(LEVELS)
    exact = conditioned(noisy, rbf(new, X, SCALE), rbf(new, new, SCALE))
    covariance = gp.covariance(new)
    assert_close(np.diag(covariance), gp.predict(new)[1], 1e-4)
    assert np.abs(np.triu(exact, 1)).max() > 0.4 * exact.max()
    assert_close(correlations(covariance), correlations(exact), 0.05)
    # With so few points, only their own neighbours are read.
    assert_close(jax.jit(lambda x: gp.covariance(x))(new[:3]), covariance[:3, :3], 1e-3)
    expected = left_out(np.asarray(P.to_dense(), float), TARGETS)
    for found, right in zip(sp.leave_one_out(P, TARGETS), expected, strict=True):
        assert_close(found, right, 1e-4)


@pytest.mark.parametrize(
    "model", ["low rank", pytest.param("vecchia", marks=pytest.mark.slow)]
)
def test_many_points_draws_keep_the_variances_and_the_correlations(model):
    line = np.linspace(-1, 1, 2500, dtype=np.float32)[:, None] * np.float32([4, 1, 0])
    if model == "vecchia":
        gp = sp.gp_regression(by_vecchia(), TARGETS[:, 0])
    else:
        A = sp.nystrom(sp.KernelMatrix(sp.RBF(SCALE), X), COLUMNS)
        gp = sp.gp_regression(A, TARGETS[:, 0], LEVELS)
    draws = np.asarray(gp.sample(line, 2000, key=key()), float)
    covariance = np.asarray(gp.covariance(line[::160]))
    scales = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert np.abs((np.cov(draws[:, ::160].T) - covariance) / scales).max() < 0.12
    assert np.abs(draws.mean(axis=0)[::160] - gp.mean(line[::160])).max() < 0.1
    assert np.diff(draws, axis=1).std(axis=0).max() < 0.06


def test_draws_at_100000_points_hold_no_square_array():
    gp = sp.gp_regression(by_vecchia(), TARGETS)
    points = jax.ShapeDtypeStruct((100_000, 3), np.float32)
    lowered = jax.jit(lambda gp, x: gp.sample(x, key=key())).lower(gp, points)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 1.5e9


@pytest.mark.slow
def test_gradients_equal_finite_differences(x64):
    x, new, weights = cloud(np.float64), NEW.astype(float), normal(7, 7, seed=3)

    @jax.jit
    def results(scale):
        A = sp.diagonal_nystrom(lazy(x, scale), COLUMNS)
        gp = sp.gp_regression(A, Y[:, 0], NOISE, prior_mean="constant")
        left = sp.leave_one_out(A, Y[:, 0], NOISE)
        parts = weights * gp.covariance(new), gp.sample(new, key=key()), gp.prior_mean
        return jax.numpy.stack([part.sum() for part in (*parts, *left)])

    found, expected = jax.jacrev(results)(1.5), ref.slope(results, 1.5)
    np.testing.assert_allclose(found, expected, 1e-6, equal_nan=False)


def test_what_cannot_be_known_is_refused():
    K = rbf(cloud(), cloud()).astype(np.float32)
    gp = sp.gp_regression(sp.nystrom(K, COLUMNS), Y, NOISE)
    with pytest.raises(TypeError, match="`covariance` needs the kernel"):
        gp.covariance(K[:3])
    assert not hasattr(gp, "kernel") and not hasattr(gp, "converged")
    with pytest.raises(ValueError, match="`noise` is too small"):
        sp.leave_one_out(sp.diagonal_nystrom(lazy(cloud()), COLUMNS), Y, 1e-6)
