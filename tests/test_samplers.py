import functools
import itertools

import jax
import numpy as np
import pytest
import reference as ref
from reference import COUNT, N, assert_distinct, cloud, key, lazy
from scipy.stats import chisquare

import jaxspsd as sp

SAMPLERS = {
    "uniform": sp.uniform,
    "adaptive": sp.adaptive,
    "uniform_adaptive": functools.partial(sp.uniform_adaptive, rounds=3),
    "uniform_adaptive2": sp.uniform_adaptive2,
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def many(sampler, K, count, draws):
    keys = jax.random.split(key(), draws)
    return np.asarray(jax.jit(jax.vmap(lambda k: sampler(K, count, key=k)))(keys))


def assert_follows(draws, law):
    """A chi-squared test of ordered tuples of indices against `law(tuple)`."""
    n, count = draws.max() + 1, draws.shape[1]
    outcomes = [o for o in itertools.permutations(range(n), count) if law(o) > 1e-12]
    observed = np.array([(draws == o).all(axis=1).sum() for o in outcomes])
    assert observed.sum() == len(draws)
    expected = len(draws) * np.array([law(o) for o in outcomes])
    assert chisquare(observed, expected).pvalue > 1e-3


@every_sampler
def test_indices_are_distinct_and_do_not_depend_on_scale(sampler):
    indices = sampler(lazy(cloud()), COUNT, key=key())
    assert_distinct(indices, COUNT)
    for scale in (2.0**-40, 2.0**40):
        scaled = sampler(lazy(cloud(), variance=scale), COUNT, key=key())
        np.testing.assert_array_equal(scaled, indices)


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
    K = np.eye(n, dtype=np.float32) + 1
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
