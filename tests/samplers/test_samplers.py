import functools

import jax
import numpy as np
import pytest
import reference as ref
from methods import SAMPLERS
from reference import COUNT, N, assert_distinct, assert_follows, key, lazy, many

import jaxspsd as sp
from jaxspsd.samplers.dual_set import dual_set
from jaxspsd.tiles.tiling import Tiling


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
@pytest.mark.parametrize("n", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_every_column_can_be_asked_for(sampler, n):
    K, sampler = np.eye(n, dtype=np.float32) + 1, getattr(sampler, "func", sampler)
    assert_distinct(sampler(K, n, key=jax.random.PRNGKey(0)), n, n)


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


def test_incomplete_rounds_with_every_candidate_find_outliers():
    x = np.zeros((N, 5), np.float32)
    x[[7, 20, 33]] = 10 * np.eye(3, 5)
    chosen = sp.incomplete_uniform_adaptive2(lazy(x), COUNT, key=key(), candidates=N)
    assert {7, 20, 33} <= set(chosen.tolist())
