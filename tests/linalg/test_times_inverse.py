"""Features by substitution: their accuracy, and their derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, rbf

from jaxspsd.linalg.cholesky import ordered_factor, times_inverse

pytestmark = pytest.mark.precision


def test_features_reproduce_the_entries_and_dead_pivots_give_zeros():
    x = normal(1000, 3)
    C = jnp.asarray(rbf(x, x[:200], 3.0), jnp.float32)
    W = jax.jit(ordered_factor)(C[:200])
    live, rows = int(W.live.sum()), C[:, W.order]
    assert 50 < live < 150
    found = np.asarray(times_inverse(rows, W.lower, W.inverse.T), float)
    assert not found[:, live:].any()
    # Substitution is backward stable, however small the pivots (Higham 2002, theorem 8.5).
    errors = (found @ np.asarray(W.lower, float).T - np.asarray(rows, float))[:, :live]
    assert np.abs(errors).max() < 10 * np.finfo("f4").eps


def test_the_derivative_is_that_of_the_dense_formula():
    x = normal(40, 3)
    squared = jnp.asarray(-2 * np.log(rbf(x, x[:8], 1.0)), jnp.float32)

    def captured(scale):
        C = jnp.exp(-squared / (2 * scale**2))
        W = ordered_factor(C[:8])
        return jnp.sum(times_inverse(C[:, W.order], W.lower, W.inverse.T) ** 2)

    def dense(scale):
        C = rbf(x, x[:8], scale)
        return np.trace(C @ np.linalg.solve(C[:8], C.T))

    expected = (dense(1 + 1e-6) - dense(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(captured))(1.0) == pytest.approx(expected, rel=1e-4)
