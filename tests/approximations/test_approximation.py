import functools

import jax
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, tolerance

import jaxspsd as sp
from jaxspsd.approximations.approximation import noisy_system
from jaxspsd.approximations.capacitance import capacitance
from jaxspsd.inputs.checks import unchecked
from jaxspsd.inputs.modules import with_fields

BUILDERS = {
    "nystrom": lambda K: sp.nystrom(K, COLUMNS),
    "prototype": lambda K: sp.prototype(K, COLUMNS),
    "spectral_shift": lambda K: sp.spectral_shift(K, COLUMNS, initial_shift=0.9),
    "diagonal_nystrom": lambda K: sp.diagonal_nystrom(K, COLUMNS),
    "block_nystrom": lambda K: sp.block_nystrom(K, COLUMNS),
    "ensemble": lambda K: sp.ensemble(K, 4, 3, key=key(), model=sp.spectral_shift),
    "meka": lambda K: sp.meka(
        K, 14, key=key(), clusters=4, links=0.5, model=sp.spectral_shift
    ),
}


@functools.cache
def built(name, dtype):
    A = BUILDERS[name](lazy(cloud(dtype)))
    return A, np.asarray(A.to_dense(), np.float64)


every_kind = pytest.mark.parametrize(
    "name", cases([*BUILDERS], slow=["ensemble", "meka"])
)


@every_kind
def test_product_diagonal_and_trace_are_those_of_the_dense_matrix(name):
    (A, dense), V = built(name, np.float32), normal(N, 3)
    assert_close(A @ V, dense @ V, 2e-5)
    assert_close(A.diagonal(), np.diag(dense), 2e-5)
    assert_close(A.trace(), np.trace(dense), 2e-5)
    assert np.linalg.eigvalsh(dense).min() > -1e-5


@every_kind
@pytest.mark.parametrize("per_row", [False, True])
def test_solve_and_logdet_are_those_of_the_dense_matrix(name, per_row, dtype):
    A, dense = built(name, dtype)
    noise = np.geomspace(0.05, 1e4, N) if per_row else 0.1
    noisy, y = dense + np.eye(N) * noise, normal(N, 2)
    assert_close(A.solve(y, noise), np.linalg.solve(noisy, y), tolerance(dtype))
    assert_close(A.logdet(noise), np.linalg.slogdet(noisy)[1], tolerance(dtype))


def test_a_positive_shift_needs_no_noise():
    (A, dense), y = built("spectral_shift", np.float32), normal(N)
    assert_close(A.solve(y), np.linalg.solve(dense, y), 2e-5)


@pytest.mark.parametrize("model", [sp.nystrom, sp.spectral_shift])
@pytest.mark.precision
def test_float32_solve_has_a_small_residual_at_high_condition(model):
    x = np.random.default_rng(0).random((1500, 4), np.float32)
    A = model(sp.KernelMatrix(sp.RBF(1.0), x), np.arange(200))
    y = np.sin(x.sum(axis=1))
    solution = np.asarray(A.solve(y, 1e-4), np.float64)
    features = np.asarray(A._decomposition.low_rank.basis, np.float64)[:1500]
    core = A._decomposition.low_rank.core()
    small = features.T @ solution
    product = features @ (np.asarray(core @ np.eye(len(small)), np.float64) @ small)
    residual = product + (1e-4 + float(A.shift)) * solution - y
    assert np.linalg.norm(residual) < 1e-3 * np.linalg.norm(y)


@every_kind
def test_eigenpairs_are_those_of_the_dense_matrix(name, dtype):
    # More than the rank, so that some lie outside the sketch's span.
    (A, dense), k = built(name, dtype), 13
    values, vectors = map(np.asarray, A.eigenpairs(k))
    bound = 5 * tolerance(dtype)
    assert_close(values, np.linalg.eigvalsh(dense)[::-1][:k], bound)
    assert_close(vectors.T @ vectors, np.eye(k), bound)
    assert np.abs(dense @ vectors - vectors * values).max() < bound * values[0]


def test_every_eigenpair_can_be_had():
    A, dense = built("spectral_shift", np.float32)
    values, vectors = map(np.asarray, A.eigenpairs(N))
    assert_close((vectors * values) @ vectors.T, dense, 2e-5)


def test_eigenvalues_below_the_shift_come_after_it():
    spectrum = np.array([9.0, 0.1, 0.2] + [1.0] * (N - 3), np.float32)
    A = sp.spectral_shift(np.diag(spectrum), [0, 1, 2])
    values, vectors = map(np.asarray, A.eigenpairs(3))
    assert_close(values, [9, 1, 1], 1e-6)
    assert_close(spectrum[:, None] * vectors, vectors * values, 1e-6)


@every_kind
def test_samples_have_the_approximations_covariance(name):
    A, dense = built(name, np.float32)
    draws = np.asarray(A.sample((200, 200), key=key()), np.float64)
    assert draws.shape == (200, 200, N)
    draws = draws.reshape(-1, N)
    assert np.abs(draws.T @ draws / len(draws) - dense).max() < 0.035


def test_features_give_the_low_rank_part_and_extend_to_new_points(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    A, z = built("nystrom", dtype)[0], x[COLUMNS]
    expected = ref.rbf(new, z) @ np.linalg.solve(ref.rbf(z, z), ref.rbf(z, x))
    assert_close(A.features(new) @ A.features(x).T, expected, tolerance(dtype))
    A, dense = built("prototype", dtype)
    assert_close(A.features(x) @ A.features(x).T, dense, tolerance(dtype))


def test_it_describes_itself():
    A = built("nystrom", np.float32)[0]
    assert repr(A) == "Approximation(shape=(61, 61), dtype=float32, rank=12, shift=0)"
    # The padded factor, a 12 × 12 map, and each column's 5 coordinates and two indices.
    assert 0 < A.nbytes - 4 * (66 * 12 + 12 * 12 + 12 * (5 + 2)) < 48
    assert A.sample(key=jax.random.PRNGKey(0)).shape == (N,)


@pytest.mark.slow
@pytest.mark.parametrize("model", [sp.nystrom, sp.diagonal_nystrom])
def test_eigenpairs_have_the_dense_matrixs_derivatives(model, x64):
    x, y = cloud(np.float64), normal(N)

    def loss(scale):
        values, vectors = model(lazy(x, scale), COLUMNS).eigenpairs(3)
        return values @ (y @ vectors) ** 2

    def dense_loss(scale):
        values, vectors = np.linalg.eigh(model(lazy(x, scale), COLUMNS).to_dense())
        return values[-3:] @ (y @ vectors[:, -3:]) ** 2

    gradient = jax.jit(jax.grad(loss))
    assert_close(gradient(1.5), ref.slope(dense_loss, 1.5), 1e-6)
    # Here K is the identity, and every eigenvalue is repeated.
    assert gradient(1e-3) == 0


def test_two_refinements_cube_the_error_of_an_inexact_factorisation():
    y = normal(N, dtype="f4")

    @jax.jit
    def projections(A):
        with unchecked():
            system = noisy_system(A, 0.1)
        rows = system.tiling.pad(y[:, None])
        rough = capacitance(1.05 * system.gram, system.low_rank.core())
        systems = with_fields(system, capacitance=rough), system
        return [each.refined(rows)[1] for each in systems]

    assert_close(*projections(sp.nystrom(lazy(cloud()), ref.COLUMNS)), 3e-4)


def test_a_constant_noise_leaves_the_compiler_no_rows_to_reduce():
    A = sp.nystrom(lazy(cloud()), COLUMNS)
    lowered = jax.jit(lambda A: A.logdet(0.1)).lower(A)
    folded, whole = (
        lowered.compile(options).as_text().count(" reduce-window(")
        for options in ({}, {"xla_disable_hlo_passes": "constant_folding"})
    )
    assert folded == whole
