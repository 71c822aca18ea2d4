"""Outputs in different units, against the dense GP on each."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from reference import assert_close, key, normal
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp

X, NEW = normal(300, 2), normal(1000, 2, seed=1)
fit = functools.partial(sp.fit_gp, sp.Matern(1.5), key=key())


def outputs(x, spreads, seed=2):
    """The second is the noisier."""
    fields = np.c_[np.sin(2 * x[:, 0]), np.cos(x[:, 0] + x[:, 1])]
    return (5 + fields + [0.1, 0.25] * normal(len(x), 2, seed=seed)) * spreads


@pytest.mark.parametrize("spreads", [(15_000, 0.01), (1, 30)])
def test_each_output_is_learnt_and_has_its_own_intervals(spreads):
    with pytest.warns(RuntimeWarning, match="`scale_outputs=True`"):
        fit(X, outputs(X, spreads))
    gp = fit(X, outputs(X, spreads), scale_outputs=True)
    mean, variance = gp.predict(NEW)
    errors = mean - outputs(NEW, spreads, seed=3)
    assert (errors.std(axis=0) / np.array(spreads) < np.array([0.16, 0.3])).all()
    inside = np.mean(errors**2 < 1.96**2 * (variance + gp.noise[None]), axis=0)
    assert (np.abs(inside - 0.95) < 0.03).all()
    told = re.findall(r"intervals, % +\[(.*), (.*)\]", gp.summary())
    assert (np.abs(np.array(told, float) - 95) < 2.5).all()


def test_an_update_matches_the_outputs_by_name(tmp_path):
    y = pd.DataFrame(outputs(X, (15_000, 0.01)), columns=["price", "rate"])
    sp.save(tmp_path / "gp.npz", fit(X[:280], y[:280], scale_outputs=True))
    update = functools.partial(sp.load(tmp_path / "gp.npz").update, X[280:])
    swapped, plain = update(y[280:][["rate", "price"]]), update(y[280:].to_numpy())
    assert (swapped.mean(X) == plain.mean(X)).all()
    with pytest.raises(ValueError, match=r"columns of `y`, but it lacks \['rate'\]"):
        update(y[280:].rename(columns={"rate": "cost"}))


def test_after_a_file_and_an_update_each_is_its_own_dense_gp(tmp_path):
    y = outputs(X, (15_000, 0.01))
    sp.save(tmp_path / "gp.npz", fit(X[:280], y[:280], scale_outputs=True))
    gp, new = sp.load(tmp_path / "gp.npz").update(X[280:], y[280:]), NEW[:9]
    draws, likelihood = gp.sample(new, 3000, key=key()), 0
    # Far from the rows, the variance is the prior's.
    priors = gp.predict(np.full((1, 2), 1e3))[1][0]
    for i, (prior, noise) in enumerate(zip(priors, gp.noise, strict=True)):
        kernel = float(prior) * peer.Matern(float(gp.kernel.lengthscale), nu=1.5)
        noisy, level = kernel(X) + float(noise) * np.eye(300), float(gp.prior_mean[i])
        weights = np.linalg.solve(noisy, kernel(X, new)).T
        joint = kernel(new) - weights @ kernel(X, new)
        assert_close(gp.mean(new)[:, i] - level, weights @ (y[:, i] - level), 1e-3)
        assert_close(gp.covariance(new)[..., i], joint, 2e-3)
        assert_close(draws[..., i].var(axis=0), joint.diagonal(), 0.1)
        likelihood += multivariate_normal(cov=noisy).logpdf(y[:, i] - level)
    assert abs(gp.log_marginal_likelihood - likelihood) < 0.1


def test_with_a_held_noise_the_scales_are_the_standard_deviations():
    y = outputs(X, (15_000, 0.01))
    gp = fit(X, y, scale_outputs=True, noise=0.1, learn_noise=False)
    np.testing.assert_allclose(gp.noise, 0.1 * y.var(axis=0), 1e-5)


@pytest.mark.slow
def test_a_constant_output_spoils_no_other_under_jit_or_not():
    y = np.float32(np.c_[outputs(X, (1e3, 1)), np.full(300, 7.0)])
    scaled = functools.partial(fit, X, scale_outputs=True)
    plain, jitted = scaled(y).predict(NEW), jax.jit(scaled)(y).predict(NEW)
    assert (plain[0][:, 2] == 7).all()
    np.testing.assert_allclose(jitted[0], plain[0], 1e-2)
    np.testing.assert_allclose(jitted[1], plain[1], 0.05)
