"""Counts whose variance is their mean."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from .base import AbstractLikelihood
from .counts import require_counts, stirling_error


class Poisson(AbstractLikelihood):
    """Counts. The latent function plus the offset is the log of their mean.

    ```python
    counts = jax.random.poisson(key, 2 * jnp.exp(y))
    gp = sp.latent_gp(K, counts, sp.Poisson(), key=key, offset=jnp.log(2.0))
    assert jnp.allclose(gp.expected(x), jnp.exp(y), atol=1.5)
    ```
    """

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        count = jnp.maximum(y, 1).astype(jnp.result_type(f, 1.0))
        excess = f - jnp.log(count)
        peak = -jnp.log(2 * math.pi * count) / 2 - stirling_error(count)
        return jnp.where(
            y > 0, peak - count * (jnp.expm1(excess) - excess), -jnp.exp(excess)
        )

    def _expected(self, mean: Array, variance: Array) -> Float[Array, " m"]:
        return jnp.exp(mean + variance / 2)

    def _require_valid(self, y: Array, name: str) -> None:
        require_counts(y, name, "Poisson")
