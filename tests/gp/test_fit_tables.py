"""`fit_gp` on ordinary tables that are too large for one block, and so are approximated."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from marks import cases
from reference import assert_close, key, normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp

# Most tests have this shape, so that they share compiled programs.
N = 300
X, NEW, ERRORS = normal(N, 2), normal(200, 2, seed=1), normal(N, seed=2)
START = sp.Matern(1.5, np.ones(2))
fit = functools.partial(sp.fit_gp, key=key(), rank=64, neighbours=128)


def truth(x):
    return np.sin(2 * x[:, 0]) * np.cos(x[:, 1])


Y = truth(X) + 0.2 * ERRORS


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values, float))))


def dense(x, y, lengthscale, variance, noise):
    """The exact likelihood at the best constant mean, and the posterior at `NEW`."""
    kernel = float(variance) * peer.Matern(np.asarray(lengthscale, float), nu=1.5)
    lower = np.linalg.cholesky(kernel(x) + float(noise) * np.eye(len(x)))
    white = functools.partial(scipy.linalg.solve_triangular, lower, lower=True)
    ones, cross = white(np.ones(len(x))), white(kernel(x, NEW))
    mean = ones @ white(y) / (ones @ ones)
    rest = white(y - mean)
    likelihood = -np.sum(rest**2 / 2 + np.log(np.diag(lower) * np.sqrt(2 * np.pi)))
    return likelihood, mean + rest @ cross, kernel.diag(NEW) - np.sum(cross**2, axis=0)


def learnt(gp):
    return gp.kernel.lengthscale, gp.kernel.variance, gp.noise


def assert_is_the_exact_fit(gp, x, y):
    best = scipy.optimize.minimize(
        lambda t: -dense(x, y, np.exp(t[:2]), *np.exp(t[2:]))[0], [0, 1, 0, -3]
    )
    likelihood, mean, variance = dense(x, y, *learnt(gp))
    assert gp.converged and likelihood > -best.fun - 0.1
    assert abs(gp.log_marginal_likelihood - likelihood) < 0.1
    assert rms((gp.mean(NEW) - mean) / np.sqrt(variance)) < 0.05
    np.testing.assert_allclose(gp.predict(NEW)[1], variance, 0.05)


def test_it_finds_the_exact_likelihoods_maximum():
    assert_is_the_exact_fit(fit(START, X, Y), X, Y)


@pytest.mark.slow
@pytest.mark.precision
def test_it_does_so_with_the_defaults_on_a_thousand_rows():
    x = normal(1000, 2)
    y = truth(x) + 0.2 * normal(1000, seed=2)
    assert_is_the_exact_fit(sp.fit_gp(START, x, y, key=key()), x, y)


@pytest.mark.slow
def test_under_jit_copied_rows_count_once_too():
    rows = np.arange(N) % 200
    gp = jax.jit(lambda x, y: fit(START, x, y))(X[rows], Y[rows])
    assert_is_the_exact_fit(gp, X[:200], Y[:200])


@pytest.mark.parametrize("distinct", cases([60, 150, 280], quick=[280]))
def test_copied_rows_count_once(distinct):
    rows = np.random.default_rng(0).permutation(N) % distinct
    assert_is_the_exact_fit(fit(START, X[rows], Y[rows]), X[:distinct], Y[:distinct])


@pytest.mark.slow
def test_replicates_all_count():
    x = X[np.arange(N) % 60]
    y = truth(x) + 0.2 * ERRORS
    assert_is_the_exact_fit(fit(START, x, y), x, y)


@pytest.mark.slow
def test_a_fit_on_copied_rows_is_saved_and_updated(tmp_path):
    rows = np.arange(N) % 150
    gp = fit(START, X[rows], Y[rows])
    sp.save(tmp_path / "gp.npz", gp)
    loaded = sp.load(tmp_path / "gp.npz")
    assert loaded.noise == gp.noise
    found = loaded.update(X[150:], Y[150:]).predict(NEW)
    _, mean, variance = dense(X, Y, *learnt(gp))
    assert rms((found[0] - mean) / np.sqrt(variance)) < 0.1
    np.testing.assert_allclose(found[1], variance, 0.1)


@pytest.mark.filterwarnings("ignore:A length scale")  # The entries are unrelated.
@pytest.mark.parametrize("points", cases([3, 6, 12, 30], quick=[12]))
def test_a_lookup_table_is_reproduced(points):
    rows = np.arange(N) % points
    gp = fit(START, X[rows], ERRORS[rows])
    assert rms(gp.mean(X[:points]) - ERRORS[:points]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_tied_answers_at_close_points_buy_no_likelihood_in_any_units(seed):
    """Most rows answer no, so those that differ in the day alone often agree."""
    rng, rows = np.random.default_rng(seed), 2 * N
    age = rng.integers(0, 6, rows)
    years, children, rating = (
        rng.binomial(*p, rows) for p in [(age, 0.7), (age, 0.4), (4, 0.8)]
    )
    x = np.c_[age, years, children, rating, rng.integers(0, 365, rows)].astype(float)
    chance = 0.02 + 0.12 * years * (rating < 4)
    y = rng.random(rows) < chance

    def predicted(x):
        start = sp.Matern(1.5, np.ones(5))
        return fit(start, x[:N], y[:N], rank=32, neighbours=96).mean(x[N:])

    raw, standardised = predicted(x), predicted((x - x.mean(axis=0)) / x.std(axis=0))
    assert rms(raw - chance[N:]) < 0.6 * chance.std()
    assert rms(raw - standardised) < 0.1 * chance.std()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_y_changes_nothing(unit):
    clean, gp = fit(START, X, Y), fit(START, X, unit * Y)
    assert_close(gp.mean(NEW) / unit, clean.mean(NEW), 5e-3)
    assert_close(float(gp.noise) / unit**2, clean.noise, 0.02)


def test_a_y_whose_variance_overflows_is_refused_by_name():
    with pytest.raises(ValueError, match="`y` has a standard deviation.*Rescale"):
        fit(START, X, 1e25 * Y)


QUANTITIES = np.arange(1.0, N + 1)
CONSTANTS = {
    "inexact": np.full(N, 273.15),
    "zero": np.zeros(N),
    "rounded": 19.99 * QUANTITIES / QUANTITIES,
    "rounded in float32": np.float32(0.1 * QUANTITIES) / np.float32(QUANTITIES),
}


@pytest.mark.parametrize("name", cases([*CONSTANTS], quick=["inexact"]))
def test_a_constant_y_is_predicted(name):
    mean, variance = fit(START, X, CONSTANTS[name]).predict(NEW)
    np.testing.assert_allclose(mean, CONSTANTS[name][0], 1e-6)
    assert 0 <= variance.min() <= variance.max() < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The noise stopped")  # Idle columns stand in for it.
@pytest.mark.parametrize("seed", [0, 9])
def test_three_columns_are_found_among_forty(seed):
    """The second draw is one on which a poor start takes most of y for noise."""
    rng = np.random.default_rng(seed)
    x, new, errors = (rng.normal(size=shape) for shape in ((N, 40), (200, 40), N))

    def f(x):
        return np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]

    gp = fit(sp.Matern(1.5, np.ones(40)), x, f(x) + 0.1 * errors)
    assert set(np.argsort(gp.kernel.lengthscale)[:3].tolist()) == {0, 1, 2}
    assert rms(gp.mean(new) - f(new)) < 0.2


class Wrapped(eqx.Module):
    inner: sp.RBF

    def __call__(self, a, b):
        return self.inner(a, b)


@pytest.mark.slow
def test_a_kernel_inside_a_users_module_is_learnt_as_it_is_outside():
    x = 1000 * np.random.default_rng(0).random(200)
    y = 100 * (np.sin(x / 150) + 0.1 * ERRORS[:200])
    plain, wrapped = (
        fit(k, x, y) for k in (sp.RBF(3e3, 1e4), Wrapped(sp.RBF(3e3, 1e4)))
    )
    assert abs(wrapped.log_marginal_likelihood - plain.log_marginal_likelihood) < 0.1
    assert_close(wrapped.kernel.inner.lengthscale, plain.kernel.lengthscale, 0.05)


TIME = np.arange(2500.0)
# The function, the noise's deviation, and the error that a fit may have.
SERIES = {
    "line": (TIME / 100, 0.2, 0.05),
    "wiggle on a trend": (TIME / 100 + 0.3 * np.sin(TIME / 3), 0.01, 0.02),
    "sine": (np.sin(TIME / 500), 0.001, 0.001),
    "no noise": (np.sqrt(TIME + 50), 0.0, 0.05),
}


@pytest.mark.slow
@pytest.mark.precision
@pytest.mark.filterwarnings("ignore:The noise stopped")
@pytest.mark.parametrize("name", SERIES)
def test_a_plain_series_is_fitted_at_any_noise(name):
    f, deviation, bound = SERIES[name]
    y = f + deviation * normal(len(f), seed=1)
    gp = sp.fit_gp(sp.RBF(1.0), TIME, y, key=key())
    assert rms(gp.mean(TIME) - f) < bound


@pytest.mark.slow
@pytest.mark.precision
@pytest.mark.filterwarnings("ignore:The noise stopped", "ignore:The columns of `y`")
def test_columns_that_determine_y_and_one_hot_outputs_give_a_model():
    """As a total beside its parts does, or a class beside its features."""
    rng = np.random.default_rng(0)
    x = np.c_[rng.poisson([30, 150], (3500, 2)), rng.integers(0, [2, 7, 24], (3500, 3))]
    y = np.c_[np.log(x[:, 0] + x[:, 1]), np.eye(7)[x[:, 3]]]
    gp = fit(sp.Matern(1.5, np.ones(5)), x[:3000], y[:3000])
    assert np.all(np.std(gp.mean(x[3000:]) - y[3000:], axis=0) < 0.1 * y.std(axis=0))


YEARS = 2000 + np.sort(np.random.default_rng(0).uniform(0, 20, N))
TREND = 100 + 3 * (YEARS - 2000) + np.sin(2 * YEARS)


@pytest.mark.slow
@pytest.mark.precision
def test_raw_years_under_a_linear_term_are_fitted_or_warned_of():
    kernel, y = sp.Linear() + sp.RBF(), TREND + 0.1 * ERRORS
    assert rms(fit(kernel, YEARS, y).mean(YEARS) - TREND) < 0.05
    # A period cannot stand in for the trend, so the linear term must stay large.
    kernel = sp.Linear() + sp.Periodic(np.pi)
    with pytest.warns(RuntimeWarning, match="Centre the columns.*float64"):
        assert not fit(kernel, YEARS, y).converged
    assert rms(fit(kernel, YEARS - 2010, y).mean(YEARS - 2010) - TREND) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_two_wrong_rows_that_the_first_blocks_lack_do_not_carry_the_search_off(seed):
    def f(x):
        return truth(x) + 0.5 * np.sin(x[:, 2])

    x, new = normal(6000, 3, seed=seed), normal(500, 3, seed=99)
    x[:2] = x[2:4] + 1e-3
    y = f(x) + 3 * (np.arange(6000) < 2)
    gp = fit(sp.Matern(1.5, np.ones(3)), x, y, rank=16, neighbours=16, passes=0)
    assert 0.5 < gp.noise / (2 * 3**2 / 6000) < 2 and rms(gp.mean(new) - f(new)) < 0.05
