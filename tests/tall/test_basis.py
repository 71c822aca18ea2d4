import jax
import numpy as np
from reference import normal

from jaxspsd.tall.basis import _repeated_columns
from jaxspsd.tiles.tiling import Tiling


def test_every_copy_of_a_column_is_found_and_no_near_copy():
    # A product's last few columns take another routine, which rounds differently.
    tall = normal(3000, 7).astype("f4")[:, np.arange(334) % 7]
    tall[:, 100] += 1e-3 * normal(3000, seed=1)
    norms = np.linalg.norm(tall, axis=0)
    found = jax.jit(_repeated_columns)(Tiling(3000), tall, norms)
    assert np.flatnonzero(~found).tolist() == [*range(7), 100]
