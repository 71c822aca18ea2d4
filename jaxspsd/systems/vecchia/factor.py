"""The Nyström factor F of a Vecchia approximation, and its features at new points."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import significance
from ...core.transforms import constant
from ...kernels.distances import finer_distances
from ...linalg.cholesky import PIVOT_FLOOR, ordered_factor
from ...linalg.dense import epsilon, nonzero, squared_norms, times_upper
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion, SiteExpansion
from ...matrices.groups import evenly_spread
from ...matrices.sites import ABSENT, Sites
from ...samplers.cholesky.samplers import screened_cholesky
from .pattern import BLOCK

# The damping that is added to W's diagonal, in eps of K's. With it, a block of the residual
# has no eigenvalue below about -100 eps. Less would be worse than none, since it would lift
# pivots that are only round-off above the floor at which they are dropped.
_LEAST_DAMPING, _DAMPING_PER_COLUMN = 256, 2
# Without it, the least eigenvalue is about -300 eps, or -300 times the mean excess of FFᵀ
# over K on the diagonal. These allow for two or three times as much.
_LEAST_ROUND_OFF, _BLOCK_GAIN = 600, 1024
_PROBES = 256


def low_rank_part(
    K: AbstractEntryMatrix, rank: int, noise: Array, key: PRNGKeyArray
) -> tuple[Int[Array, " rank"], Factor, AbstractExpansion]:
    """The default sampler's columns, with their Nyström factor and features."""
    # The sampler's own factor is not damped, and has no derivative, so it is built again.
    columns = screened_cholesky(K, rank, key=key) if rank else jnp.zeros(0, jnp.int32)
    return columns, *factor_on(K, columns, noise)


@finer_distances()
def factor_on(
    K: AbstractEntryMatrix, columns: Int[Array, " rank"], noise: Array
) -> tuple[Factor, AbstractExpansion]:
    """The factor and the features. Rank 0 has one column of zeros."""
    diagonal = K.psd_diagonal()
    if len(columns):
        sites, upper = _inverse_root(K, K.sites_at(columns), diagonal, noise)
    else:
        sites = K.sites_at(jnp.full(1, ABSENT, jnp.int32))
        upper = jnp.ones((1, 1), K.dtype)
    factor = K.tiling.map(
        lambda rows: times_upper(K.block(rows, sites), upper), K.sites
    )
    return Factor(K.tiling, factor), SiteExpansion(K.source(), sites, upper)


def _inverse_root(
    K: AbstractEntryMatrix, sites: Sites, diagonal: Array, noise: Array
) -> tuple[Sites, Float[Array, "r r"]]:
    """The sites in pivot order, and the triangle U with UUᵀ = (W + damping)⁻¹ on them."""
    W = K.block(sites, sites)
    is_damped = _needs_damping(K.frozen(), *constant((sites, W, diagonal, noise)))
    share = max(_LEAST_DAMPING, _DAMPING_PER_COLUMN * len(W)) * epsilon(W)
    damping = jnp.where(is_damped, share * constant(K.diagonal_at(sites)), 0)
    factored = ordered_factor(W + jnp.diag(damping))
    return sites[factored.order], factored.inverse.T


def _needs_damping(
    K: AbstractEntryMatrix, sites: Sites, W: Array, diagonal: Array, noise: Array
) -> Bool[Array, ""]:
    """Whether round-off in the undamped residual, on some rows, might outweigh the noise.

    Raising W's diagonal leaves a margin for that round-off. But the margin is as smooth
    as K, so no set of neighbours can learn it, and it spoils a posterior that is narrower
    than itself. A residual that is all round-off is dropped, and needs no margin.
    """
    eps, undamped = epsilon(diagonal), ordered_factor(W)
    probes = K.sites_at(evenly_spread(_PROBES, K.tiling))
    features = K.block(probes, sites[undamped.order]) @ undamped.inverse.T
    prior, captured = K.diagonal_at(probes), squared_norms(features)
    left = significance(prior, captured) * (prior - captured) / nonzero(prior)
    # Pivots near round-off capture too much, and a block adds that up over its rows.
    excess = _BLOCK_GAIN * jnp.mean(jnp.maximum(-left, 0))
    # Columns that were chosen for another kernel may give a row huge weights, W⁻¹k, which
    # multiply the round-off in W.
    scales = jnp.sqrt(K.diagonal_at(sites))[undamped.order]
    growth = squared_norms(features @ undamped.inverse * scales[None]) / nonzero(prior)
    kept = jnp.minimum(jnp.mean(jnp.abs(left)) / (PIVOT_FLOOR * eps), 1)
    round_off = excess + kept * eps * jnp.maximum(
        _LEAST_ROUND_OFF, BLOCK * growth.max()
    )
    least_noise = 1 / jnp.max(diagonal / jnp.where(K.tiling.is_real(), noise, 1))
    return ~(round_off < least_noise)
