"""What the likelihoods of counts share.

The terms of their usual formulas are huge for a large count, and cancel. So each is written
as its value at the peak, by Stirling's series, less its fall from there.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

from .base import require_whole

# From here on, three terms of the series are exact to 10⁻¹³.
_SERIES_FROM = 30


def stirling_error(z: Array) -> Array:
    """log z!, less Stirling's formula for it."""
    small, large = jnp.minimum(z, _SERIES_FROM), jnp.maximum(z, _SERIES_FROM - 1)
    formula = small * (jnp.log(small) - 1) + jnp.log(2 * math.pi * small) / 2
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    return jnp.where(z < _SERIES_FROM, gammaln(small + 1) - formula, series)


def require_counts(y: Array, name: str, kind: str) -> None:
    require_whole(
        y,
        f"`{name}` must hold counts for `{kind}`: whole numbers, and not negative. It "
        "holds {}. For a rate, pass the count, and the log of its exposure as `offset`.",
    )
