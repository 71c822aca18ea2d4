"""The Nyström factor F of a Vecchia approximation, and its features at new points."""

from operator import itemgetter

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import significance
from ...core.transforms import constant, tree_where
from ...kernels.distances import finer_distances
from ...linalg.cholesky import PIVOT_FLOOR, DenseCholesky, ordered_factor, times_inverse
from ...linalg.dense import epsilon, nonzero, squared_norms
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion, SiteExpansion
from ...matrices.groups import evenly_spread
from ...matrices.sites import ABSENT, Sites
from .pattern import BLOCK

# The damping that is added to W's diagonal, in eps of K's: this, or half the rank if more.
# A block of the residual then has no eigenvalue below about -100 eps. Much less would be
# worse than none: pivots of round-off would rise above the floor that drops them.
_LEAST_DAMPING = 128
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
        sites, W = _factorised(K, columns, diagonal, noise)
        lower, upper = W.lower, W.inverse.T
    else:
        sites = K.sites_at(jnp.full(1, ABSENT, jnp.int32))
        lower = upper = jnp.ones((1, 1), K.dtype)
    factor = K.tiling.map(
        lambda rows: times_inverse(K.block(rows, sites), lower, upper), K.sites
    )
    return Factor(K.tiling, factor), SiteExpansion(K.source(), sites, upper, lower)


def _factorised(
    K: AbstractEntryMatrix, columns: Int[Array, " r"], diagonal: Array, noise: Array
) -> tuple[Sites, DenseCholesky]:
    """The sites in pivot order, and the factors of W + damping on them."""
    # One block and one loop, since each use of the kernel or a factorisation is compiled.
    probes = evenly_spread(_PROBES, K.tiling)
    rows = K.sites_at(jnp.concatenate([columns, probes]))
    count = len(columns)
    sites = jax.tree.map(lambda part: part[:count], rows)
    entries, prior = K.block(rows, sites), constant(K.diagonal_at(rows))
    least_noise = 1 / jnp.max(diagonal / jnp.where(K.tiling.is_real(), noise, 1))
    share = max(_LEAST_DAMPING, count / 2) * epsilon(entries)
    both = jax.lax.map(
        lambda share: ordered_factor(entries[:count] + jnp.diag(share * prior[:count])),
        jnp.array([0, share], K.dtype),
    )
    undamped, damped = (jax.tree.map(itemgetter(place), both) for place in (0, 1))
    round_off = _round_off(*constant((undamped, entries[count:], prior)))
    factored = tree_where(round_off < least_noise, undamped, damped)
    return sites[factored.order], factored


def _round_off(
    undamped: DenseCholesky, probed: Float[Array, "probes r"], diagonal: Array
) -> Float[Array, ""]:
    """That of the undamped residual, from K's `diagonal` at the columns and the probes.

    Raising W's diagonal leaves a margin for that round-off. But the margin is as smooth
    as K, so no set of neighbours can learn it, and it spoils a posterior that is narrower
    than itself. A residual that is all round-off is dropped, and needs no margin.
    """
    scales, prior = jnp.split(diagonal, [probed.shape[1]])
    features = times_inverse(
        probed[:, undamped.order], undamped.lower, undamped.inverse.T
    )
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
