"""Counts that vary more than Poisson's."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.signatures import explained
from ..kernels.elementary import POSITIVE
from .base import AbstractLikelihood
from .counts import require_counts, stirling_error


class NegativeBinomial(AbstractLikelihood):
    """Counts with a mean μ and the variance μ + `dispersion`·μ².

    The latent function plus the offset is log μ.

    **Arguments:**

    - `dispersion`: a positive scalar, which `fit_gp` learns. It is statsmodels' `alpha`,
        and the inverse of R's `size`. Near zero it gives `Poisson`.

    ```python
    counts = jax.random.poisson(key, 5 * jnp.exp(y))
    gp = sp.fit_gp(sp.RBF(), x, counts, key=key, likelihood=sp.NegativeBinomial())
    assert gp.likelihood.dispersion < 0.1
    ```
    """

    dispersion: Float[Array, ""] = eqx.field(metadata=POSITIVE)
    _learnt: ClassVar[tuple[str, ...]] = ("dispersion",)

    @explained
    def __init__(self, dispersion: Numeric = 1.0):
        self._set(dispersion=dispersion)

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        dtype = jnp.result_type(f, 1.0)
        count, size = jnp.maximum(y, 1).astype(dtype), 1 / self.dispersion.astype(dtype)
        total, is_small = count + size, count < size
        peak = jnp.log(size / total / (2 * math.pi * count)) / 2
        peak += stirling_error(total) - stirling_error(count) - stirling_error(size)
        # It is symmetric in the count and the size, and the smaller loses fewer digits.
        least = jnp.where(is_small, count, size)
        excess = jnp.where(is_small, 1, -1) * jnp.where(y > 0, f - jnp.log(count), 0)
        fall = total * jnp.log1p(least / total * jnp.expm1(excess)) - least * excess
        return jnp.where(
            y > 0, peak - fall, size * jax.nn.log_sigmoid(jnp.log(size) - f)
        )

    def _expected(self, mean: Array, variance: Array) -> Float[Array, " m"]:
        return jnp.exp(mean + variance / 2)

    def _require_valid(self, y: Array, name: str) -> None:
        require_counts(y, name, "NegativeBinomial")
