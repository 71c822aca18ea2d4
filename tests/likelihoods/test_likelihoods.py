"""Each likelihood beside SciPy's, and its integrals beside a very fine grid."""

import itertools

import jax
import numpy as np
import pytest
from dense_ep import LIKELIHOODS, moments
from scipy import stats

import jaxspsd as sp
from jaxspsd.likelihoods.quadrature import tilted

# Observations, and the Gaussian's means and variances.
GRIDS = {
    "bernoulli": ([0, 1], [-300, -3, 0, 40], [1e-4, 1, 1e4]),
    "poisson": ([0, 1, 29, 30, 5000], [-8, 2, 8.5], [1e-2, 1, 100]),
    "negative binomial": ([0, 3, 5000], [-3, 0, 8], [1e-3, 1, 9]),
    "student's t": ([0, 0.5, 5, 100], [0, 1], [1e-4, 1, 100]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_log_probability_is_scipys(name, dtype):
    ours, theirs, _ = LIKELIHOODS[name]
    y, f = np.array(list(itertools.product(*GRIDS[name][:2])), dtype).T
    found, within = ours()(y, f), 1e-4 if dtype == np.float32 else 1e-6
    assert found.dtype == dtype
    np.testing.assert_allclose(
        found, theirs(1.0 * y.astype(float), f.astype(float)), within, 1e-12
    )


def test_a_huge_count_keeps_its_digits_in_float32():
    f = np.float32(np.log(1e6) + np.array([0, 1e-3]))
    expected = LIKELIHOODS["poisson"][1](1e6, f.astype(float))
    np.testing.assert_allclose(sp.Poisson()(np.float32(1e6), f), expected, atol=2e-3)
    for size in (2.0, 1e5, 1e8):
        expected = stats.nbinom.logpmf(
            1e6, size, size / (size + np.exp(f.astype(float)))
        )
        found = sp.NegativeBinomial(1 / size)(np.float32(1e6), f)
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("name", GRIDS)
def test_integrals_resolve_steps_narrow_peaks_and_two_modes(name):
    ours, theirs, _ = LIKELIHOODS[name]
    rows = np.array(list(itertools.product(*GRIDS[name])))
    found = jax.jit(tilted)(ours(), *rows.astype(np.float32).T)
    for i, (y, mean, variance) in enumerate(rows):
        wide = mean + variance**0.5 * np.linspace(-14, 14, 20_001)
        nodes = np.unique(np.r_[wide, np.linspace(-12, 12, 50_001)])
        mass, centre, spread = moments(theirs, y, mean, variance, nodes)
        assert found.log_mass[i] == pytest.approx(mass, rel=2e-4, abs=2e-4)
        assert abs(found.mean[i] - centre) < 2e-3 * spread**0.5
        assert found.precision[i] + 1 / variance == pytest.approx(1 / spread, rel=1e-3)


def test_a_faint_likelihoods_precision_does_not_cancel():
    mean, variance = np.float32([-9, 1e-3])
    found = tilted(sp.Poisson(), *jax.numpy.array([[0], [mean], [variance]]))
    assert found.precision[0] == pytest.approx(np.exp(mean + variance / 2), rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.NegativeBinomial(0.0), "`dispersion` must be positive"),
        (lambda: sp.StudentT(-1.0), "`df` must be positive"),
        (lambda: sp.StudentT(scale=[1.0, 2.0]), "`scale` must be a scalar"),
        (lambda: sp.Categorical(1), "`classes` must be at least 2"),
        (lambda: sp.Categorical(), "missing a required argument: 'classes'"),
    ],
)
def test_a_bad_parameter_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
