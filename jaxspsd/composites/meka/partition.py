"""Equal-sized clusters of rows, by recursive two-way splits.

A stored matrix's rows serve as their own coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...linalg.dense import magnitude, nonzero
from ...matrices.base import AbstractEntryMatrix
from ...matrices.sites import ABSENT
from ...tall.tree import descend
from ...tiles.random import draw
from .routing import Router

_SUBSET, _STARTS, _ITERATIONS = 4096, 32, 6


def even_shares(total: int, parts: int) -> np.ndarray:
    return total // parts + (np.arange(parts) < total % parts)


def _best_planes(
    x: Float[Array, "s d"],
    member: Float[Array, "s b"],
    node: Int[Array, " s"],
    share: Float[Array, " s"],
    affinity: Float[Array, "s s"],
    key: PRNGKeyArray,
) -> Float[Array, "b d"]:
    """For each node, a normal whose plane cuts off `share` of it, and little `affinity`.

    The candidates are the iterates of two-means at that share, from several starts.
    """
    together = node[:, None] == node[None, :]
    affinity = jnp.where(together, affinity, 0)
    earlier = jnp.sum(node[None, :] < node[:, None], axis=1)
    cut_place = earlier + share * together.sum(axis=1)
    offsets = x - member @ (member.T @ x / nonzero(member.sum(axis=0))[:, None])

    def advance(planes: Array) -> tuple[Array, Array]:
        heights = jnp.sum(member * (offsets @ planes.T), axis=1)
        right = (jnp.argsort(jnp.lexsort((heights, node))) >= cut_place).astype(x.dtype)
        return (member * right[:, None]).T @ offsets / len(x), right

    def step(planes: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        following, right = jax.vmap(advance)(planes)
        return following, (planes, ((1 - right) * (right @ affinity)) @ member)

    start = jax.random.normal(key, (_STARTS, member.shape[1], x.shape[1]), x.dtype)
    planes, cuts = jax.lax.scan(step, start, length=_ITERATIONS)[1]
    # Latest first, so that two-means decides where the kernel is too narrow to.
    planes, cuts = (a[::-1].reshape(-1, *a.shape[2:]) for a in (planes, cuts))
    # Many candidates make the same cut, and round-off must not choose among them.
    best = jnp.argmax(cuts <= 1.001 * cuts.min(axis=0, keepdims=True), axis=0)
    return planes[best, jnp.arange(member.shape[1])]


def partition(
    K: AbstractEntryMatrix, clusters: int, key: PRNGKeyArray
) -> tuple[Int[Array, "b m"], Router]:
    """Each cluster's rows, ending in an absent one if it is one short, and the router."""
    points = jax.tree.map(K.tiling.unpad, jax.lax.stop_gradient(K.sites.points)).flat()
    centre = jnp.mean(points.value, axis=0)
    x = points.relative_to(centre)
    unit, n = magnitude(x), len(x)
    x, sizes = x / unit, even_shares(n, clusters)
    starts = np.cumsum(sizes) - sizes

    subset_key, key = jax.random.split(key)
    subset = draw(K.tiling, None, min(n, _SUBSET), subset_key)
    sites = K.sites_at(subset)
    block = jnp.where(sites.coincide(sites), 0, K.frozen().block(sites, sites))
    affinity = jnp.square(block / magnitude(block))

    def split(state: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        low, high, _, normals, thresholds = state
        middle = (low + high) // 2
        member = jax.nn.one_hot(middle, clusters, dtype=x.dtype)
        member *= (middle > low)[:, None]
        counts = member.sum(axis=0)
        share = (middle - low).astype(x.dtype) / (high - low).astype(x.dtype)
        planes = _best_planes(
            x[subset], member[subset], low[subset], share[subset], affinity, key
        )
        heights = jnp.sum(member * (x @ planes.T), axis=1)
        order = jnp.lexsort((heights, low)).astype(jnp.int32)
        cuts = (heights[order[starts]] + heights[order[starts - 1]]) / 2
        place = jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=jnp.int32))
        normals = jnp.where(counts[:, None] > 0, planes / unit, normals)
        thresholds = jnp.where(counts > 0, cuts, thresholds)
        low, high = descend(low, high, place >= jnp.asarray(starts)[middle])
        return (low, high, order, normals, thresholds), None

    state = (
        jnp.zeros(n, jnp.int32),
        jnp.full(n, clusters, jnp.int32),
        jnp.arange(n, dtype=jnp.int32),
        jnp.zeros((clusters, x.shape[1]), x.dtype),
        jnp.zeros(clusters, x.dtype),
    )
    keys = jax.random.split(key, (clusters - 1).bit_length())
    _, _, order, normals, thresholds = jax.lax.scan(split, state, keys)[0]
    within = jnp.arange(sizes[0])[None, :]
    members = jnp.where(
        within < sizes[:, None], order[starts[:, None] + within], ABSENT
    )
    return members, Router(centre, normals, thresholds)
