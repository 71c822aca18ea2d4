import jax
import numpy as np
import scipy.stats

from jaxspsd.tiles.random import hashed_gumbel, seed_of, signs
from jaxspsd.tiles.tiling import Tiling


def test_hashed_noise_is_gumbel_and_unrelated_between_rows_keys_and_rounds():
    seeds = [seed_of(jax.random.key(k), step) for k in (0, 1, 2) for step in (0, 1, 32)]
    noise = np.stack([hashed_gumbel(Tiling(20_000), seed) for seed in seeds])
    assert scipy.stats.kstest(noise.ravel(), "gumbel_r").pvalue > 1e-3
    others = np.roll(noise[0], 1), signs(20_000, 1, np.float32, ~seeds[0])[:, 0]
    correlations = np.corrcoef(np.vstack([noise, *others])) - np.eye(11)
    assert np.abs(correlations).max() < 4 / 20_000**0.5
