"""A trend, against statsmodels' GLS and the dense formula of universal kriging."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.optimize
import statsmodels.api as sm
from reference import assert_close, key, normal
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp

NOISE, COLUMNS = 0.05, ["year", "height"]
KERNEL = sp.Matern(1.5, 0.5).on(["east", "north"])


def table(n, seed=0):
    """The height goes with the smooth field, so ordinary least squares is biased."""
    east, north, year, rough, noise = normal(n, 5, seed=seed).astype(float).T
    field = np.sin(2 * east) * np.cos(north)
    x = pd.DataFrame({"east": east, "north": north, "year": 2010 + 3 * year})
    x["height"] = 900 + 200 * field + 100 * rough
    return x, (field + 0.2 * x.year - 0.01 * x.height + NOISE**0.5 * noise).to_numpy()


NEW = table(12, seed=9)[0] + [0, 0, 20, 500]


def covariance(a, b, lengthscale=0.5, variance=1.0):
    kernel = peer.Matern(float(lengthscale), nu=1.5)
    return float(variance) * kernel(a[["east", "north"]], b[["east", "north"]])


class Exact:
    def __init__(self, x, y, lengthscale=0.5, variance=1.0, noise=NOISE):
        self.x, self.y, self.kernel = x, y, (lengthscale, variance)
        self.noisy = covariance(x, x, *self.kernel) + np.asarray(noise) * np.eye(len(x))
        self.basis = sm.add_constant(x[COLUMNS].to_numpy())
        self.gls = sm.GLS(y, self.basis, self.noisy).fit()
        self.errors = np.sqrt(np.diag(self.gls.normalized_cov_params))

    def likelihood(self):
        return multivariate_normal(cov=self.noisy).logpdf(self.gls.resid)

    def at(self, new):
        cross = covariance(new, self.x, *self.kernel)
        weights = np.linalg.solve(self.noisy, cross.T).T
        basis = sm.add_constant(new[COLUMNS].to_numpy(), has_constant="add")
        missed = basis - weights @ self.basis
        joint = covariance(new, new, *self.kernel) - weights @ cross.T
        joint += missed @ self.gls.normalized_cov_params @ missed.T
        return basis @ self.gls.params + weights @ self.gls.resid, joint

    def assert_matches(self, gp, within, has_variances=True):
        """In standard deviations."""
        mean, joint = self.at(NEW)
        found, variance = gp.predict(NEW)
        assert np.abs((found - mean) / joint.diagonal() ** 0.5).max() < within
        assert np.abs((gp.coefficients - self.gls.params) / self.errors).max() < within
        np.testing.assert_allclose(gp.standard_errors, self.errors, within)
        if has_variances:
            np.testing.assert_allclose(variance, joint.diagonal(), within)
        assert_close(gp.mean(NEW), found, 1e-6)


def dense(x, noise=NOISE):
    return sp.vecchia(sp.KernelMatrix(KERNEL, x), noise, key=key(), neighbours=400)


def sparse(x):
    return sp.vecchia(
        sp.KernelMatrix(KERNEL, x), NOISE, key=key(), rank=30, neighbours=60
    )


def test_it_is_generalised_least_squares_and_universal_kriging(dtype):
    x, y = table(200)
    noise = NOISE * (1 + np.arange(200) % 3)
    gp = sp.gp_regression(dense(x, noise), y, trend=COLUMNS)
    exact, within = Exact(x, y, noise=noise), 3e-3 if dtype is np.float32 else 1e-6
    exact.assert_matches(gp, within)
    assert abs(gp.log_marginal_likelihood - exact.likelihood()) < 10 * within
    assert_close(gp.covariance(NEW), exact.at(NEW)[1], within)


def test_draws_have_the_trends_uncertainty():
    x, y = table(700)
    gp = sp.gp_regression(sparse(x), y, trend=COLUMNS)
    new = x[:12] + [0.01, 0, 300, 0]
    draws = np.asarray(gp.sample(new, 4000, key=key()), float)
    assert_close(np.cov(draws.T), Exact(x, y).at(new)[1], 0.1)


def test_refinement_reaches_the_exact_coefficients_from_a_coarse_start():
    x, y = table(700)
    K = sp.KernelMatrix(KERNEL, x)
    A = sp.approximate(K, 40, key=key())
    gp = sp.gp_regression(A, y, NOISE, trend=COLUMNS, refine=K, tolerance=0.01)
    Exact(x, y).assert_matches(gp, 0.03, has_variances=False)


@pytest.mark.parametrize(("build", "within"), [(dense, 3e-3), (sparse, 0.15)])
def test_an_update_estimates_it_again_and_survives_a_file(build, within, tmp_path):
    x, y = table(380)
    sp.save(
        tmp_path / "gp.npz", sp.gp_regression(build(x[:200]), y[:200], trend=[2, 3])
    )
    gp = sp.load(tmp_path / "gp.npz").update(x[200:300], y[200:300])
    gp = gp.update(x[300:], y[300:])
    (exact := Exact(x, y)).assert_matches(gp, within)
    assert abs(gp.log_marginal_likelihood - exact.likelihood()) < 10 * within


def test_leaving_a_row_out_is_a_refit_without_it():
    x, y = table(40)
    mean, variance = sp.leave_one_out(dense(x), y, trend=COLUMNS)
    for row in (0, 17, x.year.argmax()):
        expected, joint = Exact(x.drop(row), np.delete(y, row)).at(x[row : row + 1])
        assert abs(mean[row] - expected[0]) < 1e-3
        assert_close(variance[row], joint[0, 0] + NOISE, 1e-3)


def test_outputs_have_a_column_each_and_no_columns_leave_the_constant():
    x, y = table(200)
    gp = sp.gp_regression(dense(x), np.stack([y, 1 - 2 * y], 1), trend=[])
    level = sp.gp_regression(dense(x), y, prior_mean="constant").prior_mean
    assert_close(gp.coefficients, [[level, 1 - 2 * level]], 1e-6)
    assert gp.standard_errors.shape == (1, 2)


def test_raw_timestamps_need_no_centring():
    t = 1.7e9 + np.arange(200.0)
    y = 0.01 * np.arange(200) + 0.1 * normal(200)
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(5.0, 0.01), t), 0.01, key=key())
    gp = sp.gp_regression(P, y, trend="linear")
    noisy = 0.01 * (peer.RBF(5.0)(t[:, None] - t[0]) + np.eye(200))
    gls = sm.GLS(y, sm.add_constant(t - t[0]), noisy).fit()
    assert_close(gp.coefficients[1], gls.params[1], 1e-5)
    assert_close(gp.mean(t[:1] + 1000), [gls.params @ [1, 1000]], 1e-5)


def test_gradients_pass_through_the_estimate():
    x, y = table(100)

    def ours(lengthscale):
        K = sp.KernelMatrix(sp.Matern(1.5, lengthscale).on(["east", "north"]), x)
        gp = sp.gp_regression(sp.vecchia(K, NOISE, key=key()), y, trend=COLUMNS)
        mean, variance = gp.predict(NEW)
        return jnp.stack([gp.log_marginal_likelihood, mean[0], variance[0]])

    def exact(lengthscale):
        mean, joint = (found := Exact(x, y, lengthscale)).at(NEW)
        return np.array([found.likelihood(), mean[0], joint[0, 0]])

    np.testing.assert_allclose(jax.jacrev(ours)(0.5), ref.slope(exact, 0.5), 5e-3)


def test_fit_gp_maximises_the_likelihood_with_the_trend():
    x, y = table(150)
    gp = sp.fit_gp(KERNEL, x, y, key=key(), trend=COLUMNS)
    found = gp.kernel.kernel.lengthscale, gp.kernel.kernel.variance, gp.noise
    best = scipy.optimize.minimize(
        lambda t: -Exact(x, y, *np.exp(t)).likelihood(),
        [0, 0, -3],
        method="Nelder-Mead",
    )
    np.testing.assert_allclose(found, np.exp(best.x), 0.05)
    Exact(x, y, *found).assert_matches(gp, 3e-3)


@pytest.mark.slow
def test_on_many_rows_a_confounded_column_is_not_learnt_as_noise():
    x, y = table(3000)
    gp = sp.fit_gp(KERNEL, x, y, key=key(), trend=COLUMNS, rank=32, neighbours=32)
    assert abs(gp.noise / NOISE - 1) < 0.08
    assert (
        np.abs(gp.coefficients[1:] - np.r_[0.2, -0.01]) < 3 * gp.standard_errors[1:]
    ).all()


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        (["year", "depth"], "`trend` names 'depth'"),
        ("quadratic", "`trend` names 'quadratic'"),
        ([9], "`trend` holds 9"),
        (True, 'must be "linear", or a list'),
        (["year", "height", "age"], "collinear: age is"),
        (["year", "same"], "collinear: same is constant"),
        (["height", "height"], "collinear: height is"),
    ],
)
def test_bad_columns_are_refused_by_name(trend, message):
    x, y = table(50)
    x = x.assign(age=2027 - x.year, same=0.1)
    with pytest.raises((TypeError, ValueError), match=message):
        sp.gp_regression(dense(x), y, trend=trend)
    with pytest.raises((TypeError, ValueError), match=message):
        sp.fit_gp(KERNEL, x, y, key=key(), trend=trend)


def test_a_full_set_of_indicators_is_collinear_with_the_constant():
    x = np.eye(60)[np.arange(240) % 60]
    P = sp.vecchia(sp.KernelMatrix(sp.RBF(), x), 0.1, key=key())
    with pytest.raises(ValueError, match="collinear: column 59 is"):
        sp.gp_regression(P, normal(240), trend="linear")
    assert np.isfinite(
        sp.gp_regression(P, normal(240), trend=slice(59)).coefficients
    ).all()


def test_what_has_no_points_or_no_trend_says_so():
    x, y = table(50)
    A = sp.approximate(sp.KernelMatrix(KERNEL, x), 10, key=key())
    with pytest.raises(TypeError, match="`trend` needs the rows' points"):
        sp.gp_regression(A, y, NOISE, trend=COLUMNS)
    with pytest.raises(AttributeError, match="given a `trend` has `coefficients`"):
        _ = sp.gp_regression(A, y, NOISE).coefficients
