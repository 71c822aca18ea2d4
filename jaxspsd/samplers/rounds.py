"""Schedules of one uniform round and several adaptive ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..inputs.arguments import as_count
from ..inputs.checks import checked_loop
from ..matrices.base import AbstractMatrix
from ..matrices.sites import ABSENT
from ..tiles.random import draw


def in_equal_rounds(
    K: AbstractMatrix,
    count: int,
    rounds: int,
    next_round: Callable[[Array, int, PRNGKeyArray], Array],
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """Start uniformly, then add `next_round(chosen, size, key)` `rounds` times."""
    size = count // (rounds + 1)
    first, keys = count - rounds * size, jax.random.split(key, rounds + 1)
    start = draw(K.tiling, None, first, keys[0])
    if rounds == 0:
        return start

    def add(i: Array, chosen: Array) -> Array:
        new = next_round(chosen[: count - size], size, keys[i + 1])
        return jax.lax.dynamic_update_slice(chosen, new, (first + i * size,))

    chosen = jnp.pad(start, (0, count - first), constant_values=ABSENT)
    return checked_loop(rounds, add, chosen)


def three_rounds(count: int, split: tuple[int, int, int] | None) -> tuple[int, ...]:
    """The sizes of the uniform round and the two adaptive ones."""
    if split is None:
        return count - 2 * (count // 3), count // 3, count // 3
    if not isinstance(split, tuple) or len(split) != 3:
        raise ValueError(f"`split` must be three counts (c1, c2, c3), but got {split}.")
    sizes = tuple(as_count(size, "split", least=0) for size in split)
    if sum(sizes) != count:
        raise ValueError(f"`split` must add up to `count` = {count}, but is {split}.")
    return sizes


def in_three_rounds(
    K: AbstractMatrix,
    sizes: tuple[int, ...],
    next_round: Callable[[Array | None, int, PRNGKeyArray], Array],
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """Draw `sizes[0]` uniformly, and the rest by `next_round(chosen, size, key)`."""
    first_key, *keys = jax.random.split(key, len(sizes))
    chosen = draw(K.tiling, None, sizes[0], first_key)
    for size, key in zip(sizes[1:], keys, strict=True):
        if size > 0:
            new = next_round(chosen if len(chosen) else None, size, key)
            chosen = jnp.concatenate([chosen, new])
    return chosen
