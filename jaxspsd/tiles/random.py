"""Random row arrays and random rows. No draw depends on the tile size."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..inputs.arguments import as_count, as_key
from ..linalg.dense import magnitude
from .tiling import Tiling

# The score of a row of zero weight: far below the logarithm of any positive float32, yet
# not so large that adding Gumbel noise would be lost to rounding.
_LOG_OF_ZERO = -200.0


def gaussian(
    tiling: Tiling, count: int, dtype: DTypeLike, key: PRNGKeyArray
) -> Float[Array, "padded count"]:
    """Standard normals, by tiles: drawn at once, they take five times their own memory."""

    def tile(indices: Array) -> Array:
        rows = _gaussian_rows(indices, count, dtype, key)
        return jnp.where(indices[:, None] < tiling.real_rows, rows, 0)

    return tiling.map(tile, tiling.index())


def unpadded_gaussian(
    tiling: Tiling, count: int, dtype: DTypeLike, key: PRNGKeyArray
) -> Float[Array, "n count"]:
    """The real rows of `gaussian`. On one device, no padded copy is held meanwhile."""
    if tiling.mesh is not None:
        return tiling.unpad(gaussian(tiling, count, dtype, key))

    size = tiling.at_most(tiling.tile)

    def fill(i: Array, rows: Array) -> Array:
        # The last tile laps over the one before it.
        first = jnp.minimum(i * size, tiling.n - size)
        tile = _gaussian_rows(first + jnp.arange(size), count, dtype, key)
        return jax.lax.dynamic_update_slice_in_dim(rows, tile, first, 0)

    return jax.lax.fori_loop(0, tiling.tiles, fill, jnp.zeros((tiling.n, count), dtype))


def _gaussian_rows(
    indices: Int[Array, " m"], count: int, dtype: DTypeLike, key: PRNGKeyArray
) -> Float[Array, "m count"]:
    key = as_key(key)  # The library's own fixed keys are of JAX's default generator.

    def row(index: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), (count,), dtype)

    return jax.vmap(row)(indices)


def draws_of(
    draw: Callable[[int, PRNGKeyArray], Array],
    tiling: Tiling,
    shape: int | tuple[int, ...],
    key: PRNGKeyArray,
) -> Array:
    """A user's batch of draws, from `draw(count, key)`, which has them on its last axis."""
    sizes = shape if isinstance(shape, tuple) else (shape,)
    draws = draw(math.prod(as_count(size, "shape") for size in sizes), as_key(key))
    draws = jnp.moveaxis(draws, -1, 0).reshape(*sizes, *draws.shape[:-1])
    return tiling.result(draws, axis=len(sizes))


def _hashed(word: Array, seed: Any) -> Array:
    """32 bits that seem random, from two 32-bit words.

    JAX's own generator would add a loop to the program for each use, which takes longer to
    compile than this takes to run. Use it where no law is promised.
    """
    # The multipliers of MurmurHash3's finaliser.
    for multiplier in (0x85EBCA6B, 0xC2B2AE35, 0x85EBCA6B):
        word = ((word ^ (word >> 15)) + seed) * np.uint32(multiplier)
    return word


def seed_of(key: PRNGKeyArray, step: Array | int = 0) -> Array:
    """A seed for each `step`, unrelated to what JAX draws from the same key."""
    words = jax.random.key_data(key)
    return _hashed(words[0] + jnp.uint32(step), words[-1])


def signs(
    rows: int, count: int, dtype: DTypeLike, seed: Any
) -> Float[Array, "rows count"]:
    """±1 for probing, from a hash of each entry's place."""
    row, column = jnp.indices((rows, count), jnp.uint32, sparse=True)
    words = _hashed(row * count + column, seed)
    return jnp.where(words >> 31 == 0, 1, -1).astype(dtype)


def hashed_gumbel(tiling: Tiling, seed: Array) -> Float[Array, " padded"]:
    """Gumbel noise in float32, from a hash of each row's number."""
    bits = _hashed(tiling.index().astype(jnp.uint32), seed) >> 9
    return -jnp.log(-jnp.log((bits.astype(jnp.float32) + 0.5) * 2.0**-23))


def is_among(tiling: Tiling, indices: Int[Array, " c"]) -> Bool[Array, " padded"]:
    """Which rows `indices` names. Negative indices name none."""
    indices = jnp.where(indices < 0, tiling.padded, indices)
    return (tiling.index() < 0).at[indices].set(True, mode="drop")


def arrival_order(
    tiling: Tiling,
    weights: Float[Array, " padded"],
    count: int,
    gumbel: Float[Array, " padded"],
    exclude: Int[Array, " c"] | None = None,
    include: Int[Array, " c"] | None = None,
) -> tuple[Float[Array, " count"], Int[Array, " count"]]:
    """Draw `count` rows without replacement, in proportion to `weights`.

    Each row arrives at an exponential time, whose rate is its weight over the largest
    weight. This returns −log of the first times, and their rows. Rows in `include` come
    first. Those of zero weight come last, in random order, and then those in `exclude`.
    """
    rates = (weights / magnitude(weights)).astype(jnp.float32)
    scores = jnp.where(rates > 0, jnp.log(rates), _LOG_OF_ZERO) + gumbel
    if exclude is not None:
        scores = jnp.where(is_among(tiling, exclude), 2 * _LOG_OF_ZERO, scores)
    if include is not None:
        scores = jnp.where(is_among(tiling, include), -_LOG_OF_ZERO, scores)
    return tiling.top_k(scores, count)


def draw(
    tiling: Tiling,
    weights: Float[Array, " padded"] | None,
    count: int,
    key: PRNGKeyArray,
    exclude: Int[Array, " c"] | None = None,
    include: Int[Array, " c"] | None = None,
) -> Int[Array, " count"]:
    """Distinct rows in proportion to `weights`, or uniformly, starting with `include`."""
    if weights is None:
        weights = tiling.is_real().astype(jnp.float32)
    # In JAX's legacy mode, which it may drop, each draw depends on the amount of padding.
    with getattr(jax, "threefry_partitionable", contextlib.nullcontext)(True):
        gumbel = jax.random.gumbel(key, weights.shape, jnp.float32)
    return arrival_order(tiling, weights, count, gumbel, exclude, include)[1]


def draw_with_replacement(
    tiling: Tiling, weights: Float[Array, " padded"], count: int, key: PRNGKeyArray
) -> Int[Array, " count"]:
    """Independent draws in proportion to `weights`.

    A group first, then a row in it: float32 cannot resolve one sum over millions.
    """
    size = math.isqrt(tiling.bucket[-1] - 1) + 1
    groups = -(-tiling.bucket[-1] // size)
    if tiling.mesh is None:
        totals = tiling.masked(weights)[: groups * size]
        totals = jnp.pad(totals, (0, groups * size - len(totals)))
        totals = totals.reshape(groups, size).sum(axis=1)
    else:
        totals = tiling.on_devices(
            lambda share, rows: jax.ops.segment_sum(share, rows // size, groups),
            tiling.masked(weights),
            tiling.index(),
            total=True,
        )
    group_key, row_key = jax.random.split(key)
    group = jax.random.choice(group_key, groups, (count,), p=totals)
    rows = size * group[:, None] + jnp.arange(size)[None, :]
    within = tiling.take(weights, rows.reshape(-1)).reshape(rows.shape)

    def one(key: PRNGKeyArray, rows: Array, weights: Array) -> Array:
        return jax.random.choice(
            key, rows, p=jnp.where(rows < tiling.real_rows, weights, 0)
        )

    drawn = jax.vmap(one)(jax.random.split(row_key, count), rows, within)
    return drawn.astype(jnp.int32)


def first_unused(used: Int[Array, " c"], count: int) -> Int[Array, " count"]:
    """The numbers below `count`, those that are not in `used` first."""
    taken = jnp.any(jnp.arange(count)[:, None] == used[None, :], axis=1)
    return jax.lax.top_k(-taken.astype(jnp.float32), count)[1]
