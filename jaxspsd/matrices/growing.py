"""Appending a block of columns to a factor, in place."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..core.transforms import batch_max
from .tiling import Tiling

_NARROWEST, _WIDEST = 64, 256


def minus_filled(
    block: Float[Array, "m b"],
    left: Float[Array, "rows c"],
    right: Float[Array, "b c"],
    filled: Int[Array, ""],
    first_row: Int[Array, ""] | int = 0,
) -> Float[Array, "m b"]:
    """`block − left[first_row:][:m] @ right.T`, skipping the zeros after `filled`."""
    count = right.shape[1]
    width = min(max(-(-count // 4), _NARROWEST), _WIDEST, count)

    def subtract(panel: Array, block: Array) -> Array:
        # The last panel may lap over the one before it.
        first = jnp.minimum(panel * width, count - width)
        fresh = first + jnp.arange(width) >= panel * width
        a = jax.lax.dynamic_slice(
            left, (jnp.int32(first_row), first), (len(block), width)
        )
        b = jax.lax.dynamic_slice_in_dim(right, first, width, axis=1)
        return block - a @ jnp.where(fresh[None, :], b, 0).T

    return jax.lax.fori_loop(
        jnp.int32(0), batch_max(-(-filled // width)), subtract, block
    )


def append_columns(
    tiling: Tiling,
    factor: Float[Array, "padded c"],
    filled: Int[Array, ""],
    columns: Callable[[Any], Float[Array, "tile b"]],
    rows: PyTree,
    overlap: Float[Array, "b c"],
    transform: Float[Array, "b b"],
) -> tuple[Float[Array, "padded c"], Float[Array, " padded"]]:
    """Add `(columns(rows) − factor @ overlap.T) @ transform` after `filled` columns.

    Columns of `transform` that would not fit must be zero. Also gives the squared row
    norms of what it added.
    """
    (block, count), tile = overlap.shape, tiling.tile
    start = jnp.minimum(filled, count - block)
    transform = jnp.roll(transform, filled - start, axis=1)

    def visit(factor: Array, step: tuple[Array, Any]) -> tuple[Array, Array]:
        first_row, rows = step
        new = (
            minus_filled(columns(rows), factor, overlap, filled, first_row) @ transform
        )
        old = jax.lax.dynamic_slice(factor, (first_row, start), (tile, block))
        factor = jax.lax.dynamic_update_slice(factor, old + new, (first_row, start))
        return factor, jnp.sum(new * new, axis=1)

    def local(factor: Array, rows: PyTree) -> tuple[Array, Array]:
        first_rows = tile * jnp.arange(tiling.tiles, dtype=jnp.int32)
        factor, norms = jax.lax.scan(visit, factor, (first_rows, tiling.split(rows)))
        return factor, norms.reshape(-1)

    return tiling.on_devices(local, factor, rows)
