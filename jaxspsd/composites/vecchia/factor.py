"""The Nyström factor F of a Vecchia approximation, and its features at new points."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import significance
from ...core.transforms import constant
from ...linalg.cholesky import PIVOT_FLOOR, ordered_factor
from ...linalg.dense import epsilon, nonzero, squared_norms, times_upper
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion, SiteExpansion
from ...matrices.groups import evenly_spread
from ...matrices.sites import ABSENT, Sites
from ...samplers.cholesky.samplers import screened_cholesky
from .pattern import BLOCK

# These are in eps of K's diagonal. Round-off gives a block of the residual eigenvalues down
# to about -500 without damping, and -50 with it.
_DAMPING, _SAFE_NOISE = 2048, 4000
_PROBES = 256


def low_rank_part(
    K: AbstractEntryMatrix, rank: int, noise: Array, key: PRNGKeyArray | None
) -> tuple[Int[Array, " rank"], Factor, AbstractExpansion]:
    """The default sampler's columns, with their Nyström factor and features."""
    if rank == 0:
        columns = jnp.zeros(0, jnp.int32)
    elif key is None:
        raise TypeError(
            "`vecchia` needs a `key` to choose its columns, or a `pattern`."
        )
    else:
        # The sampler's own factor is not damped, and has no derivative.
        columns = screened_cholesky(K, rank, key=key)
    return columns, *factor_on(K, columns, noise)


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
    share = _share_of_damping(K.frozen(), *constant((sites, W, diagonal, noise)))
    damping = share * _DAMPING * epsilon(W) * constant(K.diagonal_at(sites))
    factored = ordered_factor(W + jnp.diag(damping))
    return sites[factored.order], factored.inverse.T


def _share_of_damping(
    K: AbstractEntryMatrix, sites: Sites, W: Array, diagonal: Array, noise: Array
) -> Float[Array, ""]:
    """From 0 to 1, and positive only where a block of the residual might be indefinite.

    Raising W's diagonal leaves a margin for round-off in the residual. But the margin is
    as smooth as K, so no set of neighbours can learn it, and it spoils a posterior that is
    narrower than itself. It is not needed if the noise outweighs the round-off, or if the
    residual is all round-off, and so is dropped. Some rows are tried without it.
    """
    eps, undamped = epsilon(diagonal), ordered_factor(W)
    probes = K.sites_at(evenly_spread(_PROBES, K.tiling))
    features = K.block(probes, sites[undamped.order]) @ undamped.inverse.T
    prior, captured = K.diagonal_at(probes), squared_norms(features)
    left = significance(prior, captured) * jnp.abs(prior - captured) / nonzero(prior)
    has_residual = _ramp(jnp.mean(left) / (PIVOT_FLOOR * eps), 1, 1.5)
    # Columns that were chosen for another kernel may give a row huge weights, W⁻¹k, which
    # multiply the round-off in W.
    scales = jnp.sqrt(K.diagonal_at(sites))[undamped.order]
    growth = squared_norms(features @ undamped.inverse * scales[None]) / nonzero(prior)
    round_off = eps * jnp.maximum(_SAFE_NOISE, BLOCK * growth.max())
    over_noise = jnp.max(diagonal / jnp.where(K.tiling.is_real(), noise, 1))
    return has_residual * _ramp(round_off * over_noise, 1, 2)


def _ramp(value: Array, start: float, end: float) -> Array:
    """From 0 at `start` to 1 at `end`. A NaN gives 1."""
    return jnp.where(value < end, jnp.maximum(value - start, 0) / (end - start), 1)
