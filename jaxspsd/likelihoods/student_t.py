"""Noise with heavy tails."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import betaln
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.modules import with_fields
from ..inputs.signatures import explained
from ..kernels.elementary import POSITIVE
from .base import AbstractLikelihood


class StudentT(AbstractLikelihood):
    """The latent function plus `scale` times Student's t, so that outliers count little.

    **Arguments:**

    - `df`: the degrees of freedom: positive, and fewer for heavier tails. It is not learnt.
    - `scale`: positive, in the units of `y`. `fit_gp` learns it.

    ```python
    gp = sp.latent_gp(K, y.at[0].set(1000.0), sp.StudentT(scale=0.1), key=key)
    assert jnp.allclose(gp.mean(x), y, atol=0.3)
    ```
    """

    df: Float[Array, ""] = eqx.field(metadata=POSITIVE)
    scale: Float[Array, ""] = eqx.field(metadata=POSITIVE)
    _learnt: ClassVar[tuple[str, ...]] = ("scale",)

    @explained
    def __init__(self, df: Numeric = 4.0, scale: Numeric = 1.0):
        self._set(df=df, scale=scale)

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        dtype = jnp.result_type(f, 1.0)
        df, scale = self.df.astype(dtype), self.scale.astype(dtype)
        volume = betaln(df / 2, 0.5) + jnp.log(df) / 2 + jnp.log(scale)
        return -volume - (df + 1) / 2 * jnp.log1p(((y - f) / scale) ** 2 / df)

    def _expected(self, mean: Array, variance: Array) -> Float[Array, " m"]:
        return mean

    def _for_data(self, y: Float[Array, " m"]) -> Self:
        distances = jnp.abs(y - jnp.median(y))
        typical = jnp.nanmedian(jnp.where(distances > 0, distances, jnp.nan))
        scale = jnp.where(typical > 0, typical, self.scale)
        return with_fields(self, scale=scale.astype(self.scale.dtype))
