"""The periodic kernel: an `RBF` on each coordinate's place around a circle."""

import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.transforms import constant, differentiate_as
from ..inputs.arguments import Numeric
from ..inputs.checks import is_concrete
from ..inputs.conversion import as_array
from ..inputs.host import on_device
from ..inputs.signatures import explained
from .distances import squared_distances
from .elementary import POSITIVE_PER_FEATURE, for_each_feature
from .points import Points
from .rounding import Rounding
from .scales import Scales
from .stationary import AbstractStationary

# About how many phases of one cycle can be told apart.
_PHASES = 60


class Periodic(AbstractStationary):
    """The kernel `variance · exp(−2 Σⱼ sin²(π(xⱼ − yⱼ)/period) / lengthscale²)`.

    Use it for seasons, times a slow `RBF` if they may drift. In one dimension it is
    scikit-learn's `ExpSineSquared`. It costs as much as `RBF` on twice the features, and
    keeps its accuracy any number of periods from the origin.

    **Arguments:**

    - `period`: positive; a scalar, or one per feature.
    - `lengthscale`: positive, in radians around the period; a scalar, or one per feature.
    - `variance`: the kernel's value at distance zero.

    ```python
    assert jnp.isclose(sp.Periodic(7.0)(1.0, 15.0), 1)
    ```
    """

    period: Float[Array, "..."] = eqx.field(metadata=POSITIVE_PER_FEATURE)
    _excess: Float[Array, "..."]
    """The share by which the period as given exceeds `period`, which may be rounded."""

    @explained
    def __init__(
        self, period: Numeric, lengthscale: Numeric = 1.0, variance: Numeric = 1.0
    ):
        self._set(period=period)
        self._excess = _excess_over(self.period, as_array(period, "period"))
        super().__init__(lengthscale, variance)

    def _initial(self, scales: Scales, widths: Iterator[Any]) -> Self:
        return self._with(lengthscale=1.0, variance=1.0)

    def _step_scales(self, scales: Scales) -> Self:
        # A small change of period shifts the far cycles, whose phase is well known.
        cycles = scales.spread_for(self.period) / self.period
        ones = super()._step_scales(scales)
        return ones._with(period=1 / jnp.maximum(_PHASES * cycles, 1))

    def _per_column(self, scales: Scales) -> Self:
        return self  # Its length scale is an angle, in any units.

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        points = Points(offsets)
        circles = self._on_circles(points, jnp.zeros_like(offsets[0])).value
        return [jnp.tile(self._inverse_scale(points), 2)[None] * circles]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        probes = rounding.probes.flat()
        turns = rounding.lost.reshape(-1) / for_each_feature(
            self.period, "period", probes
        )
        return jnp.max(2 * math.pi * turns * self._inverse_scale(probes))

    def _excess_in(self, a: Points) -> Float[Array, " d"]:
        """The share by which the period as given exceeds that in the points' dtype."""
        period = Points(jnp.atleast_1d(self.period)).astype(a.value.dtype)
        excess = 0 if period.remainder is None else period.remainder / period.value
        return for_each_feature(self._excess + excess, "period", a)

    def _on_circles(self, a: Points, centre: Float[Array, " d"]) -> Points:
        """The cosine and the sine of each coordinate's angle."""
        period = for_each_feature(self.period, "period", a)[None]
        turns = a.relative_to(centre) / period
        # A remainder is exact in floating point, however many periods it takes off.
        parts = (
            jnp.fmod(part, constant(period)) for part in jax.tree.leaves(constant(a))
        )
        phase = sum(parts) / constant(period)
        phase -= constant(turns * self._excess_in(a)[None])
        angle = 2 * math.pi * differentiate_as(phase, lambda: turns)
        return Points(jnp.hstack([jnp.cos(angle), jnp.sin(angle)]))

    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]:
        centre = constant(jnp.asarray(b.value[0]))
        u, v = (self._on_circles(points, centre) for points in (a, b))
        return jnp.exp(-0.5 * squared_distances(u, v, jnp.tile(inverse_scale, 2)))


def _excess_over(stored: Array, given: Array | np.ndarray) -> Array:
    if not is_concrete(given):
        return jnp.zeros_like(stored)
    given = np.asarray(given, np.float64)
    excess = given / given.astype(stored.dtype) - 1
    return on_device(np.asarray(excess, stored.dtype))
