import jax
import numpy as np
import pytest
from reference import assert_close, normal
from scipy.stats import multivariate_normal

from jaxspsd.linalg.conditional import conditional

ROOT, VALUES = normal(7, 7), normal(3, 7, 2, seed=1)
COVARIANCE = ROOT @ ROOT.T + np.eye(7)


def log_density(covariance, values):
    if len(values) == 0:
        return 0.0
    return multivariate_normal(cov=covariance).logpdf(values.T).mean()


def gradient(covariance, values):
    inverse = np.linalg.inv(covariance)
    solved = inverse @ values
    return (solved @ solved.T / values.shape[1] - inverse) / 2


@pytest.mark.parametrize("last", [1, 3, 7])
def test_a_conditional_is_the_whole_density_less_that_of_the_earlier_values(
    last, dtype
):
    # The covariance is shared, and so has to be repeated for the batch.
    shared = jax.numpy.asarray(COVARIANCE, dtype)
    batch = jax.vmap(lambda values: conditional(shared, values, last))
    found, first = jax.jit(batch)(VALUES.astype(dtype)), 7 - last
    tolerance = 100 * np.finfo(dtype).eps
    for whitener, white, partner, values in zip(*found, VALUES, strict=True):
        earlier = COVARIANCE[:first, :first], values[:first]
        volume = np.log(np.diagonal(whitener, first) ** 2 / (2 * np.pi)).sum()
        assert_close(
            (volume - np.sum(white**2) / 2) / 2,
            log_density(COVARIANCE, values) - log_density(*earlier),
            tolerance,
        )
        slope = whitener.T @ partner
        expected = gradient(COVARIANCE, values) - np.pad(gradient(*earlier), (0, last))
        assert_close((slope + slope.T) / 2, expected, tolerance)
