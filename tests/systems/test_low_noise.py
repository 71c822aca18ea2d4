"""Local residuals in float32, where the posterior is far narrower than the prior."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from reference import key, normal, rbf

import jaxspsd as sp
from jaxspsd.approximations.approximation import decomposition_of

pytestmark = pytest.mark.precision
NEW = np.random.default_rng(0).random(250)


def smooth_problem(n, lengthscale, noise):
    """A series on [0, 1], and its exact posterior from the kernel's own few features."""
    x, grid = np.linspace(0, 1, n), np.linspace(-0.1, 1.1, 200)
    values, vectors = np.linalg.eigh(rbf(grid, grid, lengthscale))
    root = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
    F, f = (rbf(points, grid, lengthscale) @ root for points in (x, NEW))
    y = F @ normal(F.shape[1]) + np.sqrt(noise) * normal(n, seed=1)
    S = np.linalg.inv(np.eye(F.shape[1]) + F.T @ F / noise)
    K = sp.KernelMatrix(sp.RBF(lengthscale), x)
    return K, y, f @ S @ (F.T @ y) / noise, np.sum(f @ S * f, axis=1)


def assert_is_exact(gp, mean, variance, new=NEW):
    found = gp.predict(new)
    assert np.sqrt(np.mean((found[0] - mean) ** 2 / variance)) < 0.5
    assert 0.7 < np.min(found[1] / variance) <= np.median(found[1] / variance) < 1.5


@pytest.mark.parametrize(("lengthscale", "noise"), [(0.1, 1e-2), (0.5, 1e-3)])
def test_vecchia_is_exact_on_many_rows_of_a_smooth_series(lengthscale, noise):
    K, y, *exact = smooth_problem(20_000, lengthscale, noise)
    P = sp.vecchia(K, noise, key=key(), rank=32, neighbours=64)
    assert_is_exact(sp.gp_regression(P, y), *exact)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_blocks_of_round_off_spoil_block_nystrom_for_no_key(noise):
    """Some keys stop a column short, which moves the mean of any model on them."""
    K, y, mean, variance = smooth_problem(4096, 0.5, noise)

    @functools.partial(jax.jit, static_argnums=1)
    def predict(key, model):
        A = sp.approximate(K, 256, key=key, model=model)
        return sp.gp_regression(A, y, noise).predict(NEW)

    def judge(model):
        found = np.stack([predict(key(seed), model) for seed in range(24)], axis=1)
        errors = np.sqrt(np.mean((found[0] - mean) ** 2 / variance, axis=1))
        return errors, found[1] / variance

    (errors, ratios), (plain, _) = judge(sp.block_nystrom), judge(sp.diagonal_nystrom)
    # A refusal is NaN here.
    assert (given := np.isfinite(errors)).mean() > (0.99 if noise > 1e-5 else 0.8)
    assert np.all(errors[given] < 1 + 2 * plain[given]) and ratios[given].min() > 0.5
    assert np.median(errors[given]) < 0.5
    assert 0.7 < np.median(ratios[given].min(axis=1)) <= np.median(ratios[given]) < 1.5


@pytest.mark.slow
def test_rows_whose_features_exceed_their_prior_do_not_correct_a_new_point():
    """Round-off in the last pivot does that to a few keys. Here it is done to every row."""
    K, y, *exact = smooth_problem(4096, 0.5, 1e-4)
    A = sp.block_nystrom(K, np.linspace(0, 4095, 8).astype(int), block=256)
    parts = decomposition_of(A)
    assert not parts.residual.blocks.any()
    basis = parts.low_rank.basis * (1 + 40 * np.finfo("f4").eps)
    A = eqx.tree_at(lambda A: A._decomposition.low_rank.basis, A, basis)
    assert_is_exact(sp.gp_regression(A, y, 1e-4), *exact)


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", [0.03, 0.1])
@pytest.mark.parametrize("widest", [0.3, 3.0])
def test_a_pattern_serves_a_much_narrower_kernel(widest, lengthscale):
    """Its columns magnify round-off, and its neighbours had no residual to go by."""
    x = np.random.default_rng(0).random((1000, 2))
    pattern = sp.vecchia(sp.KernelMatrix(sp.RBF(widest), x), 0.01, key=key()).pattern
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(lengthscale), x), 0.01, pattern=pattern)
    exact = np.linalg.slogdet(rbf(x, x, lengthscale) + 0.01 * np.eye(1000))[1]
    assert abs(P.logdet() - exact) < 3


@pytest.mark.slow
@pytest.mark.parametrize("update", [False, True])
def test_vecchia_is_exact_on_smooth_clusters_many_length_scales_apart(update):
    """Distances by one matrix product would err there by more than the noise."""
    x = normal(1450, 6) * [0, 0.3, 0.2, 0.02, 0.02, 0.02]
    x[:, 0] = 4.7 * np.random.default_rng(0).integers(4, size=len(x))
    x, n, noise = x.astype(np.float32).astype(float), 1200, 1e-4
    lower = np.linalg.cholesky(rbf(x, x, 1.0) + noise * np.eye(len(x)))
    white = normal(len(x), seed=1)
    y, mean = lower[:n, :n] @ white[:n], lower[n:, :n] @ white[:n]
    variance = np.sum(lower[n:, n:] ** 2, axis=1) - noise

    first = 900 if update else n
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(1.0), x[:first]), noise, key=key())
    gp = sp.gp_regression(P, y[:first])
    gp = gp.update(x[first:n], y[first:]) if update else gp
    assert_is_exact(gp, mean, variance, x[n:])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vecchia", "block_nystrom"])
def test_small_pivots_do_not_widen_a_posterior_of_a_few_eps(method, tmp_path):
    """Features by a product with L⁻¹ would err by more than this posterior's variance."""
    rng, n, noise = np.random.default_rng(0), 3000, 1e-4
    x = np.c_[rng.random(3250), rng.integers(7, size=3250), rng.lognormal(0, 0.7, 3250)]
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).astype(np.float32).astype(float)
    lower = np.linalg.cholesky(rbf(x, x, 2.5) + noise * np.eye(len(x)))
    white = normal(len(x), seed=1)
    y, mean = lower[:n, :n] @ white[:n], lower[n:, :n] @ white[:n]
    variance = np.sum(lower[n:, n:] ** 2, axis=1) - noise
    assert np.median(variance) < 20 * np.finfo("f4").eps

    K = sp.KernelMatrix(sp.RBF(2.5), x[:n])
    for seed in range(4):
        if method == "vecchia":
            gp = sp.gp_regression(sp.vecchia(K, noise, key=key(seed)), y)
        else:
            A = sp.approximate(K, 256, key=key(seed), model=sp.block_nystrom)
            gp = sp.gp_regression(A, y, noise)
        sp.save(tmp_path / "gp", gp)
        for each in (gp, sp.load(tmp_path / "gp")):
            found = each.predict(x[n:])
            assert np.sqrt(np.mean((found[0] - mean) ** 2 / variance)) < 0.5
            assert 0.85 < np.median(found[1] / variance) < 1.2


def test_a_noise_that_round_off_in_the_blocks_outweighs_is_refused_by_name():
    K = sp.KernelMatrix(sp.RBF(0.5), np.linspace(0, 1, 4096))
    A = sp.block_nystrom(K, np.array([0, 2000, 4095]), block=256)
    with pytest.raises(ValueError, match="`noise` is too small.*float64"):
        A.solve(normal(4096), 1e-8)
