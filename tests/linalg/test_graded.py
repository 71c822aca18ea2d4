import jax
import numpy as np
import pytest
import scipy.linalg
from reference import assert_close, normal, rbf, slope

from jaxspsd.linalg.graded import graded_cholesky, graded_solve


def test_two_panels_give_lapacks_results_and_their_derivatives(x64):
    x, rhs = normal(530, 3), normal(530, 2, seed=1)
    matrix, direction = rbf(x, x, 1.0) + np.eye(530), rbf(x, x, 0.3)

    def ours(t):
        return graded_solve(graded_cholesky(matrix + t * direction), (1 + t) * rhs)

    def theirs(t):
        lower = np.linalg.cholesky(matrix + t * direction)
        return scipy.linalg.solve_triangular(lower, (1 + t) * rhs, lower=True)

    assert_close(jax.jit(ours)(0.0), theirs(0.0), 1e-12)
    found = jax.jit(jax.grad(lambda t: (ours(t) ** 3).sum()))(0.0)
    assert_close(found, slope(lambda t: (theirs(t) ** 3).sum(), 0.0), 1e-6)


@pytest.mark.precision
def test_a_smooth_kernel_stays_definite_in_float32_at_the_least_noise():
    x = np.random.default_rng(0).random((2000, 1))
    matrix = rbf(x, x, 1.0) + 2.5e-5 * np.eye(2000)
    pivots = np.diagonal(jax.jit(graded_cholesky)(matrix.astype("f4"))) ** 2
    assert np.abs(pivots / np.diagonal(np.linalg.cholesky(matrix)) ** 2 - 1).max() < 0.1
