import functools

import jax
import numpy as np
import pytest
import reference as ref
from reference import COUNT, N, assert_distinct, assert_follows, cloud, key, lazy, many

import jaxspsd as sp
from jaxspsd.matrices.tiling import Tiling
from jaxspsd.samplers.dual_set import dual_set

SAMPLERS = {
    "uniform": sp.uniform,
    "adaptive": sp.adaptive,
    "uniform_adaptive": functools.partial(sp.uniform_adaptive, rounds=3),
    "uniform_adaptive2": sp.uniform_adaptive2,
    "incomplete_uniform_adaptive2": sp.incomplete_uniform_adaptive2,
    "adaptive_partial": sp.adaptive_partial,
    "near_optimal": sp.near_optimal,
    "near_optimal_adaptive": functools.partial(sp.near_optimal_adaptive, target_rank=3),
    "rpcholesky": sp.rpcholesky,
    "pivoted_cholesky": sp.pivoted_cholesky,
    "screened_cholesky": sp.screened_cholesky,
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


@every_sampler
def test_indices_are_distinct_and_do_not_depend_on_scale(sampler):
    indices = sampler(lazy(cloud()), COUNT, key=key())
    assert_distinct(indices, COUNT)
    for scale in (2.0**-40, 2.0**40):
        scaled = sampler(lazy(cloud(), variance=scale), COUNT, key=key())
        np.testing.assert_array_equal(scaled, indices)


MODELS = [
    sp.nystrom,
    sp.diagonal_nystrom,
    sp.prototype,
    sp.faster,
    sp.spectral_shift,
    sp.faster_spectral_shift,
    functools.partial(sp.inexact_spectral_shift, initial_shift=0.0),
]


@pytest.mark.parametrize("sampler", [*SAMPLERS.values(), sp.gaussian_projection])
def test_every_sampler_with_every_model_recovers_a_low_rank_matrix(sampler):
    x = cloud()
    exact = x.astype(np.float64) @ x.T
    for K in (sp.KernelMatrix(sp.Linear(), x, block_size=25), exact.astype(np.float32)):
        sketch = sampler(K, COUNT, key=key())
        for model in MODELS:
            A = model(K, sketch, key=key(1))
            assert A.rank == 5 and ref.error(exact, A) < 1e-5


@every_sampler
def test_indices_stay_distinct_when_nothing_is_left_to_sample(sampler):
    for rank in (0, 3):
        assert_distinct(
            sampler(ref.low_rank(rank, np.float32), COUNT, key=key()), COUNT
        )
    for K in (lazy(cloud()[np.arange(N) % 5]), lazy(cloud(), 1e-3), lazy(cloud(), 1e3)):
        assert_distinct(sampler(K, COUNT, key=key()), COUNT)


@every_sampler
@pytest.mark.parametrize("n", [1, 5])
def test_every_column_can_be_asked_for(sampler, n):
    K, sampler = np.eye(n, dtype=np.float32) + 1, getattr(sampler, "func", sampler)
    assert_distinct(sampler(K, n, key=jax.random.PRNGKey(0)), n, n)


def test_a_draw_does_not_depend_on_how_the_matrix_is_given():
    x = cloud()
    expected = sp.uniform_adaptive2(lazy(x), COUNT, key=key())
    dense = ref.rbf(x, x).astype(np.float32)
    np.testing.assert_array_equal(
        sp.uniform_adaptive2(dense, COUNT, key=key()), expected
    )


def test_uniform_is_uniform():
    assert_follows(many(sp.uniform, np.eye(6), 2, 20_000), lambda _: 1 / 30)


@pytest.mark.parametrize("probes", [None, 1024])
def test_adaptive_draws_by_squared_residual_norms(probes):
    K = ref.low_rank(6, n=6) + np.eye(6)
    norms = np.sum((K - ref.projector(K[:, [1]]) @ K) ** 2, axis=0)
    p = norms / norms.sum()
    sampler = functools.partial(sp.adaptive, given=[1, 1], probes=probes)
    assert_follows(
        many(sampler, K, 2, 6000), lambda o: p[o[0]] * p[o[1]] / (1 - p[o[0]])
    )


def test_later_rounds_find_what_earlier_ones_missed():
    # Three outliers beside one repeated point: a uniform draw will hardly find them.
    x = np.zeros((N, 5), np.float32)
    x[[7, 20, 33]] = 10 * np.eye(3, 5)
    for sampler in (sp.uniform_adaptive2, SAMPLERS["uniform_adaptive"]):
        assert {7, 20, 33} <= set(sampler(lazy(x), COUNT, key=key()).tolist())


def test_column_budget_is_algorithm_3s():
    assert sp.column_budget(10, 0.5) == (1060, 350, 200)
    assert sp.column_budget(1, 0.7, coherence=2.0) == (120, 25, 15)


@pytest.mark.parametrize("steps", [5, 12, 40])
def test_dual_set_meets_its_two_guarantees(steps, dtype):
    k, tiling = 4, Tiling(N)
    V = np.linalg.qr(ref.normal(N, k) ** 3)[0]
    energies = ref.normal(N, seed=1) ** 4
    select = jax.jit(lambda V, e: dual_set(tiling, V, e, steps))
    rows, weights = map(np.asarray, select(V.astype(dtype), energies.astype(dtype)))
    assert (weights > 0).all()
    least = np.linalg.eigvalsh((V[rows].T * weights) @ V[rows])[0]
    assert least >= (1 - (k / steps) ** 0.5) ** 2
    assert weights @ energies[rows] <= energies.sum()


def test_adaptive_partial_draws_by_the_residual_of_half_the_rank():
    K = ref.low_rank(5, n=5) + np.eye(5)

    def law(outcome):
        first, last = list(outcome[:2]), outcome[2]
        least = np.linalg.eigh(K[first][:, first])[1][:, 0]
        norms = (K[:, first] @ least) ** 2
        return norms[last] / np.delete(norms, first).sum() / 20

    assert_follows(
        many(functools.partial(sp.adaptive_partial, rounds=1), K, 3, 20_000), law
    )
