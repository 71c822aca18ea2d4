"""`latent_gp`, beside dense expectation propagation, and sampling on a few rows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_ep import LIKELIHOODS, drawn, field, matern, moments, propagated
from marks import cases
from reference import assert_close, key, normal, slope
from scipy import special, stats

import jaxspsd as sp

N, NEW = 150, field(12, seed=1)[0]
X, F = field(N)
MANY = 2100  # Too many for the dense system.
SPARSE = {"rank": 60, "neighbours": 60}


def latent(x, y, likelihood, dtype=np.float32, variance=1.5, **options):
    K = sp.KernelMatrix(sp.Matern(1.5, 0.4, variance), x.astype(dtype))
    return sp.latent_gp(K, y, likelihood, key=key(), **options)


@pytest.mark.parametrize("name", cases(list(LIKELIHOODS), quick=["poisson"]))
def test_it_is_dense_expectation_propagation(name, dtype):
    (ours, theirs, _), offset = LIKELIHOODS[name], 0.3 * normal(N)
    x, y = drawn(name, N, offset=offset + 0.5)
    gp = latent(x, y, ours(), dtype, offset=offset, prior_mean=0.5)
    exact = propagated(matern(x, x), y, theirs, offset + 0.5)
    mean, variance = exact.predict(matern(NEW, x), 1.5)
    found = gp.predict(NEW)
    assert gp.converged and found[0].dtype == dtype
    assert np.abs((found[0] - 0.5 - mean) / variance**0.5).max() < 0.01
    np.testing.assert_allclose(found[1], variance, rtol=0.01)
    assert gp.log_marginal_likelihood == pytest.approx(exact.evidence, abs=0.05)

    rows = zip(y[:12], mean + 0.5 - 0.2, variance, strict=True)
    expected = [moments(theirs, *row)[0] for row in rows]
    assert_close(gp.log_density(NEW, y[:12], offset=-0.2), expected, 0.01)
    f = (
        mean
        + 0.5
        - 0.2
        + variance**0.5 * stats.norm.ppf(np.arange(0.5, 9999) / 9999)[:, None]
    )
    link = {"bernoulli": special.expit, "student's t": lambda f: f}.get(name, np.exp)
    assert_close(gp.expected(NEW, offset=-0.2), link(f).mean(axis=0), 0.01)


@pytest.mark.parametrize("name", cases(list(LIKELIHOODS), quick=["poisson"]))
def test_on_a_few_rows_it_is_near_the_true_posterior(name):
    (ours, theirs, _), (x, y) = LIKELIHOODS[name], drawn(name, 4)
    lower = np.linalg.cholesky(matern(x, x))
    f = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**19)) @ lower.T
    weights = np.exp(theirs(y, f).sum(axis=1))
    mean = np.average(f, 0, weights)
    variance = np.average((f - mean) ** 2, 0, weights)
    found = (gp := latent(x, y, ours())).predict(x)
    assert np.abs((found[0] - mean) / variance**0.5).max() < 0.05
    np.testing.assert_allclose(found[1], variance, rtol=0.1)
    assert gp.log_marginal_likelihood == pytest.approx(np.log(weights.mean()), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bernoulli", "student's t"])
def test_on_many_rows_it_is_near_the_dense_result(name):
    (x, y), likelihood = drawn(name, MANY), LIKELIHOODS[name][0]()
    gp, exact = latent(x, y, likelihood), latent(x, y, likelihood, rank=MANY)
    assert "vecchia" in gp.summary() and "exact" in exact.summary() and gp.converged
    (mean, variance), expected = gp.predict(NEW), exact.predict(NEW)
    assert np.abs((mean - expected[0]) / expected[1] ** 0.5).max() < 0.15
    np.testing.assert_allclose(variance, expected[1], rtol=0.1)
    assert abs(gp.log_marginal_likelihood - exact.log_marginal_likelihood) < 3


def test_separable_classes_settle_at_a_huge_variance():
    gp, (new, truth) = latent(X, F > 0, sp.Bernoulli(), variance=1e4), field(N, 1)
    assert gp.converged and gp.log_density(new, truth > 0).mean() > -0.2


@pytest.mark.parametrize("level", [0.0, "constant"])
def test_counts_that_are_all_zero_give_a_tiny_rate(level):
    gp = latent(X, np.zeros(N), sp.Poisson(), prior_mean=level)
    assert gp.converged and 0 < gp.expected(X).sum() < (1 if level else 10)


@pytest.mark.parametrize("offset", [0.0, 8.0])
def test_counts_in_the_thousands_are_a_regression_on_their_logarithms(offset):
    x, y = drawn("poisson", N, offset=8.0)
    gp, noisy = latent(x, y, sp.Poisson(), offset=offset), matern(x, x) + np.diag(1 / y)
    weights = np.linalg.solve(noisy, matern(x, NEW)).T
    mean, variance = gp.predict(NEW)
    assert gp.converged and np.abs(mean - weights @ (np.log(y) - offset)).max() < 2e-3
    assert_close(variance, 1.5 - np.sum(weights * matern(NEW, x), axis=1), 0.01)


def test_repeated_rows_with_different_labels_give_their_shares():
    x, labels = np.repeat([[0.0, 0], [9, 9]], 75, axis=0), np.arange(N) % 5 == 0
    gp = latent(x, labels ^ (x[:, 0] > 0), sp.Bernoulli(), variance=100.0)
    np.testing.assert_allclose(gp.expected(x[[0, -1]]), [0.2, 0.8], atol=0.005)


class Laplace(eqx.Module):
    scale: float = 0.3

    def log_prob(self, y, f):
        return -jnp.abs(y - f) / self.scale - jnp.log(2 * self.scale)


@pytest.mark.parametrize(
    "case",
    cases(
        {
            "labels": ("bernoulli", lambda y, f: y * f - jax.nn.softplus(f)),
            "counts": (
                "poisson",
                lambda y, f: jax.scipy.stats.poisson.logpmf(y, jnp.exp(f)),
            ),
            "reals": (
                "student's t",
                lambda y, f: jax.scipy.stats.t.logpdf(y, 4, f, 0.25),
            ),
        },
        quick=["counts"],
    ),
)
def test_a_users_function_gets_all_that_ours_get(case):
    name, own = case
    x, y = drawn(name, N)
    gp, ours = latent(x, y, own), latent(x, y, LIKELIHOODS[name][0]())
    assert gp.likelihood is own and gp.converged
    assert_close(gp.expected(NEW), ours.expected(NEW), 2e-3)
    assert_close(gp.log_density(NEW, y[:12]), ours.log_density(NEW, y[:12]), 2e-3)


@pytest.mark.slow
def test_a_module_with_a_kink_is_dense_expectation_propagation():
    y = F + np.random.default_rng(0).laplace(scale=0.3, size=N)
    exact = propagated(matern(X, X), y, lambda y, f: stats.laplace.logpdf(y, f, 0.3))
    gp, (mean, variance) = latent(X, y, Laplace()), exact.predict(matern(NEW, X), 1.5)
    assert np.abs((gp.mean(NEW) - mean) / variance**0.5).max() < 0.02


@pytest.mark.slow
def test_a_mean_comes_from_the_module_or_is_refused():
    class Unscaled(eqx.Module):
        def __call__(self, y, f):
            return -((y - 2 * f) ** 2)

    class WithMean(Unscaled):
        def mean(self, f):
            return 2 * f

    gp = latent(X, F, WithMean())
    assert_close(gp.expected(NEW), 2 * gp.mean(NEW), 1e-4)
    with pytest.raises(ValueError, match=r"a method `mean\(f\)`"):
        latent(X, F, Unscaled()).expected(NEW)


@pytest.mark.slow
@pytest.mark.parametrize("n", [N, MANY])
def test_derivatives_are_those_of_the_settled_result(n, x64, monkeypatch):
    monkeypatch.setattr("jaxspsd.gp.latent.sweeps.TOLERANCE", 1e-7)
    jax.clear_caches()
    x, y = drawn("negative binomial", n)

    def results(logs):
        variance, dispersion, exposure = jnp.exp(logs)
        likelihood, offset = sp.NegativeBinomial(dispersion), jnp.log(exposure)
        gp = latent(x, y, likelihood, np.float64, variance, offset=offset, **SPARSE)
        return jnp.stack([gp.log_marginal_likelihood / n, gp.expected(NEW)[0]])

    at, direction = jnp.array([0.3, -1, 0.2]), jnp.array([1, -0.7, 0.5])
    expected = slope(lambda step: jax.jit(results)(at + step * direction), 0.0, 1e-3)
    found = jax.jit(jax.jacrev(results))(at) @ direction
    jax.clear_caches()
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.slow
def test_a_sweep_under_vmap_spoils_only_its_bad_member():
    x, y = drawn("poisson", N)
    ys, variances = np.stack([y, y, y - 1]), np.float32([0.5, 2, 1])
    gps = jax.jit(jax.vmap(lambda y, v: latent(x, y, sp.Poisson(), variance=v)))(
        ys, variances
    )
    rates = jax.vmap(lambda gp: gp.expected(NEW))(gps)
    assert gps.converged.tolist() == [True, True, False] and np.isnan(rates[2]).all()
    for i in (0, 1):
        alone = latent(x, y, sp.Poisson(), variance=variances[i])
        assert_close(rates[i], alone.expected(NEW), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [sp.Bernoulli(), sp.Categorical(2)])
def test_a_mesh_and_a_stored_array_give_the_same(likelihood):
    (x, y), mesh = drawn("bernoulli", N + 1), jax.make_mesh((4,), ("rows",))
    expected = latent(x, y, likelihood).expected(NEW)
    K = sp.KernelMatrix(sp.Matern(1.5, 0.4, 1.5), x, mesh=mesh)
    assert_close(
        sp.latent_gp(K, y, likelihood, key=key()).expected(NEW), expected, 2e-3
    )
    gp = sp.latent_gp(matern(x, x), y, likelihood, key=key())
    assert_close(gp.expected(matern(NEW, x)), expected, 2e-3)


def test_sweeps_that_do_not_settle_say_so():
    with pytest.warns(RuntimeWarning, match="has not settled: after 100 sweeps"):
        gp = latent(X, F > 0, lambda y, f: 1e3 * jnp.sin(30 * f * (2 * y - 1)))
    assert not gp.converged


def test_counts_that_float32_cannot_follow_say_so():
    with pytest.warns(RuntimeWarning, match="more tightly than float32"):
        gp = latent(X, np.round(np.exp(15 + F / 9)), sp.Poisson(), offset=15.0)
    assert not gp.converged


COUNTS = drawn("poisson", N)[1]


@pytest.mark.parametrize(
    ("y", "likelihood", "options", "message"),
    [
        (2 * (F > 0) - 1, sp.Bernoulli(), {}, "labels 0 and 1 .* holds -1"),
        (COUNTS - 1, sp.Poisson(), {}, "must hold counts .* holds -1"),
        (COUNTS * 0 + 1.5, sp.Poisson(), {}, "must hold counts .* holds 1.5"),
        (COUNTS * 0 + 1.5, sp.NegativeBinomial(), {}, "must hold counts .* holds 1.5"),
        (COUNTS * 0 + 3, sp.Categorical(3), {}, "labels 0 to 2 .* holds 3"),
        (COUNTS * np.nan, sp.Poisson(), {}, "`y` must be finite"),
        (COUNTS[1:], sp.Poisson(), {}, r"`y` must have shape \(150,\)"),
        (X, sp.Poisson(), {}, r"`y` must have shape \(150,\)"),
        (
            COUNTS,
            sp.Poisson(),
            {"offset": np.where(F > 0, 0, -np.inf)},
            "exposure of zero",
        ),
        (COUNTS, sp.Poisson(), {"offset": F[1:]}, "`offset` must have shape"),
        (COUNTS, sp.Poisson(), {"prior_mean": F}, "for each row as `offset`"),
        (F > 0, sp.Categorical(2), {"offset": 1.0}, "takes no `offset`"),
        (COUNTS, sp.Poisson, {}, "with its brackets"),
        (COUNTS, "poisson", {}, "`likelihood` must be one such as"),
        (COUNTS, lambda y, f: jnp.stack([y, f]), {}, "to a scalar"),
        (COUNTS, lambda y, f: f if y else -f, {}, "`jnp.where` for `if`"),
        (COUNTS, lambda y, f: jnp.log(y - 1) - f**2, {}, "are not where `y` is [01]"),
    ],
)
def test_bad_input_is_refused_by_name(y, likelihood, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        latent(X, y, likelihood, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: gp.log_density(NEW, -np.ones(12)), "`y_new` must hold counts"),
        (lambda gp: gp.log_density(NEW, COUNTS), r"`y_new` must have shape \(12,\)"),
        (lambda gp: gp.log_density(NEW, COUNTS[:12], noise=1), "`noise` is Gaussian"),
        (lambda gp: gp.expected(NEW, offset=-np.inf), "exposure of zero"),
        (lambda gp: gp.update(NEW, COUNTS[:12]), "`update` needs Gaussian noise"),
        (
            lambda gp: gp.expected(pd.DataFrame(NEW), offset=pd.Series(F[:12])[::-1]),
            "index of `offset`",
        ),
    ],
)
def test_bad_new_rows_are_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(latent(X, COUNTS, sp.Poisson()))


def test_no_points_give_no_results():
    gp = latent(X, COUNTS, sp.Poisson())
    assert gp.expected(NEW[:0]).shape == gp.log_density(NEW[:0], []).shape == (0,)


@pytest.mark.parametrize("scale_outputs", [False, True])
def test_with_gaussian_noise_the_density_is_normal(scale_outputs):
    y, y_new = np.c_[F, 2 * X[:, 0]], normal(12, 2)
    options = {"noise": 0.2, "steps": 0, "scale_outputs": scale_outputs}
    gp = sp.fit_gp(sp.RBF(0.3), X, y, key=key(), **options)
    mean, variance = map(np.asarray, gp.predict(NEW))
    deviation = np.sqrt(variance.reshape(12, -1) + np.asarray(gp.noise))
    expected = stats.norm.logpdf(y_new, mean + F[:12, None], deviation)
    assert_close(gp.log_density(NEW, y_new, offset=F[:12]), expected, 1e-4)
    assert_close(gp.expected(NEW, offset=2.0), mean + 2, 1e-5)


@pytest.mark.parametrize("likelihood", [sp.Bernoulli(), sp.Categorical(2)])
@pytest.mark.parametrize("how", ["kernel", "array", "held"])
@pytest.mark.slow
def test_under_jit_a_bad_matrix_has_no_evidence_and_has_not_converged(how, likelihood):
    @jax.jit
    def fitted(scale, x):
        kernel, options = (
            sp.Matern(1.5, scale),
            {"likelihood": likelihood, "key": key()},
        )
        if how == "held":
            gp = sp.fit_gp(kernel, x, F > 0, steps=0, **options)
        else:
            array = scale * jnp.exp(-jnp.abs(x[:, :1] - x[None, :, 0]))
            K = sp.KernelMatrix(kernel, x) if how == "kernel" else array
            gp = sp.latent_gp(K, F > 0, **options)
        return gp.log_marginal_likelihood, gp.converged

    x = jnp.float32(X)
    assert np.isfinite(fitted(0.4, x)[0]) and fitted(0.4, x)[1]
    for evidence, converged in (fitted(-0.4, x), fitted(0.4, x.at[3].set(jnp.nan))):
        assert np.isnan(evidence) and not converged


@pytest.mark.parametrize("learns", cases([False, True], quick=[False]))
def test_an_exposure_without_its_logarithm_is_warned_of(learns):
    years = np.linspace(1.5, 15, N)
    y = np.random.default_rng(0).poisson(0.3 * years * np.exp(0.3 * F))

    def fitted(offset):
        if not learns:
            return latent(X, y, sp.Poisson(), offset=offset)
        options = {"key": key(), "likelihood": sp.NegativeBinomial(), "offset": offset}
        return sp.fit_gp(sp.Matern(1.5), X, y, **options)

    assert fitted(np.log(years)).converged
    with pytest.warns(RuntimeWarning, match="pass its logarithm"):
        fitted(years)


def test_labels_that_are_text_are_to_be_numbered():
    with pytest.raises(TypeError, match="number the labels"):
        latent(X, pd.Series(np.where(F > 0, "yes", "no")), sp.Bernoulli())
