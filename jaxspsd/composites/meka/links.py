"""The off-diagonal blocks of MEKA's core, and the repair that keeps it PSD."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.transforms import differentiate_as
from ...inputs.checks import with_finite_entries
from ...linalg.cholesky import RANK_FLOOR
from ...linalg.dense import epsilon, magnitude, nonzero, safe_sqrt, symmetrised
from ...linalg.spectral import constant_eigh, spectral_part
from ...matrices.base import AbstractEntryMatrix
from ...matrices.definiteness import Tally, merged, require_bounded
from ...tall.basis import orthonormal_basis
from .block_sparse import assemble

_THIN = 32


def link_count(clusters: int, share: float) -> int:
    """How many pairs of clusters make up `share` of them."""
    return math.ceil(round(share * math.comb(clusters, 2), 9))


def link_map(
    K: AbstractEntryMatrix, sampled: Float[Array, "s k"]
) -> Float[Array, "s k"]:
    """The pseudo-inverse of some rows of a basis, transposed."""
    tiling = K.tiling.resized(len(sampled))
    basis = orthonormal_basis(tiling, tiling.pad(sampled))
    return tiling.unpad(basis.vectors()) @ (basis.rough @ basis.polish).T


def fit_block(
    K: AbstractEntryMatrix,
    rows: Int[Array, " s"],
    columns: Int[Array, " s"],
    left: Float[Array, "s k"],
    right: Float[Array, "s k"],
) -> tuple[Float[Array, "k k"], Tally]:
    """`leftᵀ K[rows, columns] right`, and the offending entries in that block."""
    tiling, sites = K.tiling.resized(len(rows)), K.sites_at(columns)
    inspect = K.inspector()

    def part(rows: Array, left: Array) -> tuple[Array, Tally]:
        block = K.block(others := K.sites_at(rows), sites)
        return left.T @ (block @ right), merged(inspect(others, sites, block))

    return tiling.sum(part, tiling.pad(rows), tiling.pad(left))


def fit_links(
    K: AbstractEntryMatrix,
    rows: Int[Array, "b s"],
    maps: Float[Array, "b s k"],
    kept: int,
) -> tuple[Float[Array, "p k k"], Int[Array, "p 2"]]:
    """The `kept` largest of `maps[i]ᵀ K[rows[i], rows[j]] maps[j]`, and their (i, j)."""
    pairs = jnp.asarray(np.transpose(np.triu_indices(len(maps), 1)), jnp.int32)

    @jax.checkpoint
    def link(pair: Array) -> tuple[Array, Tally]:
        i, j = pair
        return fit_block(K, rows[i], rows[j], maps[i], maps[j])

    links, tally = jax.lax.map(link, pairs)
    require_bounded(tally)
    with_finite_entries(links)
    if kept == len(pairs):
        return links, pairs
    scaled = jax.lax.stop_gradient(links) / magnitude(links)
    largest = jax.lax.top_k(jnp.sum(scaled * scaled, axis=(1, 2)), kept)[1]
    return links[largest], pairs[largest]


def make_definite(
    blocks: Float[Array, "b k k"],
    links: Float[Array, "p k k"],
    pairs: Int[Array, "p 2"],
    live: Bool[Array, "b k"],
) -> tuple[Array, Array, Float[Array, "r w"], Int[Array, ""]]:
    """New blocks and links, a thin C that makes them PSD with CCᵀ, and the rank."""
    clusters, width = live.shape
    core = assemble(blocks, links, pairs)
    values, vectors = constant_eigh(core)
    round_off = epsilon(values) * magnitude(values)
    negative = values < -round_off
    if len(pairs) == clusters * (clusters - 1) // 2:
        # Every block is stored anyway, so the nearest PSD matrix takes no more room.
        core = symmetrised(core - spectral_part(core, values, vectors, negative))
        grid, each = core.reshape(*live.shape, *live.shape), jnp.arange(clusters)
        blocks, links = grid[each, :, each], grid[pairs[:, 0], :, pairs[:, 1]]
        correction = jnp.zeros((len(core), 0), core.dtype)
    else:
        thin = max(min(_THIN, width), width // 4)
        cancelled = negative & (jnp.arange(len(values)) < thin)
        correction = _cancelling(core, values, vectors, cancelled, thin)
        following = vectors[:, thin]
        least = differentiate_as(values[thin], lambda: following @ core @ following)
        lift = jnp.where(negative[thin], -least, 0)
        blocks = blocks + lift * jax.vmap(jnp.diag)(live)
        values = jnp.where(cancelled, 0, values) + lift
    rank = jnp.minimum(jnp.sum(values > RANK_FLOOR * round_off), live.sum())
    return blocks, links, correction, rank.astype(jnp.int32)


def _cancelling(
    core: Float[Array, "r r"],
    values: Float[Array, " r"],
    vectors: Float[Array, "r r"],
    cancelled: Bool[Array, " r"],
    thin: int,
) -> Float[Array, "r thin"]:
    """C such that CCᵀ = −Σ λvvᵀ over the `cancelled` eigenpairs, derivative included."""
    V, inside = vectors[:, :thin], cancelled[:thin]
    roots = safe_sqrt(jnp.where(inside, -values[:thin], 0))[None]
    image = -spectral_part(core, values, vectors, cancelled) @ V
    turn = (image - V @ (inside[:, None] * (V.T @ image)) / 2) / nonzero(roots)
    return differentiate_as(V * roots, lambda: jnp.where(roots > 0, turn, 0))
