import jax
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf
from scipy.linalg import logm
from scipy.stats import multivariate_normal

import jaxspsd as sp
from jaxspsd.linalg.quadrature import solve_with_quadrature

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)


def exact(scale=1.5, noise=NOISE, y=Y):
    noisy = rbf(cloud(), cloud(), scale) + np.diag(noise)
    return multivariate_normal(cov=noisy).logpdf(y.T).sum()


def test_the_quadrature_is_the_matrix_logarithms(x64):
    M, z = ref.planted(np.geomspace(1e-3, 1e3, 20)), normal(20, 3)
    found = solve_with_quadrature(
        lambda v: M @ v, lambda v: v, jax.numpy.asarray(z), 200
    )
    assert_close(found.logarithm, np.diag(z.T @ logm(M) @ z) / np.sum(z * z, 0), 1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda K: sp.diagonal_nystrom(K, COLUMNS),
        pytest.param(lambda K: None, marks=pytest.mark.slow),
        pytest.param(lambda K: sp.spectral_shift(K, COLUMNS), marks=pytest.mark.slow),
        pytest.param(
            lambda K: sp.vecchia(K, 0.3, key=key(), rank=0), marks=pytest.mark.slow
        ),
    ],
    ids=["diagonal", "none", "shifted", "vecchia"],
)
def test_the_standard_error_is_honest_over_many_keys(build):
    K = lazy(cloud())
    P, keys = build(K), jax.random.split(key(), 400)
    values, errors = jax.vmap(
        lambda key: sp.log_likelihood(K, Y, NOISE, preconditioner=P, key=key)
    )(keys)
    scores = (values - exact()) / errors
    assert abs(values.mean() - exact()) < 3.5 * values.std() / 20
    assert 0.9 < scores.std() < 1.25 and 0.89 < np.mean(np.abs(scores) < 2) < 0.98


def test_an_exact_preconditioner_leaves_only_round_off(dtype):
    K = lazy(cloud().astype(dtype))
    A = sp.nystrom(K, np.arange(N))
    value, error = sp.log_likelihood(K, Y, NOISE, preconditioner=A, key=key())
    assert value.dtype == dtype and abs(value - exact()) < 3 * error
    assert error < 1e4 * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_gradient_is_unbiased_and_a_second_is_refused(is_fixed):
    def value(t, key):
        K = lazy(cloud(), 1.5 + t[0])
        A = sp.diagonal_nystrom(lazy(cloud()) if is_fixed else K, COLUMNS)
        y, noise = Y * (1 + t[2]), NOISE * (1 + t[1])
        return sp.log_likelihood(K, y, noise, preconditioner=A, key=key)[0]

    keys, zero = jax.random.split(key(), 400), np.zeros(3, np.float32)
    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(zero, keys)
    expected = ref.gradient(
        lambda t: exact(1.5 + t[0], NOISE * (1 + t[1]), Y * (1 + t[2])), 3
    )
    assert (
        np.abs(slopes.mean(0) - np.array(expected)) < slopes.std(0) / 5 + 0.02
    ).all()
    assert slopes.std(0).max() < 5
    with pytest.raises(TypeError, match="no second"):
        jax.eval_shape(jax.hessian(value), zero, key())


def test_bad_input_is_refused():
    K, options = lazy(cloud()), {"preconditioner": None, "key": key()}
    with pytest.raises(ValueError, match="`probes` must be at least 2"):
        sp.log_likelihood(K, Y, NOISE, probes=1, **options)
    with pytest.raises(ValueError, match="did not converge in `max_steps` = 2"):
        sp.log_likelihood(K, Y, NOISE, max_steps=2, **options)
    with pytest.raises(ValueError, match="must be positive definite"):
        sp.log_likelihood(np.float32([[1, 2], [2, 1]]), Y[:2], 0.1, **options)
