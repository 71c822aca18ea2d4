import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    COLUMNS,
    N,
    assert_close,
    cloud,
    key,
    lazy,
    normal,
    prototype,
    rbf,
    slope,
    tolerance,
)

import jaxspsd as sp
from jaxspsd.matrices.products import gram
from jaxspsd.matrices.tiling import Tiling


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


@pytest.mark.parametrize("block_size", [N - 1, N, N + 1, 1])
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


@pytest.mark.parametrize("model", [sp.nystrom, sp.spectral_shift])
def test_no_n_by_n_array_hides_in_a_fit_or_its_gradient(model):
    n, rank = 200_000, 50

    def loss(scale, x):
        K = sp.KernelMatrix(sp.RBF(scale), x)
        A = model(K, sp.uniform_adaptive2(K, rank, key=key()))
        return A.logdet(0.1) + A.solve(x[:, 0], 0.1) @ x[:, 0]

    x = jax.ShapeDtypeStruct((n, 5), jnp.float32)
    program = jax.jit(jax.value_and_grad(loss)).lower(1.0, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * n * rank * 4


def test_a_dense_array_that_cannot_fit_is_refused_at_once():
    K = sp.KernelMatrix(sp.RBF(), np.zeros(1_000_000, np.float32))
    with pytest.raises(MemoryError, match="4000.0 GB"):
        K.to_dense()


def test_variances_at_many_points_hold_no_large_array():
    def variances(x, new):
        A = sp.approximate(sp.KernelMatrix(sp.RBF(), x), 50, key=key())
        return sp.gp_regression(A, x[:, 0], 0.1).predict(new)[1]

    x, new = (jax.ShapeDtypeStruct((n, 5), jnp.float32) for n in (200_000, 100_000))
    program = jax.jit(variances).lower(x, new).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2.5 * 200_000 * 50 * 4


@pytest.mark.parametrize("width", [100, 700])
def test_a_gram_matrix_in_panels_and_its_gradient_are_the_plain_ones(width, x64):
    rows, weights = normal(40, width), normal(width, width, seed=1)

    def weighted(rows):
        product = gram(Tiling(40, 20), rows)
        return (weights * product).sum(), product

    slope, product = jax.jit(jax.grad(weighted, has_aux=True))(rows)
    assert_close(product, rows.T @ rows, 1e-13)
    assert_close(slope, rows @ (weights + weights.T), 1e-13)
