import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import N, assert_close, cloud, key, lazy, normal, rbf, tolerance
from scipy.spatial.distance import cdist, pdist
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics import pairwise

import jaxspsd as sp

SCALES = np.array([0.5, 1.0, 2.0, 3.0, 4.0])


def gaussian(x, y, width=1.0):
    return jnp.exp(-jnp.sum((x - y) ** 2) / (2 * width**2))


KERNELS = {
    "rbf": (lambda: sp.RBF(SCALES, 2.0), lambda x: 2 * gp.RBF(SCALES)(x)),
    "matern12": (lambda: sp.Matern(0.5, 1.3), gp.Matern(1.3, nu=0.5)),
    "matern32": (lambda: sp.Matern(1.5, 1.3), gp.Matern(1.3, nu=1.5)),
    "matern52": (lambda: sp.Matern(2.5, SCALES), gp.Matern(SCALES, nu=2.5)),
    "laplacian": (
        lambda: sp.Laplacian(2.0),
        lambda x: pairwise.laplacian_kernel(x, gamma=0.5),
    ),
    "polynomial": (
        lambda: sp.Polynomial(3, 0.5, 2.0),
        lambda x: pairwise.polynomial_kernel(x, degree=3, gamma=0.5, coef0=2),
    ),
    "combined": (
        lambda: sp.RBF(2.0) * sp.Linear(3.0) + gaussian,
        lambda x: rbf(x, x, 2.0) * 3 * (x @ x.T) + rbf(x, x, 1.0),
    ),
    "partial": (lambda: functools.partial(gaussian, width=2.0), lambda x: rbf(x, x, 2)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_entries_equal_scikit_learns(name, dtype):
    make, peer = KERNELS[name]
    x = cloud(dtype)
    K = sp.KernelMatrix(make(), x, block_size=25)
    dense, diagonal = jax.jit(lambda K: (K.to_dense(), K.diagonal()))(K)
    expected = peer(x.astype(np.float64))
    chex.assert_type([dense, diagonal], dtype)
    assert_close(dense, expected, tolerance(dtype))
    assert_close(diagonal, np.diag(expected), tolerance(dtype))


def test_a_kernel_is_callable_on_two_points():
    x = cloud()
    assert_close(sp.RBF(1.5)(x[0], x[1]), rbf(x, x)[0, 1], 1e-5)


@pytest.mark.parametrize("dimension", [2, 7])
@pytest.mark.parametrize("kind", ["offset", "clusters"])
@pytest.mark.precision
def test_distant_float32_points_keep_their_distances(kind, dimension):
    x = normal(N, dimension)
    x[: N if kind == "offset" else N // 2] += 1e4
    x = x.astype(np.float32)
    dense = lazy(x, 0.7).to_dense()
    assert_close(dense, rbf(x, x, 0.7), 1e-5)
    np.testing.assert_array_equal(np.diag(dense), 1)


@pytest.mark.precision
def test_repeated_points_have_exactly_the_variance():
    x = np.tile(3 * normal(10, 40, dtype=np.float32), (2, 1))
    np.testing.assert_array_equal(np.diag(lazy(x, 2.0).to_dense(), 10), 1)


@pytest.mark.parametrize("kind", [np.float64, np.int64])
@pytest.mark.precision
def test_timestamps_survive_the_downcast_to_float32(kind):
    times = (1.4e9 + 61 * np.arange(N) + 1e6 * (np.arange(N) % 2)).astype(kind)
    K, new = lazy(times, 600.0), times[:7] + 13
    assert K.dtype == np.float32
    assert_close(K.to_dense(), rbf(times, times, 600), 1e-5)
    assert_close(K.cross(new).to_dense(), rbf(new, times, 600), 1e-5)
    A = sp.nystrom(K, np.arange(N))
    assert_close(A.features(new) @ A.features(times).T, rbf(new, times, 600), 1e-3)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, pd.DataFrame, jnp.asarray, lambda x: x.astype(float)]
)
def test_ordinary_containers_and_pixels_act_as_their_float_copy(convert):
    pixels = np.random.default_rng(0).integers(0, 256, (N, 5), np.uint8)
    pixels[:, 2] = 7
    assert_close(lazy(convert(pixels), 90).to_dense(), rbf(pixels, pixels, 90), 1e-5)


def test_float32_stays_float32_when_x64_is_on(x64):
    A = sp.spectral_shift(lazy(cloud(np.float32)), [0, 3, 9], initial_shift=0.1)
    chex.assert_type([A.shift, A.solve(np.ones(N), 0.1)], np.float32)


def test_a_callable_takes_points_of_any_shape_and_is_split_into_batches():
    x = normal(40, 32, 32, dtype=np.float32)
    K = sp.KernelMatrix(functools.partial(gaussian, width=30.0), x)
    assert_close(K.to_dense(), rbf(x, x, 30), 1e-5)


def test_a_callables_tiles_shrink_with_the_dimension():
    def product(width, x):
        def kernel(a, b):
            return jnp.exp(-jnp.sum(jnp.cumsum(a - b) ** 2) / width)

        return sp.KernelMatrix(kernel, x) @ x[:, 0]

    shapes = jax.ShapeDtypeStruct((30,), "f4"), jax.ShapeDtypeStruct((3000, 768), "f4")
    program = jax.jit(jax.vmap(product, (0, None))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.parametrize("nu, expected", [(1.5, -3), (2.5, -5 / 3)])
def test_matern_has_its_second_derivative_at_zero(nu, expected):
    curvature = jax.grad(jax.grad(lambda t: sp.Matern(nu)(t, 0.0)))(0.0)
    assert_close(curvature, expected, 1e-6)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_gradient_with_repeated_points_equals_scikit_learns(nu):
    x = np.tile(cloud()[:10], (2, 1))

    def total(scale):
        return sp.KernelMatrix(sp.Matern(nu, scale), x).to_dense().sum()

    expected = gp.Matern(1.0, nu=nu)(x.astype(float), eval_gradient=True)[1].sum()
    assert_close(jax.jit(jax.grad(total))(1.0), expected, 1e-5)


def test_a_replaced_lengthscale_is_used_and_checked():
    x = cloud()
    K = eqx.tree_at(lambda K: K.kernel.lengthscale, lazy(x), 0.8)
    assert_close(K.to_dense(), rbf(x, x, 0.8), 1e-5)
    with pytest.raises(ValueError, match="`lengthscale` must be positive.*-2"):
        eqx.tree_at(lambda K: K.kernel.lengthscale, K, -2.0).to_dense()


def test_median_lengthscale_is_the_median_distance():
    x = cloud()
    assert_close(sp.median_lengthscale(x, key=key()), np.median(pdist(x)), 1e-5)
    assert sp.median_lengthscale(np.ones((N, 5), np.float32), key=key()) == 1
    many = normal(3000, 2) + 1e9
    expected = np.median(cdist(many[:1500], many[1500:]))
    assert_close(sp.median_lengthscale(many, key=key()), expected, 0.05)


@pytest.mark.precision
@pytest.mark.parametrize("far", [1e2, 1e5, 1e25])
def test_a_few_far_rows_keep_their_digits_and_spoil_no_others(far):
    x = normal(N, 9)
    x[[0, 30, 60]] += far
    x[[31, 45]] -= far
    x = x.astype(np.float32)
    assert_close(lazy(x, 3.0).to_dense(), rbf(x, x, 3.0), 1e-5)
    clean = normal(N, 9, dtype=np.float32)
    swept = jax.jit(jax.vmap(lambda x: lazy(x, 3.0).to_dense()))(np.stack([clean, x]))
    assert_close(swept, [rbf(clean, clean, 3.0), rbf(x, x, 3.0)], 1e-5)
