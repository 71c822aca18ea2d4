import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from marks import cases
from reference import assert_close, counting_programs, key, normal
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp
from jaxspsd.gp.learning import objectives
from jaxspsd.gp.learning.data import read_table
from jaxspsd.gp.learning.parameters import Parameters
from jaxspsd.gp.learning.sampled import SampledLikelihood
from jaxspsd.inputs.checks import unchecked
from jaxspsd.systems.plan import Plan

X = np.hstack([normal(120, 2), np.zeros((120, 1))])
X[-10:] = X[:10]
Y = np.sin(3 * X[:, 0]) * np.cos(1.5 * X[:, 1]) + 0.1 * normal(120, seed=1)
START, NEW = sp.Matern(1.5, np.ones(3)), X[:7] + [0.1, 0.1, 0]
fit = functools.partial(sp.fit_gp, key=key(), rank=0)


def exact(lengthscale, variance, noise):
    noisy = variance * peer.Matern(lengthscale, nu=1.5)(X[:, :2]) + noise * np.eye(120)
    weights = np.linalg.solve(noisy, np.ones(120))
    return multivariate_normal(cov=noisy).logpdf(Y - weights @ Y / weights.sum())


def test_it_finds_the_exact_likelihoods_maximum(capsys):
    gp = fit(START, X, Y, progress=True)
    best = scipy.optimize.minimize(
        lambda t: -exact(np.exp(t[:2]), *np.exp(t[2:])), [0, 1, 0, -4]
    )
    found = exact(
        np.asarray(gp.kernel.lengthscale[:2]),
        float(gp.kernel.variance),
        float(gp.noise),
    )
    assert gp.converged and found > -best.fun - 0.02
    assert abs(gp.log_marginal_likelihood - found) < 0.02 > abs(gp.history[-1] - found)
    assert gp.history[-1] > gp.history[0] + 10
    assert f"step {len(gp.history):3d}" in capsys.readouterr().err


def test_a_raw_table_gives_the_standardised_ones_result_in_its_units():
    units, offsets = np.array([1e-3, 1e3, 1.0]), np.array([5.0, 1.7e9, 0.1])
    raw, new = (
        pd.DataFrame(x * units + offsets, columns=list("abc")) for x in (X, NEW)
    )
    clean, gp = fit(START, X, Y), fit(START, raw, pd.Series(3e6 + 1e3 * Y))
    (mean, variance), (right, spread) = gp.predict(new[list("cab")]), clean.predict(NEW)
    assert gp.converged
    assert_close((mean - 3e6) / 1e3, right, 2e-3)
    assert_close(variance / 1e6, spread, 0.02)
    assert_close(gp.noise / 1e6, clean.noise, 0.02)
    assert_close(
        (gp.kernel.lengthscale / units)[:2], clean.kernel.lengthscale[:2], 0.05
    )
    assert_close(gp.history[-1] + 120 * np.log(1e3), clean.history[-1], 1e-3)


@pytest.mark.slow
def test_one_length_scale_stays_one_unless_the_units_differ():
    x, units = X[:, :2] / X[:, :2].std(axis=0), np.array([1e-3, 1e3])
    clean, gp = fit(sp.Matern(1.5), x, Y), fit(sp.Matern(1.5), x * units, Y)
    assert clean.kernel.lengthscale.shape == ()
    assert_close(
        gp.kernel.lengthscale / units, np.full(2, clean.kernel.lengthscale), 0.03
    )


def test_few_steps_are_not_convergence_and_a_new_table_compiles_nothing():
    assert fit(START, X, Y).converged
    with counting_programs() as programs:
        short = fit(sp.Matern(1.5, np.full(3, 1e-7)), 2 * X[:110], Y[:110], steps=3)
    assert not programs and not short.converged and len(short.history) == 3
    none = fit(START, X, Y, steps=0, noise=0.25)
    assert eqx.tree_equal(none.kernel, START) and none.noise == 0.25
    assert not none.converged and len(none.history) == 0


class Own(eqx.Module):
    log_scale: jax.Array
    power: float = 1.0

    def __call__(self, a, b):
        return jnp.exp(
            -self.power * jnp.sum((a[0] - b[0]) ** 2) * jnp.exp(-self.log_scale)
        )


def test_it_learns_the_arrays_of_a_users_module():
    y = np.sin(6 * X[:, 0]) + 0.1 * normal(120, seed=1)
    gp = fit(Own(jnp.array(-4.0)), X, y)
    assert gp.converged and gp.kernel.power == 1
    assert -2 < gp.kernel.log_scale < -0.5 and 0.006 < gp.noise < 0.015
    with pytest.raises(ValueError, match="not finite|not definite|must be finite"):
        fit(Own(jnp.array(-200.0)), X, y)


@pytest.mark.slow
def test_it_finds_a_period_and_a_trend():
    t = np.linspace(1990, 2010, 120)
    y = 300 + 2 * (t - 2000) + 3 * np.sin(2 * np.pi * t / 1.01) + 0.2 * normal(120)
    gp = fit(sp.Periodic(1.0) + sp.RBF(), t, y)
    assert gp.converged and abs(gp.kernel.left.period - 1.01) < 1e-3


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_a_bad_member_spoils_no_other():
    x, ys = X.astype(np.float32), np.float32([Y, np.nan * Y, Y])
    sweep = jax.vmap(lambda y, noise: fit(START, x, y, noise=noise))
    gps = jax.jit(sweep)(ys, np.float32([0.03, 0.03, -1]))
    assert (
        gps.converged.tolist() == [True, False, False] and np.isnan(gps.noise[1:]).all()
    )
    assert gps.history.shape == (3, 400)
    assert (
        abs(gps.log_marginal_likelihood[0] - fit(START, x, Y).log_marginal_likelihood)
        < 0.05
    )


@pytest.mark.slow
def test_batches_of_blocks_recover_the_parameters_that_drew_the_data():
    x = np.random.default_rng(0).random((3000, 2), np.float32)
    truth = sp.KernelMatrix(sp.Matern(1.5, [0.05, 0.2], 2.0), x)
    y = np.linalg.cholesky(
        np.asarray(truth.to_dense(), float) + 0.1 * np.eye(3000)
    ) @ normal(3000)
    gp = fit(sp.Matern(1.5, np.ones(2)), x, y, rank=16, neighbours=32)
    np.testing.assert_allclose(gp.kernel.lengthscale, [0.05, 0.2], 0.2)
    assert gp.converged and abs(gp.noise - 0.1) < 0.01
    assert abs(gp.history[-1] / gp.log_marginal_likelihood - 1) < 0.03


@pytest.mark.slow
def test_with_all_rows_as_neighbours_the_batches_give_the_exact_likelihood(x64):
    K = sp.KernelMatrix(sp.Constant(), x := normal(300, 2))
    y, values = normal(300, seed=1), np.array([0.7, 1.0, 0.3])
    data = read_table(K, y, 0.0, Plan.of(key(), 10, 300), 0.0)
    parameters = Parameters(sp.Matern(1.5), values, np.ones(3), np.arange(3))

    @jax.jit
    @unchecked()
    def both(data):
        sampled = SampledLikelihood.at(data, *parameters(jnp.zeros(3)))
        return [
            objectives.evaluate(objective, parameters, jnp.zeros(3), 128)
            for objective in (sampled, objectives.DenseLikelihood(data))
        ]

    def by_numpy(step):
        scale, variance, noise = values * np.exp(step)
        noisy = variance * peer.Matern(scale, nu=1.5)(x) + noise * np.eye(300)
        return (
            multivariate_normal(cov=noisy).logpdf(y) / 300 + np.log(np.mean(y**2)) / 2
        )

    slopes = [(by_numpy(e) - by_numpy(-e)) / 2e-5 for e in 1e-5 * np.eye(3)]
    for value, gradient in both(data):
        assert_close(value, by_numpy(0), 1e-10)
        assert_close(gradient, slopes, 1e-8)


@pytest.mark.slow
def test_a_sample_of_blocks_has_the_gradient_of_its_own_value(x64):
    # Two outputs, rows with copies, few neighbours, and more blocks than are read.
    x, y = normal(1200, 2), normal(1200, 2, seed=1)
    x[-100:], y[-100:] = x[:100], y[:100]
    K, values = sp.KernelMatrix(sp.Constant(), x), np.array([0.7, 1.0, 0.3])
    data = read_table(K, y, 0.0, Plan.of(key(), 10, 8), 0.0, discount_repeats=True)
    parameters = Parameters(sp.Matern(1.5), values, np.ones(3), np.arange(3))
    choose = jax.jit(unchecked()(SampledLikelihood.at))
    sampled = choose(data, sp.Matern(1.5), jnp.array(0.3))
    at = jax.jit(lambda step: objectives.evaluate(sampled, parameters, step, 16))
    assert data.copies.max() == 2 and (sampled.members[1] >= 0).any()
    slopes = [(at(e)[0] - at(-e)[0]) / 2e-5 for e in 1e-5 * np.eye(3)]
    assert_close(at(np.zeros(3))[1], slopes, 1e-8)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("`y` must be finite", {"y": np.r_[Y[1:], np.nan]}),
        (r"`y` must have shape \(120,\)", {"y": Y[1:]}),
        ("`y` is too far from zero", {"y": Y + 1e9}),
        ("`x` must be finite", {"x": X * np.nan}),
        ("`noise` must be positive", {"noise": 0.0}),
        ("`steps` must be at least 0", {"steps": -1}),
        ("`lengthscale` must be a scalar or one per", {"kernel": sp.RBF(np.ones(2))}),
        ("`columns` names 'z'", {"kernel": sp.RBF().on("z")}),
        ("in another order", {"x": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}),
    ],
)
def test_bad_input_is_refused_by_name(message, changes):
    with pytest.raises(ValueError, match=message):
        fit(**{"kernel": START, "x": X, "y": Y} | changes)


def test_a_column_with_one_rare_value_is_found_to_be_irrelevant():
    x = X.copy()
    x[50, 2] = 1.0
    gp = fit(sp.Matern(1.5, np.full(3, 0.01)), x, Y)
    assert_close(gp.mean(NEW + [0, 0, 1]), gp.mean(NEW), 0.1)


class Edged(eqx.Module):
    scale: jax.Array

    def __call__(self, a, b):
        return jnp.exp(-(((a[0] - b[0]) / self.scale) ** 2)) + 0 * jnp.sqrt(
            0.01 - self.scale
        )


def test_stopping_at_the_edge_of_a_kernels_domain_is_not_convergence():
    gp = fit(Edged(jnp.array(0.005)), X, np.sin(X[:, 0]) + 0.1 * normal(120, seed=1))
    assert not gp.converged and len(gp.history) < 400 and gp.kernel.scale <= 0.01


@pytest.mark.parametrize("n", cases([700, 2048], slow=[2048]))
def test_up_to_2048_rows_it_is_the_exact_gp_whatever_the_rank(n):
    x, new = normal(n, 4), normal(20, 4, seed=2)
    y = np.sin(2 * x).sum(axis=1) + 0.3 * normal(n, seed=1)
    gp = fit(sp.Matern(1.5), x, y, neighbours=4, steps=4)
    kernel = float(gp.kernel.variance) * peer.Matern(
        float(gp.kernel.lengthscale), nu=1.5
    )
    noisy, level = kernel(x) + float(gp.noise) * np.eye(n), float(gp.prior_mean)
    weights = np.linalg.solve(noisy, kernel(x, new)).T
    mean, variance = gp.predict(new)
    assert_close(mean, level + weights @ (y - level), 1e-4)
    assert_close(variance, kernel.diag(new) - np.sum(weights * kernel(new, x), 1), 1e-3)
    likelihood = multivariate_normal(cov=noisy).logpdf(y - level)
    assert_close(gp.log_marginal_likelihood, likelihood, 1e-4)
    assert_close(gp.history[-1], likelihood, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n", [152, 2100])
def test_a_mesh_gives_one_devices_fit(n):
    x, mesh = normal(n, 2, dtype="f4"), jax.make_mesh((4,), ("rows",))
    y = np.sin(3 * x[:, 0]) + 0.1 * normal(len(x), seed=1, dtype="f4")
    split = jax.device_put((x, y), jax.NamedSharding(mesh, jax.P("rows")))
    found, expected = (
        fit(sp.Matern(1.5, np.ones(2)), *table, rank=8, neighbours=16, steps=5)
        for table in (split, (x, y))
    )
    assert_close(found.history, expected.history, 1e-3)
    assert_close(found.mean(x[:9]), expected.mean(x[:9]), 1e-2)
