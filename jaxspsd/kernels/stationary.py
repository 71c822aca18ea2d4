"""Kernels that depend on the distance between two points."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.entry import entry
from ..inputs.arguments import Numeric, as_key
from ..inputs.checks import require_finite
from ..inputs.modules import with_fields
from ..inputs.signatures import explained
from .distances import squared_distances, summed_differences
from .elementary import (
    NON_NEGATIVE,
    POSITIVE,
    POSITIVE_PER_FEATURE,
    AbstractElementary,
    for_each_feature,
)
from .points import Points, as_points, read_points
from .rounding import Rounding
from .scales import Scales

_MEDIAN_SAMPLE = 1000
# exp(−r) is zero here in any dtype, and r² is still finite.
_FAR = 1e4
# Columns whose spreads differ by a larger factor are taken to be in different units.
_SAME_UNITS = 100


class AbstractStationary(AbstractElementary):
    """`variance` times a correlation that falls with distance in length scales."""

    lengthscale: Float[Array, "..."] = eqx.field(metadata=POSITIVE_PER_FEATURE)
    variance: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)

    @explained
    def __init__(self, lengthscale: Numeric = 1.0, variance: Numeric = 1.0):
        self._set(lengthscale=lengthscale, variance=variance)

    @abc.abstractmethod
    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]: ...

    def _initial(self, scales: Scales, widths: Iterator[Any]) -> Self:
        distance = jnp.sqrt(scales.varying_columns()) * scales.spread_for(
            self.lengthscale
        )
        lengthscale = next(widths) * distance
        if lengthscale.shape == scales.spacings.shape:
            # Levels that start many length scales apart would give no gradient.
            lengthscale = jnp.maximum(lengthscale, scales.spacings)
        return self._with(lengthscale=lengthscale, variance=1.0)

    def _per_column(self, scales: Scales) -> Self:
        spreads = scales.spreads[scales.spreads > 0]
        differ = spreads.max(initial=0) > _SAME_UNITS * spreads.min(initial=np.inf)
        if not (differ and scales.are_certain and np.size(self.lengthscale) == 1):
            return self
        lengthscale = jnp.broadcast_to(self.lengthscale, len(scales.spreads))
        return with_fields(self, lengthscale=lengthscale)

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        return [offsets * self._inverse_scale(Points(offsets))[None]]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        inverse_scale = self._inverse_scale(rounding.probes.flat())
        return jnp.max(rounding.lost.reshape(-1) * inverse_scale)

    def _inverse_scale(self, a: Points) -> Float[Array, " d"]:
        return 1 / for_each_feature(self.lengthscale, "lengthscale", a)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        a, b = a.flat(), b.flat()
        variance = jnp.asarray(self.variance, a.value.dtype)
        return variance * self.correlation(a, b, self._inverse_scale(a))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jnp.full(a.value.shape[0], self.variance, a.value.dtype)


class RBF(AbstractStationary):
    """The Gaussian kernel, `variance · exp(−‖x − y‖² / (2·lengthscale²))`.

    Its functions are infinitely smooth, so it needs the lowest rank of the distance
    kernels. A block of entries costs one matrix product. scikit-learn's `gamma` is
    `1 / (2·lengthscale²)`.

    **Arguments:**

    - `lengthscale`: positive; a scalar, or one per feature.
    - `variance`: the kernel's value at distance zero.

    ```python
    kernel = sp.RBF(lengthscale=[0.3, 2.0])
    assert kernel(x[0], x[0]) == 1
    ```
    """

    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]:
        return jnp.exp(-0.5 * squared_distances(a, b, inverse_scale))


class Laplacian(AbstractStationary):
    """The kernel `variance · exp(−‖x − y‖₁ / lengthscale)`, on L1 distance.

    Prefer it for rough functions of counts or histograms. L1 distances are no matrix
    product, so in many dimensions its entries cost more than `RBF`'s.

    **Arguments:**

    - `lengthscale`: positive; a scalar, or one per feature.
    - `variance`: the kernel's value at distance zero.

    ```python
    assert jnp.isclose(sp.Laplacian(2.0)(0.0, 2.0), jnp.exp(-1))
    ```
    """

    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]:
        return jnp.exp(-summed_differences(jnp.abs, a, b, inverse_scale))


class Matern(AbstractStationary):
    """The Matérn kernel on Euclidean distance: the usual choice for regression.

    With r = √(2·nu)·‖x − y‖/lengthscale, it is `variance · exp(−r)` times 1, `1 + r`
    or `1 + r + r²/3`. It costs about as much as `RBF`, or as `Laplacian` if `nu` is 0.5.
    At x = y, derivatives are right up to the second order, where they exist.

    **Arguments:**

    - `nu`: the smoothness: a static 0.5, 1.5 or 2.5.
    - `lengthscale`: positive; a scalar, or one per feature.
    - `variance`: the kernel's value at distance zero.

    ```python
    kernel = sp.Matern(1.5, lengthscale=0.3, variance=2.0)
    assert kernel(x[0], x[1]) < 2
    ```
    """

    nu: float = eqx.field(static=True)

    @explained
    def __init__(self, nu: float, lengthscale: Numeric = 1.0, variance: Numeric = 1.0):
        if (
            isinstance(nu, jax.core.Tracer)
            or np.size(nu) != 1
            or nu not in (0.5, 1.5, 2.5)
        ):
            raise ValueError(
                f"`nu` must be a static 0.5, 1.5 or 2.5, but got {nu}. It comes first, as "
                "in `Matern(1.5, lengthscale)`."
            )
        self.nu = float(nu)
        super().__init__(lengthscale, variance)

    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]:
        if self.nu == 0.5:
            # The kink at zero would turn the fast form's error into its square root.
            squared = summed_differences(jnp.square, a, b, inverse_scale)
        else:
            squared = 2 * self.nu * squared_distances(a, b, inverse_scale)
        apart = squared > 0
        r = jnp.sqrt(jnp.where(apart, jnp.minimum(squared, _FAR**2), 1))
        if self.nu == 0.5:
            polynomial, curvature = 1, 0
        elif self.nu == 1.5:
            polynomial, curvature = 1 + r, 1 / 2
        else:
            polynomial, curvature = 1 + r + r * r / 3, 1 / 6
        # The root has no derivative at zero, but the kernel's series there does.
        return jnp.where(apart, polynomial * jnp.exp(-r), 1 - curvature * squared)


class RationalQuadratic(AbstractStationary):
    """The kernel `variance · (1 + ‖x − y‖² / (2·alpha·lengthscale²)) ** −alpha`.

    It is a mixture of `RBF`s, so prefer it for a smooth function that varies on several
    scales. It costs a logarithm more for each entry, and tends to `RBF` as `alpha` grows.

    **Arguments:**

    - `alpha`: positive. The smaller it is, the more the scales differ.
    - `lengthscale`: positive; a scalar, or one per feature.
    - `variance`: the kernel's value at distance zero.

    ```python
    assert jnp.isclose(sp.RationalQuadratic(0.5)(0.0, 1.0), 0.5**0.5)
    ```
    """

    alpha: Float[Array, ""] = eqx.field(metadata=POSITIVE)

    @explained
    def __init__(
        self, alpha: Numeric, lengthscale: Numeric = 1.0, variance: Numeric = 1.0
    ):
        self._set(alpha=alpha)
        super().__init__(lengthscale, variance)

    def correlation(
        self, a: Points, b: Points, inverse_scale: Float[Array, " d"]
    ) -> Float[Array, "n m"]:
        alpha = jnp.asarray(self.alpha, inverse_scale.dtype)
        squared = squared_distances(a, b, inverse_scale)
        return jnp.exp(-alpha * jnp.log1p(squared * (0.5 / alpha)))


def median_lengthscale(x: Numeric, *, key: PRNGKeyArray) -> Float[Array, ""]:
    """The median distance between distinct points: a first guess at a length scale.

    It reads at most 1000 points, so its cost hardly grows with n.

    **Arguments:**

    - `x`: the points, along the first axis.
    - `key`: a PRNG key, to choose among more than 1000 points.

    **Returns:** a positive scalar, which is 1 if all the points are equal.

    ```python
    kernel = sp.RBF(sp.median_lengthscale(x, key=key))
    ```
    """
    return _median_distance(as_points(read_points(x, "x")[0], "x"), key)


@entry
def _median_distance(x: Points, key: PRNGKeyArray) -> Float[Array, ""]:
    require_finite(x.value, "x")
    key, n = as_key(key), x.value.shape[0]
    if n > _MEDIAN_SAMPLE:
        rows = jax.random.choice(key, n, (_MEDIAN_SAMPLE,), replace=False)
        x = jax.tree.map(lambda part: part[rows], x)
    x = x.flat()
    extent = jax.lax.stop_gradient(jnp.ptp(x.value, axis=0).max())
    unit = jnp.where(extent > 0, extent, 1)
    squared = summed_differences(jnp.square, x, x, jnp.full(x.value.shape[1], 1 / unit))
    apart = jnp.triu(squared) > 0
    distances = jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), jnp.nan)
    return jnp.where(apart.any(), unit * jnp.nanmedian(distances), 1)
