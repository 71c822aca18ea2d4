from functools import partial

import chex
import jax
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import (
    COLUMNS,
    COUNT,
    N,
    assert_close,
    cloud,
    error,
    key,
    lazy,
    normal,
    rbf,
    tolerance,
)

import jaxspsd as sp

# With all the rows as their sample, the faster models are the exact ones.
FORMULAS = {
    sp.nystrom: lambda K, C, W: ref.nystrom(C, W),
    sp.diagonal_nystrom: lambda K, C, W: ref.with_diagonal(K, ref.nystrom(C, W)),
    sp.prototype: lambda K, C, W: ref.prototype(K, C),
    partial(sp.faster, samples=10_000): lambda K, C, W: ref.prototype(K, C),
    sp.spectral_shift: lambda K, C, W: ref.spectral_shift(K, C),
    partial(sp.faster_spectral_shift, samples=10_000): lambda K, C, W: (
        ref.spectral_shift(K, C)
    ),
}
NAMED = {getattr(model, "func", model).__name__: model for model in FORMULAS}
every_model = pytest.mark.parametrize(
    "model", cases(NAMED, slow=["faster", "faster_spectral_shift"])
)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("kind", ["landmarks", "projection"])
def test_landmarks_and_projections_follow_the_same_formulas(model, kind):
    x, z, P = cloud(), cloud(n=COUNT, seed=4), normal(N, COUNT, dtype=np.float32)
    K = rbf(x, x)
    if kind == "landmarks":
        A, C, W = model(lazy(x), sp.Landmarks(z)), rbf(x, z), rbf(z, z)
    else:
        A, C, W = model(lazy(x), sp.Projection(P)), K @ P, P.T @ K @ P
    assert A.indices is None and A.rank == COUNT
    assert_close(A.to_dense(), FORMULAS[model](K, C, W), 2e-5)
    is_nystrom = model in (sp.nystrom, sp.diagonal_nystrom)
    low_rank = ref.nystrom(C, W) if is_nystrom else ref.prototype(K, C)
    assert_close(A.features(x) @ A.features(x).T, low_rank, 2e-5)


@every_model
def test_model_equals_its_formula(model, dtype):
    x = cloud(dtype)
    K = rbf(x, x)
    expected = FORMULAS[model](K, K[:, COLUMNS], K[COLUMNS][:, COLUMNS])
    A = model(lazy(x), COLUMNS)
    assert A.ok and A.rank == COUNT and A.dtype == dtype and A.shape == (N, N)
    chex.assert_trees_all_equal(np.asarray(A.indices, int), COLUMNS)
    assert_close(A.to_dense(), expected, tolerance(dtype))
    assert_close(sp.relative_error(lazy(x), A), error(K, expected), tolerance(dtype))


@every_model
def test_an_array_acts_as_its_kernel_matrix(model):
    x, new = cloud(), cloud(n=7, seed=1)
    K = rbf(x, x).astype(np.float32)
    A, expected = model(K, COLUMNS), model(lazy(x), COLUMNS)
    assert_close(A.to_dense(), expected.to_dense(), 2e-5)
    assert_close(
        A.features(rbf(new, x)) @ A.features(K).T,
        expected.features(new) @ expected.features(x).T,
        2e-5,
    )


def test_initial_shift_follows_algorithm_5(dtype):
    x = cloud(dtype)
    K = rbf(x, x)
    A = sp.spectral_shift(lazy(x), COLUMNS, initial_shift=0.3)
    expected = ref.spectral_shift(K, (K - 0.3 * np.eye(N))[:, COLUMNS])
    assert_close(A.to_dense(), expected, tolerance(dtype))

    others = np.setdiff1d(np.arange(N), COLUMNS)
    features = np.asarray(A.features(x))[others]
    low_rank = ref.prototype(K, (K - 0.3 * np.eye(N))[:, COLUMNS])
    assert_close(features @ features.T, low_rank[others][:, others], tolerance(dtype))


@every_model
def test_repeated_indices_are_harmless(model):
    K = rbf(cloud(), cloud())
    A, once = model(lazy(cloud()), np.tile(COLUMNS[:6], 2)), COLUMNS[:6]
    assert A.rank == 6
    assert_close(A.to_dense(), FORMULAS[model](K, K[:, once], K[once][:, once]), 2e-5)


@every_model
def test_repeated_points_are_recovered_exactly(model, dtype):
    x = cloud(dtype)[np.arange(N) % 5]
    A = model(lazy(x), np.arange(COUNT))
    assert A.rank == 5
    assert error(rbf(x, x), A) < tolerance(dtype)


@every_model
def test_one_point_and_all_columns_are_exact(model):
    assert_close(model(lazy([3.0], variance=2.0), [0]).to_dense(), [[2.0]], 1e-6)
    x = cloud()
    assert error(rbf(x, x), model(lazy(x), np.arange(N))) < 1e-5


@every_model
@pytest.mark.precision
def test_float32_beats_the_pseudo_inverse_on_smooth_kernels(model):
    x = np.random.default_rng(0).random((1500, 4), np.float32)
    K, columns = rbf(x, x, 1.0), np.arange(200)
    A = model(sp.KernelMatrix(sp.RBF(1.0), x), columns)
    single = K.astype(np.float32)
    projector = single[:, columns] @ np.asarray(
        jax.numpy.linalg.pinv(single[:, columns])
    )
    assert error(K, projector @ single @ projector.T) > 5e-4
    assert error(K, A) < 5e-6
    features = A.features(x)
    assert error(K, features @ features.T) < 5e-6


@pytest.mark.parametrize("model", [sp.prototype, sp.spectral_shift])
@pytest.mark.precision
def test_features_of_smooth_kernels_are_accurate_on_any_data(model):
    for seed in range(1, 8):
        x = np.random.default_rng(seed).random((1500, 4), np.float32)
        features = model(sp.KernelMatrix(sp.RBF(1.0), x), np.arange(200)).features(x)
        assert error(rbf(x, x, 1.0), features @ features.T) < 5e-6


@every_model
def test_gradients_equal_those_of_the_dense_formula(model, x64):
    x, y, direction = cloud(np.float64), normal(N), normal(N, 5, seed=2)
    # Row 1 repeats a selected row, and the last column repeats the first.
    x[1], direction[1] = x[0], direction[0]
    columns = np.append(COLUMNS[:-1], 0)

    def loss(t):
        K = lazy(x + t[0] * direction, 1.5 + t[1], 1 + t[2])
        A = model(K, columns)
        return A.solve(y, 0.1 + t[3]) @ y + A.logdet(0.1 + t[3])

    def dense_loss(t):
        moved, once = x + t[0] * direction, columns[:-1]
        K = (1 + t[2]) * rbf(moved, moved, 1.5 + t[1])
        noisy = FORMULAS[model](K, K[:, once], K[once][:, once]) + (
            0.1 + t[3]
        ) * np.eye(N)
        return np.linalg.solve(noisy, y) @ y + np.linalg.slogdet(noisy)[1]

    gradient = jax.jit(jax.grad(loss))
    # At the second length scale, K's eigenvalues are all repeated.
    for at in np.zeros(4), np.array([0, -1.49, 0, 0]):
        expected = ref.gradient(lambda t, at=at: dense_loss(at + t), 4)
        np.testing.assert_allclose(gradient(at), expected, 1e-6, 1e-7)


def test_a_sweep_equals_a_loop_and_fails_only_for_its_bad_member():
    x = cloud()

    def fit(scale):
        K = lazy(x, scale)
        A = sp.spectral_shift(K, sp.uniform_adaptive2(K, COUNT, key=key()))
        return A.ok, A.indices, A.to_dense()

    ok, indices, dense = jax.jit(jax.vmap(fit))(np.array([1.0, -1.0, 2.0]))
    assert ok.tolist() == [True, False, True]
    assert (indices[1] == -1).all() and np.isnan(dense[1]).all()
    for member, scale in [(0, 1.0), (2, 2.0)]:
        assert_close(dense[member], fit(scale)[2], 2e-5)


def test_round_off_is_not_kept_as_a_residual():
    A = sp.diagonal_nystrom(ref.low_rank(3, np.float32), COLUMNS)
    assert np.mean(A.shift == 0) > 0.9
