"""The Cholesky samplers, the default, the faster models and the error estimate."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
import reference as ref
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
)
from sklearn.datasets import load_digits

import jaxspsd as sp

CHOLESKY = [sp.pivoted_cholesky, sp.rpcholesky, sp.screened_cholesky]
every_cholesky = pytest.mark.parametrize("sampler", CHOLESKY, ids=lambda s: s.__name__)


def residual_after(K, pivots):
    pivots = list(pivots)
    return K - ref.nystrom(K[:, pivots], K[pivots][:, pivots]) if pivots else K


def test_rpcholesky_draws_by_the_exact_law():
    K = ref.low_rank(6, n=6) + 0.3 * np.eye(6)

    def law(pivots):
        diagonals = [np.diag(residual_after(K, pivots[:i])) for i in range(3)]
        return np.prod([d[j] / d.sum() for d, j in zip(diagonals, pivots, strict=True)])

    ref.assert_follows(ref.many(sp.rpcholesky, K, 3, 20_000), law)


def test_rpcholesky_keeps_its_law_across_rounds():
    # One row takes nearly every proposal of the first round.
    K = ref.low_rank(6, n=6) + np.diag([1e4, 1, 1, 1, 1, 1])
    draws = ref.many(sp.rpcholesky, K, 3, 20_000)
    d = np.diag(residual_after(K, [0]))
    ref.assert_follows(draws[draws[:, 0] == 0, 1:2], lambda o: d[o[0]] / d.sum())


def test_pivoted_cholesky_is_greedy_beyond_its_candidates(x64):
    x = normal(400, 3)
    K = rbf(x, x, 1.0) * np.outer(*[1 + x[:, 0] ** 2 / 9] * 2)
    pivots = sp.pivoted_cholesky(K, 40).tolist()
    assert pivots == [
        np.diag(residual_after(K, pivots[:i])).argmax() for i in range(40)
    ]


@every_cholesky
def test_the_reused_factor_is_that_of_the_model_on_the_samplers_columns(sampler, dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    A = sp.approximate(lazy(x), COUNT, key=key(), sampler=sampler)
    K, S = rbf(x, x), np.asarray(A.indices)
    residual = residual_after(K, S)
    assert A.rank == COUNT and A.dtype == dtype
    assert_close(
        A.to_dense(), K - residual + np.diag(np.diag(residual)), ref.tolerance(dtype)
    )
    assert_close(A.shift, np.diag(residual), ref.tolerance(dtype))
    expected = rbf(new, x[S]) @ np.linalg.solve(K[S][:, S], K[S])
    assert_close(A.features(new) @ A.features(x).T, expected, ref.tolerance(dtype))
    if dtype == np.float32:
        np.testing.assert_array_equal(S, sampler(lazy(x), COUNT, key=key()))


@every_cholesky
@pytest.mark.precision
def test_float32_reaches_round_off_on_smooth_kernels_with_outliers(sampler):
    rng = np.random.default_rng(0)
    for x, scale in [(rng.random((1500, 2)), 0.7), (rng.standard_t(3, (1500, 2)), 2.0)]:
        K = sp.KernelMatrix(sp.RBF(scale), x.astype(np.float32))
        for seed in range(3):
            A = sp.approximate(K, 300, key=key(seed), sampler=sampler)
            ref.assert_distinct(A.indices, 300, 1500)
            assert A.rank < 300 and error(rbf(x, x, scale), A) < 2e-5


@pytest.mark.precision
def test_a_huge_row_hides_no_other():
    x = cloud()
    x[0] *= 1e4
    K = x.astype(np.float64) @ x.T
    A = sp.approximate(K.astype(np.float32), COUNT, key=key())
    assert_close(A.to_dense()[1:, 1:], K[1:, 1:], 1e-4)


@pytest.mark.parametrize("tolerance", [0.6, 0.3])
def test_tolerance_stops_at_the_first_pivot_that_meets_it(tolerance):
    x = cloud()
    A = sp.approximate(lazy(x), 40, key=key(), tolerance=tolerance)
    K, indices, rank = rbf(x, x), A.indices.tolist(), int(A.rank)
    assert len(indices) == 40 and len(set(indices)) == rank < 40
    traces = [np.trace(residual_after(K, indices[:r])) / N for r in (rank - 1, rank)]
    assert traces[0] > tolerance >= traces[1]
    assert_close(A.to_dense(), sp.diagonal_nystrom(lazy(x), A.indices).to_dense(), 2e-5)


def test_a_rank_above_n_means_n():
    assert error(np.eye(5) + 1, sp.approximate(np.eye(5) + 1, 99, key=key())) < 1e-6


def test_the_default_beats_rpcholesky_and_the_papers_method_on_digits():
    K = sp.KernelMatrix(sp.RBF(0.9), load_digits().data[:1000] / 16)
    paper = {"sampler": sp.uniform_adaptive2, "model": sp.spectral_shift}
    default, *others = (
        sp.relative_error(K, sp.approximate(K, 100, key=key(), **options))
        for options in ({}, {"sampler": sp.rpcholesky}, paper)
    )
    assert default < 0.9 * min(others)


def test_the_defaults_gradient_is_that_of_its_formula_on_fixed_columns(x64):
    x, y, direction = cloud(np.float64), normal(N), normal(N, 5, seed=2)
    # Nine distinct points, so that some columns are dead.
    x, direction = x[np.arange(N) % 9], direction[np.arange(N) % 9]
    for rank in (COUNT, 5):

        def loss(t, rank=rank):
            K = lazy(x + t[0] * direction, 1.5 + t[1], 1 + t[2])
            A = sp.approximate(K, rank, key=key())
            return A.solve(y, 0.1) @ y + A.logdet(0.1), A.indices

        gradient, indices = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(3))

        pivots = indices.tolist()[:9]

        def dense_loss(t, pivots=pivots):
            K = (1 + t[2]) * rbf(*[x + t[0] * direction] * 2, 1.5 + t[1])
            residual = residual_after(K, pivots)
            noisy = K - residual + np.diag(np.diag(residual) + 0.1)
            return np.linalg.solve(noisy, y) @ y + np.linalg.slogdet(noisy)[1]

        np.testing.assert_allclose(gradient, ref.gradient(dense_loss, 3), 1e-6)


def test_a_sweep_of_the_default_equals_a_loop_and_compiles_once():
    traces = []

    def model(K, columns, *, key, label):
        traces.append(label)
        return sp.diagonal_nystrom(K, columns)

    def fit(scale, x, key, model=sp.diagonal_nystrom):
        return sp.approximate(lazy(x, scale), COUNT, key=key, model=model).to_dense()

    # The last member runs out of rank long before the others.
    scales, keys = np.array([0.7, 1.5, 3.0], np.float32), jax.random.split(key(), 3)
    xs = np.stack([cloud(), cloud(seed=1), cloud()[np.arange(N) % 2]])
    swept = eqx.filter_jit(jax.vmap(fit))(scales, xs, keys)
    for i in range(3):
        looped = fit(
            float(scales[i]), xs[i], keys[i], functools.partial(model, label=1)
        )
        assert_close(swept[i], looped, 2e-5)
    assert traces == [1]


@pytest.mark.parametrize("shifted", [False, True])
def test_faster_models_fit_the_sampled_submatrix(shifted, x64):
    x = cloud(np.float64)
    K, model = rbf(x, x), sp.faster_spectral_shift if shifted else sp.faster
    A = np.asarray(model(lazy(x), COLUMNS, key=key(), samples=N - 1).to_dense())

    def formula(S):
        C, inverse = K[:, COLUMNS], np.linalg.pinv(K[S][:, COLUMNS])
        delta = (
            np.trace(K[S][:, S] - C[S] @ inverse @ K[S][:, S])
            / (len(S) - COUNT)
            * shifted
        )
        U = inverse @ (K[S][:, S] - delta * np.eye(len(S))) @ inverse.T
        inside = C @ U @ C.T + delta * ref.projector(C)
        outside = (N - np.trace(inside)) / (N - COUNT) * shifted
        return inside + outside * (np.eye(N) - ref.projector(C))

    left_out = np.setdiff1d(np.arange(N), COLUMNS)
    assert min(error(formula(np.delete(np.arange(N), i)), A) for i in left_out) < 1e-10


def test_faster_on_the_columns_alone_is_nystrom():
    A = sp.faster(lazy(cloud()), COLUMNS, key=key(), samples=COUNT, rows="uniform")
    assert_close(A.to_dense(), sp.nystrom(lazy(cloud()), COLUMNS).to_dense(), 2e-5)


def test_faster_spectral_shift_is_repaired_to_psd():
    K, least = lazy(cloud(), 0.9), []
    for seed in range(10):
        A = sp.faster_spectral_shift(
            K, COLUMNS, key=key(seed), samples=14, initial_shift=0.9
        )
        least.append(np.linalg.eigvalsh(A.to_dense()).min())
    # Some draw needed the repair, which leaves an eigenvalue of zero.
    assert abs(min(least)) < 1e-4


def test_incomplete_rounds_with_every_candidate_find_outliers():
    x = np.zeros((N, 5), np.float32)
    x[[7, 20, 33]] = 10 * np.eye(3, 5)
    chosen = sp.incomplete_uniform_adaptive2(lazy(x), COUNT, key=key(), candidates=N)
    assert {7, 20, 33} <= set(chosen.tolist())


@pytest.mark.parametrize("scale", [0.02, 0.1, 1.0])
def test_the_estimated_errors_standard_error_covers_the_truth(scale):
    K = sp.KernelMatrix(sp.RBF(scale), normal(1500, 3, dtype=np.float32))
    A = sp.diagonal_nystrom(K, np.arange(50))
    estimates = [sp.estimate_error(K, A, key=key(i), samples=128) for i in range(100)]
    values, spreads = np.transpose(estimates)
    misses = np.abs(values - sp.relative_error(K, A))
    assert np.mean(misses < 2 * spreads) >= 0.9
    assert np.median(spreads) < 3 * np.sqrt(np.mean(misses**2))


def test_the_estimate_is_exact_when_it_reads_every_column():
    A = sp.nystrom(lazy(cloud()), COLUMNS)
    value, spread = sp.estimate_error(lazy(cloud()), A, key=key())
    assert spread == 0
    assert_close(value, error(rbf(cloud(), cloud()), A), 1e-5)


def test_a_partial_takes_the_fast_path_and_an_equal_one_compiles_nothing():
    calls = []

    def kernel(a, b):
        calls.append(1)
        return sp.RBF(1.5)(a, b)

    K = sp.KernelMatrix(kernel, cloud())

    def fit():
        # `tolerance` is refused unless the sampler is known to be a Cholesky one.
        sampler = functools.partial(sp.screened_cholesky, candidates=16)
        return sp.approximate(K, COUNT, key=key(), sampler=sampler, tolerance=0.0)

    ref.assert_distinct(fit().indices, COUNT)
    traced = len(calls)
    fit()
    assert len(calls) == traced > 0
