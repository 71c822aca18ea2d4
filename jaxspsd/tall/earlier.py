"""Each point's nearest among those before it, if the points are in a random order."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.dense import magnitude, squared_norms
from .batches import for_each, rows_of
from .tree import leaf_finder, leaves_of, top_places

# So many of the first points are all compared with each other, or all of up to twice that.
_COMPARED = 2048
# The others come in levels, each this many times as long as all before it. A point searches
# some leaves of the points up to its level's end, of which at least this share is earlier.
_GROWTH, _LEAF, _SEARCHED = 8, 64, 16


def nearest_earlier(
    coordinates: Float[Array, "m d"], count: int
) -> Int[Array, "m count"]:
    """Their numbers, and −1 where there are too few. The time is nearly linear in m."""
    m, coordinates = len(coordinates), coordinates / magnitude(coordinates)

    def search(start: int, end: int, candidates_of: Callable[[Array], Array]) -> Array:
        def one(number: Array, point: Array) -> Array:
            candidates = candidates_of(point)
            candidates = jnp.where(candidates < number, candidates, -1)
            gaps = squared_norms(rows_of(coordinates, candidates) - point[None])
            return candidates[
                top_places(jnp.where(candidates < 0, -jnp.inf, -gaps), count)
            ]

        numbers = jnp.arange(start, end, dtype=jnp.int32)
        entries = _COMPARED * coordinates.shape[1]
        return for_each(one, numbers, coordinates[start:end], entries=entries)

    end = m if m < 2 * _COMPARED else _COMPARED
    found = [search(0, end, lambda _: jnp.arange(max(end, count), dtype=jnp.int32))]
    if end == m:
        return found[0]
    in_tree_order = leaves_of(coordinates, m, -(-m // _LEAF), _LEAF).ravel()
    while end < m:
        start, end = end, min(_GROWTH * end, m)
        found.append(search(start, end, _by_leaves(coordinates, in_tree_order, end)))
    return jnp.concatenate(found)


def _by_leaves(
    coordinates: Float[Array, "m d"], in_tree_order: Int[Array, " places"], end: int
) -> Callable[[Array], Array]:
    """The function from a point to some that are near it, among the first `end`."""
    is_left_out = (in_tree_order < 0) | (in_tree_order >= end)
    places = jnp.argsort(is_left_out)[: end + -end % _LEAF]
    leaves = jnp.where(is_left_out, -1, in_tree_order)[places].reshape(-1, _LEAF)
    sizes = jnp.sum(leaves >= 0, axis=1, keepdims=True).astype(coordinates.dtype)
    find = leaf_finder(rows_of(coordinates, leaves).sum(axis=1) / sizes, _SEARCHED)
    return lambda point: leaves[find(point, lambda numbers: numbers >= 0)].ravel()
