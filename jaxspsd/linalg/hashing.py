"""Telling equal rows from others, by one number for each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32


def hashed_rows(rows: Float[Array, "n d"]) -> UInt32[Array, " n"]:
    """Equal rows get equal numbers, and others almost never do."""
    words = jax.lax.bitcast_convert_type(jnp.where(rows == 0, 0, rows), jnp.uint32)
    words = words.reshape(len(rows), -1)
    odd = np.random.default_rng(0).integers(2**32, size=words.shape[1], dtype=np.uint32)
    for _ in range(2):
        words = (words ^ (words >> 15)) * (odd | 1)[None]
    return words.sum(axis=1, dtype=jnp.uint32)
