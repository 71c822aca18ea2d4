"""`Constant`, `Periodic`, `RationalQuadratic`, arithmetic with numbers, and `.on`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import assert_close, cloud, key, normal, rbf, tolerance
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp


def dense(kernel, x):
    return sp.KernelMatrix(kernel, x).to_dense()


def periodic(a, b, period, lengthscale):
    turns = (a[:, None] - b[None]).reshape(len(a), len(b), -1) / period
    return np.exp(-2 * np.sum((np.sin(np.pi * turns) / lengthscale) ** 2, axis=2))


def test_entries_are_scikit_learns(dtype):
    x = 3 * normal(40, 1, dtype=dtype)
    ours = (
        2.0 * sp.Periodic(1.7, 0.8) * sp.RBF(4.0) + sp.RationalQuadratic(0.7, 2.0) + 0.5
    )
    theirs = 2.0 * peer.ExpSineSquared(0.8, 1.7) * peer.RBF(4.0)
    theirs += peer.RationalQuadratic(2.0, 0.7) + peer.ConstantKernel(0.5)
    K = sp.KernelMatrix(ours, x)
    assert K.to_dense().dtype == dtype
    assert_close(K.to_dense(), theirs(x.astype(float)), tolerance(dtype))
    assert_close(K.diagonal(), np.full(40, 3.5), tolerance(dtype))


def test_periodic_sums_over_features_with_a_period_for_each():
    x, period, scale = cloud(), np.linspace(1, 3, 5), np.linspace(4, 2, 5)
    expected = 3 * periodic(x, x, period, scale)
    assert_close(dense(sp.Periodic(period, scale, 3.0), x), expected, 2e-5)


@pytest.mark.precision
@pytest.mark.parametrize("kind", [np.float64, np.int64])
def test_raw_timestamps_keep_their_digits_over_thousands_of_periods(kind):
    t = 1.7e9 + np.random.default_rng(0).integers(0, 3e8, 30)[:, None] + [0, 100]
    t, period = t.ravel().astype(kind), 86164.0905
    K = sp.KernelMatrix(sp.Periodic(period, 0.5) + sp.RationalQuadratic(2.0, 60.0), t)
    near = (1 + (t[:, None] - t[None] + 7.0) ** 2 / (4 * 60**2)) ** -2
    expected = periodic(t + 7.0, t, period, 0.5) + near
    assert_close(K.cross(t + 7).to_dense(), expected, 1e-5)


def test_the_periods_gradient_survives_a_large_offset():
    t, weights = 1.7e9 + 50 * normal(20), normal(20, 20, seed=1)
    K = sp.KernelMatrix(sp.Periodic(24.0), t)
    slope = jax.grad(lambda K: jnp.sum(weights * K.to_dense()), allow_int=True)(
        K
    ).kernel
    expected = ref.slope(lambda p: np.sum(weights * periodic(t, t, p, 1.0)), 24.0)
    assert_close(slope.period, expected, 1e-4)


def test_numbers_of_any_kind_combine_and_can_be_swept():
    k = sp.RBF()
    assert (np.float32(2) * k)(0.0, 0.0) == (k * jnp.array(2.0))(0.0, 0.0) == 2
    assert (1 + k)(0.0, 0.0) == sum([k, k])(0.0, 0.0) == 2
    swept = jax.vmap(lambda c: (c * k + c)(0.0, 0.0))(jnp.array([3.0, -1.0]))
    assert swept[0] == 6 and np.isnan(swept[1])
    assert sp.nystrom(sp.KernelMatrix(sp.Constant(2.0), cloud()), ref.COLUMNS).rank == 1


@pytest.mark.parametrize(
    "columns", [[1, 3], (-4, -2), slice(1, 4, 2), np.arange(5) % 2 == 1, ["b", "d"]]
)
def test_on_sees_only_its_columns(columns):
    x = pd.DataFrame(cloud(), columns=list("abcde"))
    chosen, expected = x.to_numpy()[:, [1, 3]], np.outer(x["d"], x["d"])
    kernel = (sp.RBF([1.0, 2.0]) + sp.Linear().on(-1)).on(columns)
    expected = expected + rbf(chosen / [1, 2], chosen / [1, 2], 1.0)
    K = sp.KernelMatrix(kernel, x)
    assert_close(K.cross(x[list("edcba")]).to_dense(), expected, 2e-5)


def test_neighbours_follow_a_period_on_one_column():
    x = np.random.default_rng(0).random((401, 3), np.float32) * np.float32([40, 1e3, 1])
    K = sp.KernelMatrix(sp.Periodic(1.0, 0.2).on(0) * sp.RBF(0.1).on(2), x)
    P = sp.vecchia(K, 0.1, key=key(), rank=10, neighbours=40)
    exact = np.asarray(K.to_dense(), float) + 0.1 * np.eye(401)
    assert abs(P.logdet() - np.linalg.slogdet(exact)[1]) < 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.Periodic(-1.0), "`period` must be positive, but it holds -1"),
        (
            lambda: sp.Periodic([1.0, 2.0]),
            "`period` must be a scalar or one per feature",
        ),
        (lambda: sp.RationalQuadratic(0.0), "`alpha` must be positive"),
        (lambda: -2.0 * sp.RBF(), "`variance` must not be negative"),
        (lambda: sp.RBF() * np.ones(2), "must be a scalar"),
        (lambda: sp.RBF().on(5), "`columns` holds 5, but `x` has 5 columns"),
        (lambda: sp.RBF().on([]), "at least one column"),
        (lambda: sp.RBF().on(0.5), "integer positions or names"),
        (lambda: sp.RBF().on(slice(7, 9)), "selects none"),
        (lambda: sp.RBF().on([True, False]), "mask of 2"),
        (lambda: sp.RBF().on("z"), "`columns` names 'z'"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    for x in (cloud(), pd.DataFrame(cloud(), columns=list("abcde"))):
        with pytest.raises((ValueError, TypeError), match=message):
            dense(build(), x)
