import jax
import numpy as np
import pytest
from marks import cases
from reference import (
    COLUMNS,
    N,
    assert_close,
    cloud,
    lazy,
    normal,
    prototype,
    rbf,
    slope,
    tolerance,
)

import jaxspsd as sp


def test_products_columns_and_shifts_equal_the_dense_ones(dtype):
    x, new, V = cloud(dtype), cloud(dtype, 30, seed=1), normal(N, 3, dtype=dtype)
    K, dense = lazy(x).shifted(0.5).shifted(-0.2), rbf(x, x) + 0.3 * np.eye(N)
    assert K.shape == (N, N) and K.cross(new).shape == (30, N)
    for actual, expected in [
        (K @ V, dense @ V),
        (K @ V[:, 0], dense @ V[:, 0]),
        (V.T @ K, V.T @ dense),
        (K.diagonal(), np.diag(dense)),
        (K.columns([60, 2, 2]), dense[:, [60, 2, 2]]),
        (K.cross(new) @ V, rbf(new, x) @ V),
    ]:
        assert_close(actual, expected, tolerance(dtype))


@pytest.mark.parametrize("block_size", cases([N - 1, N, N + 1, 1], quick=[N - 1]))
def test_block_size_changes_no_value_or_gradient(block_size, x64):
    x = cloud(np.float64)

    def loss(scale):
        K = sp.KernelMatrix(sp.RBF(scale), x, block_size=block_size)
        return sp.prototype(K, COLUMNS).trace() + (K @ x[:, 0])[0]

    def dense_loss(scale):
        K = rbf(x, x, scale)
        return np.trace(prototype(K, K[:, COLUMNS])) + K[0] @ x[:, 0]

    scales = np.array([1.0, 2.0])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(scales)
    assert_close(values, [dense_loss(s) for s in scales], 1e-11)
    assert_close(gradients, [slope(dense_loss, s) for s in scales], 1e-7)
