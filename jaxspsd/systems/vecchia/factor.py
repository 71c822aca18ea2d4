"""The Nyström factor F of a Vecchia approximation, and its features at new points."""

from operator import itemgetter

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import significance
from ...core.transforms import constant, tree_where
from ...kernels.distances import finer_distances
from ...linalg.cholesky import PIVOT_FLOOR, DenseCholesky, ordered_factor
from ...linalg.dense import epsilon, nonzero, squared_norms, times_upper
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion, SiteExpansion
from ...matrices.groups import evenly_spread
from ...matrices.sites import ABSENT, Sites
from .pattern import BLOCK

# The damping that is added to W's diagonal, in eps of K's. Less would be worse than none,
# since pivots that are only round-off would rise above the floor that drops them.
_LEAST_DAMPING = 256
# With these for each column, a block of the residual has no eigenvalue below about -200 eps
# and -100 eps. The heavier widens the posterior more, so only the lowest noises get it.
_LIGHT_DAMPING, _HEAVY_DAMPING = 1, 2
# Without it, the least eigenvalue is about -300 eps, or -300 times the mean excess of FFᵀ
# over K on the diagonal. These allow for two or three times as much.
_LEAST_ROUND_OFF, _BLOCK_GAIN = 600, 1024
_PROBES = 256


@finer_distances()
def factor_on(
    K: AbstractEntryMatrix, columns: Int[Array, " rank"], noise: Array
) -> tuple[Factor, AbstractExpansion]:
    """The factor and the features. Rank 0 has one column of zeros."""
    diagonal = K.psd_diagonal()
    if len(columns):
        sites, upper = _inverse_root(K, columns, diagonal, noise)
    else:
        sites = K.sites_at(jnp.full(1, ABSENT, jnp.int32))
        upper = jnp.ones((1, 1), K.dtype)
    factor = K.tiling.map(
        lambda rows: times_upper(K.block(rows, sites), upper), K.sites
    )
    return Factor(K.tiling, factor), SiteExpansion(K.source(), sites, upper)


def _inverse_root(
    K: AbstractEntryMatrix, columns: Int[Array, " r"], diagonal: Array, noise: Array
) -> tuple[Sites, Float[Array, "r r"]]:
    """The sites in pivot order, and the triangle U with UUᵀ = (W + damping)⁻¹ on them."""
    # One block and one loop, since each use of the kernel or a factorisation is compiled.
    probes = evenly_spread(_PROBES, K.tiling)
    rows = K.sites_at(jnp.concatenate([columns, probes]))
    count = len(columns)
    sites = jax.tree.map(lambda part: part[:count], rows)
    entries, prior = K.block(rows, sites), constant(K.diagonal_at(rows))
    least_noise = 1 / jnp.max(diagonal / jnp.where(K.tiling.is_real(), noise, 1))
    eps = epsilon(entries)
    each = jnp.where(
        least_noise > _LEAST_ROUND_OFF * eps, _LIGHT_DAMPING, _HEAVY_DAMPING
    )
    share = jnp.maximum(_LEAST_DAMPING, each * count).astype(K.dtype) * eps
    both = jax.lax.map(
        lambda share: ordered_factor(entries[:count] + jnp.diag(share * prior[:count])),
        jnp.array([0, share], K.dtype),
    )
    undamped, damped = (jax.tree.map(itemgetter(place), both) for place in (0, 1))
    round_off = _round_off(*constant((undamped, entries[count:], prior)))
    factored = tree_where(round_off < least_noise, undamped, damped)
    return sites[factored.order], factored.inverse.T


def _round_off(
    undamped: DenseCholesky, probed: Float[Array, "probes r"], diagonal: Array
) -> Float[Array, ""]:
    """That of the undamped residual, from K's `diagonal` at the columns and the probes.

    Raising W's diagonal leaves a margin for that round-off. But the margin is as smooth
    as K, so no set of neighbours can learn it, and it spoils a posterior that is narrower
    than itself. A residual that is all round-off is dropped, and needs no margin.
    """
    scales, prior = jnp.split(diagonal, [probed.shape[1]])
    features = probed[:, undamped.order] @ undamped.inverse.T
    eps, captured = epsilon(diagonal), squared_norms(features)
    left = significance(prior, captured) * (prior - captured) / nonzero(prior)
    # Pivots near round-off capture too much, and a block adds that up over its rows.
    excess = _BLOCK_GAIN * jnp.mean(jnp.maximum(-left, 0))
    # Columns that were chosen for another kernel may give a row huge weights, W⁻¹k, which
    # multiply the round-off in W.
    scales = jnp.sqrt(scales)[undamped.order]
    growth = squared_norms(features @ undamped.inverse * scales[None]) / nonzero(prior)
    kept = jnp.minimum(jnp.mean(jnp.abs(left)) / (PIVOT_FLOOR * eps), 1)
    return excess + kept * eps * jnp.maximum(_LEAST_ROUND_OFF, BLOCK * growth.max())
