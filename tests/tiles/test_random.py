import jax
import numpy as np
import pytest
import scipy.stats
from marks import cases
from methods import SAMPLERS
from reference import COLUMNS, COUNT, N, assert_close, cloud, lazy

import jaxspsd as sp
from jaxspsd.tiles.random import hashed_gumbel, seed_of, signs
from jaxspsd.tiles.tiling import Tiling


def test_hashed_noise_is_gumbel_and_unrelated_between_rows_keys_and_rounds():
    seeds = [seed_of(jax.random.key(k), step) for k in (0, 1, 2) for step in (0, 1, 32)]
    noise = np.stack([hashed_gumbel(Tiling(20_000), seed) for seed in seeds])
    assert scipy.stats.kstest(noise.ravel(), "gumbel_r").pvalue > 1e-3
    others = np.roll(noise[0], 1), signs(20_000, 1, np.float32, ~seeds[0])[:, 0]
    correlations = np.corrcoef(np.vstack([noise, *others])) - np.eye(11)
    assert np.abs(correlations).max() < 4 / 20_000**0.5


def projected(K, key):
    return sp.nystrom(K, sp.gaussian_projection(K, COUNT, key=key)).to_dense()


DRAWS = {
    "gaussian_projection": projected,
    "sample": lambda K, key: sp.diagonal_nystrom(K, COLUMNS).sample(key=key),
    "estimate_shift": lambda K, key: sp.estimate_shift(K, 2, key=key),
    "vecchia": lambda K, key: sp.vecchia(K, 0.1, key=key, rank=4).sample(key=key),
} | {
    name: lambda K, key, sampler=sampler: sampler(K, COUNT, key=key)
    for name, sampler in SAMPLERS.items()
}


def assert_same_for_two_tilings(draw, key):
    whole = sp.KernelMatrix(lazy(cloud()).kernel, cloud(), block_size=2 * N)
    assert_close(draw(lazy(cloud()), key), draw(whole, key), 1e-3)


@pytest.mark.parametrize("name", cases(list(DRAWS), quick=["gaussian_projection"]))
def test_an_rbg_keys_draws_do_not_depend_on_the_tiles(name):
    assert_same_for_two_tilings(DRAWS[name], jax.random.key(3, impl="rbg"))


@pytest.mark.skipif(not hasattr(jax, "threefry_partitionable"), reason="No such mode.")
def test_draws_in_jaxs_legacy_mode_do_not_depend_on_the_tiles():
    with jax.threefry_partitionable(False):
        assert_same_for_two_tilings(DRAWS["uniform"], jax.random.key(3))


@pytest.mark.parametrize("impl", cases(["rbg", "unsafe_rbg"], quick=["rbg"]))
def test_each_key_of_a_batch_draws_what_it_draws_alone(impl):
    # Keys that differ in one word each.
    keys = jax.random.wrap_key_data(np.eye(4, dtype=np.uint32), impl=impl)
    K = lazy(cloud())
    batch = jax.vmap(lambda key: sp.uniform(K, COUNT, key=key))(keys)
    np.testing.assert_array_equal(batch, [sp.uniform(K, COUNT, key=k) for k in keys])
    assert len(np.unique(batch, axis=0)) == 4
