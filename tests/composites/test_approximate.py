import functools

import equinox as eqx
import jax
import numpy as np
import pytest
import reference as ref
from reference import COUNT, N, assert_close, cloud, error, key, lazy, normal, rbf
from sklearn.datasets import load_digits

import jaxspsd as sp

CHOLESKY = [sp.pivoted_cholesky, sp.rpcholesky, sp.screened_cholesky]
every_cholesky = pytest.mark.parametrize("sampler", CHOLESKY, ids=lambda s: s.__name__)


def residual_after(K, pivots):
    pivots = list(pivots)
    return K - ref.nystrom(K[:, pivots], K[pivots][:, pivots]) if pivots else K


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


@pytest.mark.slow
def test_the_default_beats_rpcholesky_and_the_papers_method_on_digits():
    K = sp.KernelMatrix(sp.RBF(0.9), load_digits().data[:1000] / 16)
    paper = {"sampler": sp.uniform_adaptive2, "model": sp.spectral_shift}
    default, *others = (
        sp.relative_error(K, sp.approximate(K, 100, key=key(), **options))
        for options in ({}, {"sampler": sp.rpcholesky}, paper)
    )
    assert default < 0.9 * np.min(others)


@pytest.mark.slow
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


def wrapped_sampler(K, count, key):
    return sp.rpcholesky(K, count, key=key)


def forwarding_sampler(K, count, *, key, tolerance):
    return sp.rpcholesky(K, count, key=key, tolerance=tolerance)


def wrapped_model(K, sketch, key):
    return sp.diagonal_nystrom(K, sketch)


@pytest.mark.parametrize("sampler", [wrapped_sampler, forwarding_sampler])
def test_a_wrapper_gets_the_tolerance_and_takes_no_more_products(sampler):
    def program(sampler, model):
        def fit(x):
            return sp.approximate(
                lazy(x), 40, key=key(), sampler=sampler, model=model, tolerance=0.3
            )

        return jax.jit(fit).lower(cloud()).as_text().count("stablehlo.dot_general")

    assert program(sampler, wrapped_model) == program(
        sp.rpcholesky, sp.diagonal_nystrom
    )


@pytest.mark.parametrize("change", ["matrix", "columns"])
def test_a_wrapper_that_changes_its_input_is_not_given_the_samplers_factor(change):
    def model(K, sketch, key):
        if change == "matrix":
            return sp.nystrom(K.shifted(1.0), sketch)
        return sp.nystrom(K, (sketch + 1) % N)

    A = sp.approximate(lazy(cloud()), COUNT, key=key(), model=model)
    K = rbf(cloud(), cloud()) + (change == "matrix") * np.eye(N)
    assert_close(A.to_dense(), K - residual_after(K, A.indices.tolist()), 2e-5)


def test_a_samplers_own_pool_is_not_cut_short_by_the_tolerance():
    def sampler(K, count, key):
        return sp.rpcholesky(K, 2 * count, key=key)[::2]

    with pytest.raises(ValueError, match="`tolerance` needs a `sampler`"):
        sp.approximate(lazy(cloud()), COUNT, key=key(), sampler=sampler, tolerance=0.5)
