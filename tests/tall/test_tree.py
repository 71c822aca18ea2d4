import jax
import numpy as np
from reference import normal
from scipy.spatial.distance import cdist

from jaxspsd.tall.tree import leaf_finder, leaves_of


def test_the_two_level_search_finds_the_nearest_of_many_leaves():
    x, queries = normal(10_002, 2, dtype="f4"), normal(50, 2, seed=1, dtype="f4")
    centres = x[np.asarray(jax.jit(lambda x: leaves_of(x, len(x), 5001, 2))(x))].mean(
        axis=1
    )

    @jax.jit
    def search(centres):
        find = leaf_finder(centres, 8)
        return jax.vmap(lambda point: find(point, lambda leaf: leaf % 2 == 0))(queries)

    expected = 2 * np.argsort(cdist(queries, centres[::2]), axis=1)[:, :8]
    np.testing.assert_array_equal(search(centres), expected)
