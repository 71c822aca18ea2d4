"""`fit_gp` with a likelihood."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from dense_ep import LIKELIHOODS, drawn, field
from marks import cases
from reference import assert_close, key, normal
from scipy import special
from sklearn.calibration import calibration_curve
from stress import judge
from stress.problems import Problem

import jaxspsd as sp

N = 400
(X, F), (NEW, F_NEW) = field(N), field(4000, seed=1)


def fit(x, y, likelihood, kernel=None, **options):
    kernel = sp.Matern(1.5) if kernel is None else kernel
    return sp.fit_gp(kernel, x, y, key=key(), likelihood=likelihood, **options)


@pytest.mark.parametrize("name", cases(list(LIKELIHOODS), quick=["bernoulli"]))
def test_it_stops_at_the_evidences_maximum(name):
    x, y = drawn(name, N)
    gp = fit(x, y, LIKELIHOODS[name][0]())

    def loss(logs):
        K = sp.KernelMatrix(sp.Matern(1.5, *np.exp(logs[:2])), x)
        likelihood = gp.likelihood._moved(jnp.float32(logs[2:]))
        found = sp.latent_gp(K, y, likelihood, key=key(), prior_mean="constant")
        return -float(found.log_marginal_likelihood)

    start = np.log([gp.kernel.lengthscale, gp.kernel.variance])
    start = np.r_[start, np.zeros(gp.likelihood._size())]
    simplex = np.vstack([start, start + 0.2 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": 40}
    best = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    assert gp.converged and gp.log_marginal_likelihood == pytest.approx(
        -loss(start), abs=0.05
    )
    assert gp.log_marginal_likelihood > -best.fun - 0.3
    assert gp.history[-1] == pytest.approx(float(gp.log_marginal_likelihood), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bernoulli", "negative binomial"])
def test_on_many_rows_it_scores_nearly_as_the_truth_does(name):
    (x, y), y_new = drawn(name, 3000), drawn(name, 4000, seed=1)[1]
    kind = type(LIKELIHOODS[name][0]())
    gp = fit(x, y, kind(), rank=60, neighbours=60)
    truth = LIKELIHOODS[name][1](y_new, F_NEW).mean()
    assert gp.converged and gp.log_density(NEW, y_new).mean() > truth - 0.012
    if name == "bernoulli":
        seen, said = calibration_curve(y_new, gp.expected(NEW), strategy="quantile")
        assert np.abs(seen - said).max() < 0.05
    else:
        assert gp.likelihood.dispersion == pytest.approx(0.25, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e5, 3e6), (1e-5, 0)])
def test_heavy_tails_resist_gross_outliers_in_any_units(unit, origin):
    x, y = drawn("student's t", N)
    y[::20] += 1000
    gp = fit(x, origin + unit * y, sp.StudentT())
    assert (
        gp.converged
        and 0.22 < gp.likelihood.scale / unit < 0.36
        and gp.likelihood.df == 4
    )
    assert np.std((gp.mean(NEW) - origin) / unit - F_NEW) < 0.12


@pytest.mark.slow
def test_many_rows_on_a_heavy_tails_flank_do_not_overshoot():
    problem = Problem(0, 42)
    verdict = judge.judge(problem, "fit_gp, likelihoods")
    assert verdict.name == judge.RIGHT and "student's t" in verdict.figures, verdict


@pytest.mark.slow
def test_a_trend_is_statsmodels_poisson_regression():
    offset = 0.3 * normal(N)
    y = np.random.default_rng(0).poisson(np.exp(2 + X @ [1.0, -2] + offset))
    x = X * [30, 1] + [1990, 0]
    kernel = sp.RBF(variance=1e-8)
    gp = fit(x, y, sp.Poisson(), kernel, offset=offset, trend="linear", steps=0)
    theirs = sm.GLM(y, sm.add_constant(x), sm.families.Poisson(), offset).fit()
    assert np.abs((gp.coefficients - theirs.params) / theirs.bse).max() < 0.02
    np.testing.assert_allclose(gp.standard_errors, theirs.bse, rtol=0.01)
    learnt = fit(x, y, sp.Poisson(), offset=offset, trend="linear")
    assert (
        np.abs((learnt.coefficients - theirs.params) / learnt.standard_errors).max() < 1
    )


def test_separable_classes_are_separated():
    gp = fit(X, F > 0, sp.Bernoulli())
    assert gp.converged and gp.log_density(NEW, F_NEW > 0).mean() > -0.1


@pytest.mark.parametrize("ones", [0, 1])
def test_a_class_with_hardly_a_row_is_as_rare_as_it_was(ones):
    gp = fit(X, np.arange(N) < ones, sp.Bernoulli())
    assert gp.converged and 0.5 * ones / N < gp.expected(NEW).mean() < (1 + ones) / N


@pytest.mark.slow
def test_one_class_in_a_thousand_is_found_where_it_lives():
    x, new = field(8000)[0], np.array([[0.5, 0.5], [0.1, 0.9]])
    is_near = np.linalg.norm(x - 0.5, axis=1) < 0.06
    labels = is_near & (np.cumsum(is_near) <= 8)
    gp = fit(x, labels, sp.Bernoulli(), rank=60, neighbours=60)
    inside, outside = gp.expected(new)
    assert gp.converged and 0.02 < inside < 0.4 and outside < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [sp.Poisson(), sp.NegativeBinomial()])
def test_no_counts_and_counts_in_the_thousands(likelihood):
    gp = fit(X, np.zeros(N), likelihood)
    assert gp.converged and gp.expected(NEW).max() < 1 / N
    gp = fit(*drawn("poisson", N, offset=8.0), likelihood)
    assert gp.converged and np.median(np.abs(gp.mean(NEW) - 8 - F_NEW)) < 0.015


@pytest.mark.slow
def test_what_is_held_stays_and_a_prior_pulls():
    x, y = drawn("negative binomial", N)
    options = {"learn_noise": False, "fixed": lambda k: k.lengthscale}
    gp = fit(x, y, sp.NegativeBinomial(2.0), sp.Matern(1.5, 0.25), **options)
    assert gp.likelihood.dispersion == 2 and gp.kernel.lengthscale == 0.25
    assert gp.kernel.variance != 1

    def log_prior(kernel, likelihood):
        logs = jnp.log(jnp.stack([kernel.variance / 9, likelihood.dispersion / 2]))
        return -1e4 * logs @ logs

    gp = fit(x, y, sp.NegativeBinomial(), log_prior=log_prior)
    np.testing.assert_allclose(
        [gp.kernel.variance, gp.likelihood.dispersion], [9, 2], 0.02
    )


class Normal(eqx.Module):
    log_deviation: jax.Array

    def __call__(self, y, f):
        return jax.scipy.stats.norm.logpdf(y, f, jnp.exp(self.log_deviation))


@pytest.mark.slow
def test_a_users_gaussian_likelihood_is_learnt_as_the_noise_is():
    y = 50 + F + 0.2 * normal(N)
    gp, usual = fit(X, y, Normal(jnp.zeros(()))), fit(X, y, None)
    assert_close(jnp.exp(2 * gp.likelihood.log_deviation), usual.noise, 0.03)
    assert abs(gp.log_marginal_likelihood - usual.log_marginal_likelihood) < 0.2
    assert_close(gp.expected(NEW[:9]) - 50, usual.mean(NEW[:9]) - 50, 0.01)


@pytest.mark.slow
def test_directions_are_found_from_labels():
    x, new = normal(1000, 6), normal(2000, 6, seed=1)
    y, y_new = (
        np.random.default_rng(2).random(len(x))
        < special.expit(4 * np.sin(x.sum(axis=1)))
        for x in (x, new)
    )
    kernel = sp.Matern(1.5, np.ones(6))
    plain, turned = (
        fit(x, y, sp.Bernoulli(), kernel, directions=d) for d in (False, True)
    )
    assert (
        turned.log_density(new, y_new).mean()
        > plain.log_density(new, y_new).mean() + 0.05
    )


def classes(x, f, seed):
    logits = 2 * np.c_[f, -f, 4 * x[:, 0] - 2.5, -9 + 0 * f]
    labels = np.argmax(
        logits + np.random.default_rng(seed).gumbel(size=logits.shape), 1
    )
    return labels, special.log_softmax(logits, axis=1)[np.arange(len(f)), labels].mean()


@pytest.mark.parametrize("steps", cases([None, 0], slow=[0]))
def test_many_classes_are_calibrated_and_one_may_have_one_row(steps):
    (y, _), (y_new, truth) = classes(X, F, 0), classes(NEW, F_NEW, 1)
    y[0] = 3
    gp = fit(X, y, sp.Categorical(4), sp.Matern(1.5, 0.4, 77.0), steps=steps)
    chances = np.asarray(gp.expected(NEW))
    np.testing.assert_allclose(chances.sum(axis=1), 1, 1e-5)
    assert gp.converged and 0.2 / N < chances[:, 3].mean() < 3 / N
    assert_close(gp.log_density(NEW, y_new), np.log(chances[range(4000), y_new]), 1e-4)
    assert gp.log_density(NEW, y_new).mean() > truth - 0.08
    shares = np.asarray(gp.expected(X)).mean(axis=0)
    np.testing.assert_allclose(shares, np.bincount(y) / N, atol=0.005)
    came = y_new[:, None] == np.arange(4)
    seen, said = calibration_curve(came.ravel(), chances.ravel())
    assert np.abs(seen - said).max() < 0.08
    draws = special.softmax(np.asarray(gp.sample(NEW[:16], 4000, key=key())), axis=2)
    assert np.abs(draws.mean(axis=0) - chances[:16]).max() < 0.03


@pytest.mark.slow
def test_it_learns_under_jit_and_vmap():
    x, y = drawn("poisson", 100)
    ys = np.stack([y, drawn("poisson", 100, offset=2.0)[1]])
    found = jax.jit(jax.vmap(lambda y: fit(x, y, sp.Poisson()).expected(NEW[:9])))(ys)
    for rates, y in zip(found, ys, strict=True):
        assert_close(rates, fit(x, y, sp.Poisson()).expected(NEW[:9]), 0.02)


@pytest.mark.slow
def test_it_learns_on_a_mesh():
    (x, y), mesh = drawn("negative binomial", N), jax.make_mesh((4,), ("rows",))
    split = jax.device_put(np.float32(x), jax.NamedSharding(mesh, jax.P("rows")))
    rates = (fit(x, y, sp.NegativeBinomial()).expected(NEW[:9]) for x in (split, x))
    assert_close(*rates, 0.02)


def test_the_summary_and_the_repr_name_the_likelihood():
    gp = fit(*drawn("bernoulli", N), sp.Bernoulli())
    assert "Bernoulli()" in gp.summary() and "likelihood=Bernoulli()" in repr(gp)
    assert "Leave-one-out NLL" in gp.summary() and "oise" not in gp.summary() + repr(gp)
    assert f"in {len(gp.history)} rounds" in gp.summary()


@pytest.mark.slow
def test_the_summary_has_what_was_learnt_of_classes_and_of_a_users_likelihood():
    own = fit(X, 50 + F + 0.2 * normal(N), Normal(jnp.zeros(())))
    value = f"{float(own.likelihood.log_deviation):.4g}"
    assert re.search(rf"Likelihood Normal +log_deviation +{value}\n", own.summary())
    classes = fit(X, np.digitize(F, [-0.5, 0.5]), sp.Categorical(3)).summary()
    assert re.search(r"Categorical\(3\)\n +temperature +[\d.]+\nMean", classes)


@pytest.mark.parametrize("name", ["y", "offset"])
def test_a_series_in_another_order_than_the_frame_is_refused(name):
    given = {"y": pd.Series(np.arange(N) % 3), "offset": pd.Series(np.zeros(N))}
    given[name] = given[name][::-1]
    with pytest.raises(
        ValueError, match=f"`{name}` holds the labels of `x` in another"
    ):
        fit(pd.DataFrame(X), given["y"], sp.Poisson(), offset=given["offset"])


@pytest.mark.parametrize(
    ("likelihood", "options", "message"),
    [
        (sp.Bernoulli(), {"noise": 0.1}, "`noise` is for Gaussian noise"),
        (sp.Bernoulli(), {"learn_noise": False}, "`learn_noise` is for Gaussian noise"),
        (
            sp.Poisson(),
            {"scale_outputs": True},
            "`scale_outputs` is for Gaussian noise",
        ),
        (sp.Categorical(2), {"offset": F}, "takes no `offset`"),
        (None, {"offset": F}, "`offset` needs a `likelihood`"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(likelihood, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(X, F > 0, likelihood, **options)
