"""`fit_gp` with held parameters, a prior and error bars, against SciPy's maximum."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from reference import assert_close, key, normal
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp

X = 2 * normal(150, 1)
BARS = np.exp(normal(150, seed=2)) ** 2 / 50
Y = np.sin(2 * X[:, 0]) + 2 * BARS**0.5 * normal(150, seed=1)
NEW = np.linspace(-3, 3, 9)[:, None]
fit = functools.partial(sp.fit_gp, key=key())


def exact(lengthscale, variance, noise):
    """The log likelihood, and the mean at `NEW`."""
    kernel = float(variance) * peer.Matern(float(lengthscale), nu=1.5)
    noisy = kernel(X) + np.asarray(noise, float) * np.eye(150)
    weights = np.linalg.solve(noisy, np.ones(150))
    level = weights @ Y / weights.sum()
    mean = level + kernel(NEW, X) @ np.linalg.solve(noisy, Y - level)
    return multivariate_normal(cov=noisy).logpdf(Y - level), mean


def maximum(objective, size):
    best = scipy.optimize.minimize(lambda t: -objective(*np.exp(t)), np.zeros(size))
    return np.exp(best.x)


def values(gp):
    return [gp.kernel.lengthscale, gp.kernel.variance]


def test_a_fixed_parameter_is_unchanged_and_the_rest_are_the_best_given_it():
    gp = fit(start := sp.Matern(1.5, 0.3), X, Y, fixed=lambda k: k.lengthscale)
    assert gp.converged and gp.kernel.lengthscale == start.lengthscale
    best = maximum(lambda variance, noise: exact(0.3, variance, noise)[0], 2)
    np.testing.assert_allclose([gp.kernel.variance, gp.noise], best, 0.02)


def test_a_held_noise_is_unchanged_and_the_kernel_is_the_best_given_it():
    gp = fit(sp.Matern(1.5), X, Y, noise=0.7, learn_noise=False)
    assert gp.converged and gp.noise == np.float32(0.7)
    best = maximum(lambda *kernel: exact(*kernel, 0.7)[0], 2)
    np.testing.assert_allclose(values(gp), best, 0.03)


def test_with_everything_held_it_is_the_gp_that_was_given():
    gp = fit(sp.Matern(1.5), X, Y, noise=0.7, learn_noise=False, fixed=lambda k: k)
    assert gp.converged and values(gp) == [1, 1]
    assert_close(gp.mean(NEW), exact(1, 1, 0.7)[1], 1e-4)


def test_a_prior_moves_the_maximum_to_the_posteriors():
    def log_prior(lengthscale, noise, log=np.log):
        return -20 * (log(lengthscale / 3) ** 2 + log(noise / 0.05) ** 2)

    gp = fit(
        sp.Matern(1.5),
        X,
        Y,
        log_prior=lambda k, s: log_prior(k.lengthscale, s, jnp.log),
    )
    best = maximum(lambda a, b, c: exact(a, b, c)[0] + log_prior(a, c), 3)
    np.testing.assert_allclose([*values(gp), gp.noise], best, 0.03)
    assert abs(gp.log_marginal_likelihood - exact(*values(gp), gp.noise)[0]) < 0.02


@pytest.mark.parametrize("is_learnt", [True, False])
def test_error_bars_give_the_dense_gp(is_learnt, tmp_path):
    gp = fit(sp.Matern(1.5), X, Y, noise=BARS, learn_noise=is_learnt)
    best = maximum(lambda a, b, c: exact(a, b, c**is_learnt * BARS)[0], 3)
    np.testing.assert_allclose([*values(gp), gp.noise_factor], best, 0.03)
    likelihood, mean = exact(*values(gp), gp.noise_factor * BARS)
    assert gp.noise is None and abs(gp.log_marginal_likelihood - likelihood) < 0.02
    assert_close(gp.mean(NEW), mean, 1e-3)
    sp.save(tmp_path / "gp.npz", gp)
    assert sp.load(tmp_path / "gp.npz").noise_factor == gp.noise_factor


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_few_huge_error_bars_in_any_unit_only_remove_their_rows(unit):
    bars = np.where(np.arange(150) < 5, 1e12, BARS)
    gp = fit(sp.Matern(1.5), X, Y, noise=unit * bars)
    without = fit(sp.Matern(1.5), X[5:], Y[5:], noise=BARS[5:])
    assert_close(gp.mean(NEW), without.mean(NEW), 0.02)


@pytest.mark.slow
def test_the_factor_of_error_bars_is_found_on_many_rows_with_copies():
    x, bars = normal(3000, 2), np.exp(normal(3000, seed=2)) ** 2 / 200
    y = np.sin(2 * x[:, 0]) * x[:, 1] + (3 * bars) ** 0.5 * normal(3000, seed=1)
    x[-300:], y[-300:], bars[-300:] = x[:300], y[:300], bars[:300]
    gp = fit(sp.RBF(), x, y, noise=bars, rank=32, neighbours=32)
    assert gp.converged and abs(gp.noise_factor - 3) < 0.25


def test_a_known_period_and_a_held_first_factor_suit_any_units():
    t = 720 * np.random.default_rng(0).random(150)
    y = 1e4 * (np.sin(np.radians(t)) + 0.1 * normal(150))
    kernel = sp.Periodic(360.0) * sp.RBF()
    gp = fit(kernel, t, y, fixed=lambda k: (k.left.period, k.left.variance))
    assert gp.kernel.left.period == 360 and gp.kernel.left.variance == 1
    assert 0.7e6 < gp.noise < 1.4e6


@pytest.mark.slow
@pytest.mark.parametrize("levels", [20, 400])
def test_a_random_effects_variance_and_levels_are_found_on_many_rows(levels):
    x = np.c_[normal(3000), np.arange(3000) % levels]
    effects = 0.7 * normal(levels, seed=1)
    f = np.sin(2 * x[:, 0]) + effects[x[:, 1].astype(int)]
    kernel = sp.Matern(1.5).on(0) + sp.Group().on(1)
    gp = fit(kernel, x, f + 0.2 * normal(3000, seed=2), rank=64, neighbours=64)
    assert abs(gp.kernel.right.kernel.variance / effects.var() - 1) < 0.3
    assert abs(gp.noise - 0.04) < 0.005 and np.std(gp.mean(x) - f) < 0.09
    assert gp.predict([[0.0, -1]])[1] > 0.8 * effects.var()


def test_a_fixed_length_scale_stays_single_on_columns_in_different_units():
    x = np.hstack([X, 1e-4 * normal(150, 1, seed=5)])
    gp = fit(sp.Matern(1.5, 0.3), x, Y, fixed=lambda k: k.lengthscale)
    assert gp.kernel.lengthscale.shape == ()


def test_alongs_matrix_is_held_and_its_kernel_starts_in_the_images_units():
    x, matrix = np.hstack([X, X]) + [1, -1] * normal(150, 1, seed=5), [[5e3], [5e3]]
    gp = fit(sp.Matern(1.5).along(matrix), x, Y)
    assert (gp.kernel.matrix == 5e3).all()
    best = maximum(lambda *given: exact(*given)[0], 3)
    np.testing.assert_allclose(gp.kernel.kernel.lengthscale, 1e4 * best[0], 0.03)


def test_a_town_on_the_date_line_is_learnt_in_kilometres():
    degrees = X[:, 0] * np.degrees(1 / 6371)
    x = np.stack([np.where(degrees > 0, degrees - 180, degrees + 180), 0 * degrees], 1)
    gp = fit(sp.Matern(1.5, 5000.0).on_sphere(0, 1), x, Y)
    best = maximum(lambda *given: exact(*given)[0], 3)
    np.testing.assert_allclose(gp.kernel.kernel.lengthscale, best[0], 0.03)


def test_a_held_noise_below_the_floor_is_raised_with_a_warning():
    with pytest.warns(RuntimeWarning, match="held at 1e-09, but its floor"):
        gp = fit(sp.Matern(1.5), X, np.sin(X[:, 0]), noise=1e-9, learn_noise=False)
    assert not gp.converged and gp.noise > 1e-6


@pytest.mark.slow
def test_the_options_work_in_a_sweep():
    def at(lengthscale, bars):
        options = {"noise": bars, "fixed": lambda k: k.lengthscale}
        prior = lambda k, noise: -(jnp.log(k.variance / lengthscale) ** 2)  # noqa: E731
        return fit(sp.Matern(1.5, lengthscale), X, Y, log_prior=prior, **options)

    bars = jnp.stack([BARS, BARS * (np.arange(150) - 0.5)])
    swept = eqx.filter_jit(jax.vmap(at))(jnp.array([0.3, 0.3]), bars)
    assert_close(swept.noise_factor[0], at(0.3, BARS).noise_factor, 0.01)
    assert np.isnan(swept.log_marginal_likelihood[1])


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("`fixed` picks 1.5, which is no parameter", {"fixed": lambda k: k.nu}),
        (r"`fixed` picks \(\), which is no parameter", {"fixed": lambda k: ()}),
        ("`fixed` fails .*'period'", {"fixed": lambda k: k.period}),
        ("whole parameters", {"fixed": lambda k: k.lengthscale[0]}),
        ("must be a function that", {"fixed": "lengthscale"}),
        ("it needs `noise`", {"learn_noise": False}),
        (r"`noise` must be a scalar or have shape \(150,\)", {"noise": BARS[1:]}),
        ("`noise` must not be negative", {"noise": -BARS}),
        ("zero for all", {"noise": 0 * BARS}),
        ("index of `noise`", {"noise": pd.Series(BARS)[::-1]}),
        ("`log_prior` must be a function", {"log_prior": 0.0}),
        ("`log_prior` must be a function", {"log_prior": lambda kernel: 0.0}),
        ("must return one number", {"log_prior": lambda k, noise: jnp.ones(2)}),
        ("`log_prior` must be finite", {"log_prior": lambda k, noise: jnp.log(-noise)}),
    ],
)
def test_bad_options_are_refused_by_name(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(sp.Matern(1.5), pd.DataFrame(X), Y, **options)
