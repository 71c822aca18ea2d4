"""Two classes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from .base import AbstractLikelihood, require_whole


class Bernoulli(AbstractLikelihood):
    """Labels 0 and 1, or booleans. The latent function is the log odds of a 1.

    ```python
    gp = sp.latent_gp(K, y > 0, sp.Bernoulli(), key=key)
    assert ((gp.expected(x) > 0.5) == (y > 0)).mean() > 0.9
    ```
    """

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        return jax.nn.log_sigmoid(jnp.where(y > 0, f, -f))

    def _expected(self, mean: Array, variance: Array) -> Float[Array, " m"]:
        # The less likely label's probability is the accurate one.
        rarer = jnp.exp(
            self._log_density((mean < 0).astype(mean.dtype), mean, variance)
        )
        return jnp.where(mean < 0, rarer, 1 - rarer)

    def _require_valid(self, y: Array, name: str) -> None:
        require_whole(
            y,
            f"`{name}` must hold the labels 0 and 1 for `Bernoulli`, but it holds {{}}. "
            "Compare it with one of two labels, or for more use `Categorical`.",
            most=1,
        )
