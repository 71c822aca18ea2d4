"""The off-diagonal blocks of MEKA's core, and the repair that keeps it PSD."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..approximations.block_sparse import assemble
from ..core.transforms import differentiate_as
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.dense import epsilon, magnitude, nonzero, safe_sqrt, symmetrised
from ..linalg.spectral import constant_eigh, spectral_part
from ..matrices.base import Matrix, with_finite_entries

_THIN = 32


def fit_links(
    K: Matrix, rows: Int[Array, "b s"], maps: Float[Array, "b s k"], share: float
) -> tuple[Float[Array, "p k k"], Int[Array, "p 2"]]:
    """The largest `share` of `maps[i]ᵀ K[rows[i], rows[j]] maps[j]`, and their (i, j)."""
    clusters, size, width = maps.shape
    pairs = jnp.asarray(np.transpose(np.triu_indices(clusters, 1)), jnp.int32)
    kept, tiling = math.ceil(round(share * len(pairs), 9)), K.tiling.resized(size)
    if kept == 0:
        return jnp.zeros((0, width, width), K.dtype), pairs[:0]

    @jax.checkpoint
    def link(pair: Array) -> Array:
        i, j = pair
        columns = K.at(rows[j])

        def part(rows: Array, left: Array) -> Array:
            return left.T @ (K.block(K.at(rows), columns) @ maps[j])

        return tiling.sum(part, tiling.pad(rows[i]), tiling.pad(maps[i]))

    links = with_finite_entries(jax.lax.map(link, pairs))
    if kept == len(pairs):
        return links, pairs
    norms = jnp.sum(
        jnp.square(jax.lax.stop_gradient(links) / magnitude(links)), axis=(1, 2)
    )
    largest = jax.lax.top_k(norms, kept)[1]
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
        core, each = (
            core.reshape(clusters, width, clusters, width),
            jnp.arange(clusters),
        )
        rank = jnp.sum(values > RANK_FLOOR * round_off, dtype=jnp.int32)
        correction = jnp.zeros((clusters * width, 0), core.dtype)
        return core[each, :, each], core[pairs[:, 0], :, pairs[:, 1]], correction, rank

    thin = max(min(_THIN, width), width // 4)
    cancelled = negative & (jnp.arange(len(values)) < thin)
    V, roots = vectors[:, :thin], safe_sqrt(jnp.where(cancelled, -values, 0)[:thin])
    image = -spectral_part(core, values, vectors, cancelled) @ V
    turn = (image - V @ (cancelled[:thin, None] * (V.T @ image)) / 2) / nonzero(roots)[
        None
    ]
    correction = differentiate_as(V * roots[None], jnp.where(roots[None] > 0, turn, 0))
    least = differentiate_as(values[thin], vectors[:, thin] @ core @ vectors[:, thin])
    lift = jnp.where(negative[thin], -least, 0)
    lifted = jnp.where(cancelled, 0, values) + lift
    rank = jnp.minimum(jnp.sum(lifted > RANK_FLOOR * round_off), live.sum())
    blocks = blocks + lift * jax.vmap(jnp.diag)(live)
    return blocks, links, correction, rank.astype(jnp.int32)
