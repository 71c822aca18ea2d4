"""Cutting points into equal leaves of close ones, and finding the leaves near a point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..linalg.dense import magnitude, nonzero
from ..tiles.random import signs
from .batches import rows_of

_ITERATIONS = 10
# Starts of two-means for each split, where leaves are large enough for the choice to
# matter.
_STARTS, _LARGE_LEAF = 8, 64
# Above this many leaves, a search looks at boxes around runs of them first.
_SEARCHED, _RUN = 2048, 32


def leaves_of(
    coordinates: Float[Array, "padded d"], count: Any, leaves: int, size: int
) -> Int[Array, "leaves size"]:
    """The first `count` rows, by leaf. Places that are left over come last, and hold −1.

    Each node of a binary tree sorts its rows along a direction from two-means, and gives
    each child as many as its leaves hold. All the nodes of one level are split together.
    """
    coordinates /= magnitude(coordinates)
    rows = jnp.arange(leaves * size, dtype=jnp.int32)
    leaf = jnp.arange(leaves, dtype=jnp.int32)
    starts, dimension = _STARTS if size > _LARGE_LEAF else 1, coordinates.shape[1]
    start = signs(leaves, dimension * starts, coordinates.dtype, 1)
    # Unequal weights, or points on a diagonal could all have height zero.
    start *= jnp.sqrt(1 + jnp.arange(start.shape[1], dtype=start.dtype) / 7)[None]
    start = start.reshape(leaves, dimension, starts)

    def split(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        # Each leaf knows its node by the range of leaves under it.
        members, low, high = state
        is_right = leaf >= (low + high) // 2
        heights = _heights(
            rows_of(coordinates, members), members >= 0, low, is_right, start[low]
        )
        keys = jnp.repeat(low, size), heights.ravel(), members.ravel()
        members = jax.lax.sort(keys, num_keys=2)[2].reshape(leaves, size)
        return (members, *descend(low, high, is_right)), None

    members = jnp.where(rows < count, rows, -1).reshape(leaves, size)
    root = members, jnp.zeros_like(leaf), jnp.full_like(leaf, leaves)
    return jax.lax.scan(split, root, length=(leaves - 1).bit_length())[0][0]


def _heights(
    points: Float[Array, "leaves size d"],
    present: Bool[Array, "leaves size"],
    node: Int[Array, " leaves"],
    is_right: Bool[Array, " leaves"],
    directions: Float[Array, "leaves d starts"],
) -> Float[Array, "leaves size"]:
    """Each row's height along its node's direction, and infinity where there is no row.

    From each start, two-means runs with its threshold steered to the share of rows that the
    right child must take. The start whose plane passes near the fewest rows wins.
    """
    weights = present[..., None].astype(points.dtype)

    def node_sum(by_leaf: Array) -> Array:
        return jax.ops.segment_sum(by_leaf, node, len(node))[node]

    counts = nonzero(node_sum(weights.sum(axis=1, keepdims=True)))

    def mean(values: Array) -> Array:
        return node_sum(jnp.sum(weights * values, axis=1, keepdims=True)) / counts

    points, share = weights * (points - mean(points)), mean(is_right[:, None, None])

    def improve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        directions, threshold, _, _ = state
        heights = points @ directions
        heights /= nonzero(mean(jnp.abs(heights)))
        above = (heights > threshold).astype(points.dtype)
        directions = node_sum(jnp.einsum("lsd,lsk->ldk", points, above))
        crowding = mean(jnp.exp(-jnp.square(3 * (heights - threshold))))
        return directions, threshold + 2 * (mean(above) - share), heights, crowding

    zeros = jnp.zeros_like(directions[:, :1])
    start = directions, zeros, zeros * weights, zeros
    _, _, heights, crowding = jax.lax.fori_loop(0, _ITERATIONS, improve, start)
    # Starts that reach one plane tie, and round-off must not choose among them.
    best = jnp.argmax(
        crowding <= 1.001 * crowding.min(2, keepdims=True), 2, keepdims=True
    )
    return jnp.where(
        present, jnp.take_along_axis(heights, best, axis=2)[..., 0], jnp.inf
    )


def descend(low: Array, high: Array, right: Array) -> tuple[Array, Array]:
    """The range of leaves under one child of the node that has `low` to `high`."""
    middle = (low + high) // 2
    right = right | (middle == low)
    return jnp.where(right, middle, low), jnp.where(right, high, middle)


def spread_order(leaves: int) -> np.ndarray:
    """Each leaf's place in an order that covers the tree evenly, from coarse to fine."""
    bits = range(leaves.bit_length())
    mirrored = sum((np.arange(leaves) >> bit & 1) / 2 ** (bit + 1) for bit in bits)
    return np.argsort(np.argsort(mirrored)).astype(np.int32)


def leaf_finder(
    centres: Float[Array, "leaves d"], count: int
) -> Callable[[Array, Callable[[Array], Array]], Int[Array, " count"]]:
    """The search for the `count` leaves whose centres are nearest to one point.

    It takes the point, and a test of which leaves may be chosen. If too few pass, it gives
    −1 for the rest. Its time hardly grows with the number of leaves.
    """
    leaves, runs = len(centres), max(_SEARCHED, 4 * count) // _RUN
    in_runs = jnp.pad(centres, ((0, -leaves % _RUN), (0, 0)), mode="edge")
    in_runs = in_runs.reshape(-1, _RUN, centres.shape[1])
    low, high = in_runs.min(axis=1), in_runs.max(axis=1)

    def nearest(point: Array, is_allowed: Callable[[Array], Array]) -> Array:
        point, numbers, near = point[None], jnp.arange(leaves, dtype=jnp.int32), centres
        if len(in_runs) > runs:
            gaps = jnp.sum(jnp.square(point - jnp.clip(point, low, high)), axis=1)
            chosen = top_places(-gaps, runs)
            numbers = (
                _RUN * chosen[:, None] + jnp.arange(_RUN, dtype=jnp.int32)[None]
            ).ravel()
            near = jax.lax.collapse(rows_of(in_runs, chosen), 0, 2)
        allowed = (numbers < leaves) & is_allowed(numbers)
        scores = jnp.where(
            allowed, -jnp.sum(jnp.square(near - point), axis=1), -jnp.inf
        )
        return jnp.where(allowed, numbers, -1)[top_places(scores, count)]

    return nearest


def top_places(scores: Float[Array, " m"], count: int) -> Int[Array, " count"]:
    """Where the `count` highest scores are."""
    # XLA on a CPU has a quick `top_k` for float32 alone, and only if it is not sliced.
    scores = jax.lax.stop_gradient(scores).astype(jnp.float32)
    return jax.lax.optimization_barrier(jax.lax.top_k(scores, count)[1])
