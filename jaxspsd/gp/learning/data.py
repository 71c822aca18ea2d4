"""The table that `fit_gp` learns from, in the form that its objectives read."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.entry import entry
from ...core.row_axes import PER_ROW
from ...inputs.arguments import PerRow
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...linalg.dense import epsilon, magnitude, nonzero
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ...tiles.rows import as_columns, as_noise
from ..trend.basis import Trend
from ..trend.estimate import Detrended
from .repeats import copies_correction, find_repeats

# The noise stays above this many eps of K's diagonal, where factorisations still succeed.
_NOISE_FLOOR = 200
MOST_BLOCKS = 128


class Data(eqx.Module):
    """The table, and the approximation that is to be fitted to it."""

    K: KernelMatrix
    """The points. Its kernel is a placeholder, which `model` replaces."""
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    known_noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    """Noise that is there besides what is learnt."""
    noise_shares: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    """Each row's noise, as a multiple of the level that is learnt."""
    variance: Float[Array, ""]
    """The mean square of the targets, or 1 if they are all zero."""
    copies: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    """A factor on each row's noise, which makes its copies count once."""
    distinct: Float[Array, ""]
    """The number of rows, without their copies."""
    tie_probability: Float[Array, ""]
    plan: Plan
    prior_mean: float | str = eqx.field(static=True)
    learns_noise: bool = eqx.field(static=True)
    trend: Float[Array, "padded p"] | None = eqx.field(metadata=PER_ROW)
    """A trend's basis. The targets are then what ordinary least squares leaves."""
    log_prior: Callable[[Any, Array], Any] | None = None
    """Of the kernel and the mean noise."""
    most_blocks: int = eqx.field(static=True, default=MOST_BLOCKS)
    """Those from which a sampled likelihood may be estimated."""

    def model(self, kernel: KernelLike, level: Array) -> tuple[KernelMatrix, Array]:
        """The matrix, and all of one observation's noise: a scalar, or a row array."""
        K, floor = with_fields(self.K, kernel=kernel), self.noise_floor(kernel)
        noise = self.known_noise + level.astype(K.dtype) * self.noise_shares
        # A sum is smooth as the level falls, and a maximum keeps the user's own values.
        is_ours = self.learns_noise and self.noise_shares.ndim == 0
        return K, noise + floor if is_ours else jnp.maximum(noise, floor)

    def mean_noise(self, kernel: KernelLike, level: Array) -> Float[Array, ""]:
        noise, tiling = self.model(kernel, level)[1], self.K.tiling
        return tiling.mean(tiling.masked(noise)) if noise.ndim else noise

    def level_for(self, share: float) -> Float[Array, ""]:
        """The level at which a typical row's noise is this `share` of y's variance."""
        logs = jnp.log(nonzero(self.noise_shares))
        typical = jnp.exp(self.K.tiling.mean(logs) if logs.ndim else logs)
        return share * self.variance / typical

    def noise_floor(self, kernel: KernelLike) -> Float[Array, ""]:
        K = with_fields(self.K, kernel=kernel)
        size = K.tiling.mean(K.padded_diagonal()) + 1e-3 * self.variance
        return _NOISE_FLOOR * epsilon(size) * size

    @property
    def count(self) -> Float[Array, ""]:
        """The number of observed values."""
        return self.distinct * self.targets.shape[1]

    def copies_term(self, noise: Array) -> Float[Array, ""]:
        """Added to the log likelihood of all the rows, it gives the distinct rows'."""
        terms = self.K.tiling.is_real() * copies_correction(self.copies, noise)
        return self.targets.shape[1] * terms.sum()

    def per_value(self, likelihood: Array) -> Float[Array, ""]:
        """The log likelihood of one value, in units of y's standard deviation."""
        return likelihood / self.count + jnp.log(self.variance) / 2

    def in_own_units(self, value: Array) -> Float[Array, ""]:
        """The inverse of `per_value`."""
        return self.count * (value - jnp.log(self.variance) / 2)


@entry
def read_table(
    K: KernelMatrix,
    y: PerRow,
    known_noise: PerRow,
    plan: Plan,
    prior_mean: float | str,
    discount_repeats: bool = False,
    noise_shares: PerRow = 1.0,
    learns_noise: bool = True,
    trend: Trend = None,
) -> Data:
    targets = given = as_columns(y, "y", K.tiling, K.dtype)
    if trend is not None:
        fit = Detrended.of(trend, K, given, K.tiling)
        targets, trend = fit.residuals, fit.columns
    unit = magnitude(targets)
    variance = nonzero(unit**2 * K.tiling.mean((targets / unit) ** 2).mean())
    noise, shares = (
        as_noise(n, K.tiling, K.dtype) for n in (known_noise, noise_shares)
    )
    copies, probability = jnp.ones((), K.dtype), jnp.zeros((), K.dtype)
    if discount_repeats:
        copies, probability = find_repeats(K.tiling, K.sites.points, given)
    distinct = jnp.sum(K.tiling.is_real() / copies)
    return Data(
        K=K,
        targets=targets,
        known_noise=noise,
        noise_shares=shares,
        variance=variance,
        copies=copies,
        distinct=distinct,
        tie_probability=probability,
        plan=plan,
        prior_mean=prior_mean,
        learns_noise=learns_noise,
        trend=trend,
    )
