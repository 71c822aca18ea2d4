"""The dense system: when it is chosen, and that it is the exact GP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close, key, normal, rbf, tolerance
from scipy.stats import multivariate_normal

import jaxspsd as sp

SCALE = 0.5
X, NEW = normal(420, 3), normal(9, 3, seed=1)
Y = np.sin(2 * X[:, :2]) + 0.2 * normal(420, 2, seed=2)
NOISE = np.geomspace(0.03, 0.3, 420)


def build(n, dtype=np.float32, scale=SCALE, mesh=None, **options):
    K = sp.KernelMatrix(sp.RBF(scale), X[:n].astype(dtype), mesh=mesh)
    return sp.vecchia(K, NOISE[:n], **{"key": key(), "rank": 5} | options)


def noisy(n):
    return rbf(X[:n], X[:n], SCALE) + np.diag(NOISE[:n])


def assert_is_exact(gp, n, bound):
    weights = np.linalg.solve(noisy(n), rbf(X[:n], NEW, SCALE)).T
    covariance = rbf(NEW, NEW, SCALE) - weights @ rbf(X[:n], NEW, SCALE)
    mean, variance = gp.predict(NEW)
    assert_close(mean, weights @ Y[:n], bound)
    assert_close(variance, np.diag(covariance), bound)
    likelihood = multivariate_normal(cov=noisy(n)).logpdf(Y[:n].T).sum()
    assert_close(gp.log_marginal_likelihood, likelihood, bound)
    return mean, covariance


def test_its_results_are_the_dense_formulas(dtype):
    n, bound = 150, 5 * tolerance(dtype)
    P, inverse = build(n, dtype), np.linalg.inv(noisy(n))
    assert "exact" in repr(P) and P.dtype == dtype
    assert_close(P.to_dense(), noisy(n), bound)
    assert_close(P.solve(Y[:n]), inverse @ Y[:n], bound)
    assert_close(P.logdet(), np.linalg.slogdet(noisy(n))[1], bound)
    assert_close(sp.leave_one_out(P, Y[:n])[1], 1 / np.diag(inverse), bound)
    gp = sp.gp_regression(P, Y[:n])
    mean, covariance = assert_is_exact(gp, n, bound)
    assert_close(gp.mean(NEW), mean, bound)
    assert_close(gp.covariance(NEW), covariance, bound)


def test_draws_have_the_priors_and_the_posteriors_covariance():
    draws = np.asarray((P := build(60)).sample(20_000, key=key()), float)
    assert np.abs(np.cov(draws.T) - noisy(60)).max() < 0.06
    gp = sp.gp_regression(P, Y[:60, 0])
    draws = np.asarray(gp.sample(NEW, 20_000, key=key()), float)
    assert np.abs(np.cov(draws.T) - gp.covariance(NEW)).max() < 0.04
    assert np.abs(draws.mean(axis=0) - gp.mean(NEW)).max() < 0.03


def test_the_number_of_rows_chooses_it_and_their_padding_does_not():
    # Both sizes are padded to 128 rows.
    exact, sparse = (build(n, neighbours=8) for n in (72, 73))
    assert "exact" in repr(exact) and "exact" not in repr(sparse)
    assert ref.error(noisy(72), exact.to_dense()) < 1e-5
    assert ref.error(noisy(73), sparse.to_dense()) > 1e-4


def test_a_stored_array_gives_the_same_gp():
    P = sp.vecchia(rbf(X[:90], X[:90], SCALE).astype("f4"), NOISE[:90], rank=0)
    found = sp.gp_regression(P, Y[:90]).predict(rbf(NEW, X[:90], SCALE))
    expected = sp.gp_regression(build(90), Y[:90]).predict(NEW)
    for part, right in zip(found, expected, strict=True):
        assert_close(part, right, 1e-5)
    with pytest.raises(TypeError, match="`update` of a `Vecchia` needs the kernel"):
        sp.gp_regression(P, Y[:90]).update(np.zeros((1, 90)), Y[:1], noise=0.1)


@pytest.mark.slow
def test_gradients_equal_finite_differences_with_or_without_the_pattern(x64):
    pattern = build(70, np.float64).pattern

    def loss(scale, **options):
        gp = sp.gp_regression(build(70, np.float64, scale, **options), Y[:70])
        gp = gp.update(X[70:75], Y[70:75], noise=0.1)
        return gp.log_marginal_likelihood + sum(map(jnp.sum, gp.predict(NEW)))

    fixed = jax.jit(jax.value_and_grad(lambda s: loss(s, key=None, pattern=pattern)))
    expected = ref.slope(lambda s: fixed(s)[0], SCALE, 1e-6)
    np.testing.assert_allclose(fixed(SCALE)[1], expected, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(SCALE), expected, 1e-6)


def grown(gp, ends, update=sp.GaussianProcess.update):
    for start, end in zip(ends, ends[1:], strict=False):
        rows = slice(start, end)
        gp = update(gp, X[rows].astype("f4"), Y[rows], noise=NOISE[rows])
    return gp


@pytest.mark.parametrize("jit", [False, True])
def test_updates_are_exact_within_its_room_and_beyond(jit):
    update = jax.jit(sp.GaussianProcess.update) if jit else sp.GaussianProcess.update
    gp = grown(sp.gp_regression(build(50), Y[:50]), [50, 51, 64, 256], update)
    assert_is_exact(gp, 256, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_past_its_limit_an_update_goes_on_by_neighbours_in_linear_memory(jit):
    update = jax.jit(sp.GaussianProcess.update) if jit else sp.GaussianProcess.update
    gp = grown(
        sp.gp_regression(build(100, neighbours=120), Y[:100]), [100, 420], update
    )
    cross, refit = rbf(X, NEW, SCALE), sp.gp_regression(build(420, neighbours=120), Y)
    exact = np.linalg.solve(noisy(420), cross).T @ Y
    by_refit = ref.error(exact, refit.mean(NEW))
    assert by_refit < 0.05 and ref.error(exact, gp.mean(NEW)) < 1.5 * by_refit
    likelihood = multivariate_normal(cov=noisy(420)).logpdf(Y.T).sum()
    assert abs(gp.log_marginal_likelihood - likelihood) < 2
    assert max(leaf.size for leaf in jax.tree.leaves(gp)) < 420**2 / 10


def test_a_row_that_makes_it_singular_is_refused_or_gives_nan():
    K = sp.KernelMatrix(sp.RBF(SCALE), x := X[:20].astype("f4"))
    gp = sp.gp_regression(sp.vecchia(K, 1e-9, rank=0), Y[:20])
    with pytest.raises(ValueError, match="round-off swamps `noise`"):
        gp.update(x[:1], Y[:1])
    found = jax.jit(lambda gp: gp.update(x[:1], Y[:1]).predict(NEW))(gp)
    assert all(np.isnan(part).all() for part in found)


@pytest.mark.precision
@pytest.mark.parametrize(
    ("columns", "scale", "first", "is_sorted"),
    [
        (1, 0.05, 2000, True),
        (1, 0.05, 500, True),
        (2, 1, 2000, True),
        (1, 0.5, 2000, False),
    ],
)
def test_a_posterior_near_round_off_holds_in_float32(columns, scale, first, is_sorted):
    # The noise is twice the least that `fit_gp` allows.
    x, new = np.split(np.random.default_rng(0).random((2200, columns)), [2000])
    x, noise = x[np.argsort(x[:, 0])] if is_sorted else x, 5e-5
    noisy, cross = rbf(x, x, scale) + noise * np.eye(2000), rbf(x, new, scale)
    y, weights = np.linalg.cholesky(noisy) @ normal(2000), np.linalg.solve(noisy, cross)
    K = sp.KernelMatrix(sp.RBF(scale), x[:first])
    gp = sp.gp_regression(sp.vecchia(K, noise, rank=0, neighbours=2000), y[:first])
    for start in range(first, 2000, 100):
        gp = gp.update(x[start : start + 100], y[start : start + 100])
    (mean, variance), exact = gp.predict(new), 1 - np.sum(cross * weights, axis=0)
    # Rounding the entries alone moves the mean by some hundredths of the noise's deviation.
    assert np.std(mean - y @ weights) < 0.06 * noise**0.5
    assert np.min(variance / exact) > 0.7 and np.median(variance / exact) < 2


@pytest.mark.slow
def test_a_mesh_gives_the_exact_gp_and_can_be_updated():
    gp = sp.gp_regression(build(150, mesh=jax.make_mesh((4,), ("rows",))), Y[:150])
    assert_close(gp.covariance(NEW), assert_is_exact(gp, 150, 1e-4)[1], 1e-4)
    assert_is_exact(grown(gp, [150, 160]), 160, 1e-4)
