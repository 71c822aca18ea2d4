"""Appending a block of columns to a factor, in place."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..core.transforms import batch_max
from ..tiles.tiling import Tiling

_NARROWEST = 64


def minus_filled_product(
    block: Float[Array, "m b"],
    factor: Float[Array, "rows c"],
    first_row: Int[Array, ""] | int,
    others: Float[Array, "c b"],
    filled: Int[Array, ""],
    step: int,
) -> Float[Array, "m b"]:
    """`block − factor[first_row:][:m] @ others`, when only `filled` columns are not zero.

    It loops over panels of the columns, as wide as the `step` by which they are filled, and
    skips the empty ones.
    """
    count = factor.shape[1]
    width = min(max(step, _NARROWEST), count)

    def subtract(p: Array, block: Array) -> Array:
        # The last panel may lap over the one before it.
        first = jnp.minimum(p * width, count - width)
        is_new = first + jnp.arange(width) >= p * width
        left = _slice(factor, (jnp.int32(first_row), first), (len(block), width))
        right = _slice(others, (first, jnp.int32(0)), (width, others.shape[1]))
        return block - left @ jnp.where(is_new[:, None], right, 0)

    needed = batch_max(jax.lax.div(filled + (width - 1), jnp.int32(width)))
    return jax.lax.fori_loop(jnp.int32(0), needed, subtract, block)


_slice = functools.partial(jax.lax.dynamic_slice, allow_negative_indices=False)


def append_columns(
    tiling: Tiling,
    factor: Float[Array, "padded c"],
    filled: Int[Array, ""],
    columns: Callable[[Any], tuple[Float[Array, "tile b"], PyTree]],
    rows: PyTree,
    overlap: Float[Array, "b c"],
    transform: Float[Array, "b b"],
) -> tuple[Float[Array, "padded c"], tuple[Float[Array, " padded"], PyTree]]:
    """Add `(columns(rows) − factor @ overlap.T) @ transform` after `filled` columns.

    Columns of `transform` that would not fit must be zero. Also gives the squared row
    norms of what it added, and the rows of whatever `columns` returns beside its block.
    """
    tiling = tiling.for_columns(len(overlap))
    (block, count), tile = overlap.shape, tiling.tile
    start = jnp.minimum(filled, count - block)
    transform, overlap = jnp.roll(transform, filled - start, axis=1), overlap.T

    def visit(factor: Array, step: tuple[Array, Any]) -> tuple[Array, Any]:
        first_row, rows = step
        entries, extra = columns(rows)
        new = (
            minus_filled_product(entries, factor, first_row, overlap, filled, block)
            @ transform
        )
        old = _slice(factor, (first_row, start), (tile, block))
        factor = jax.lax.dynamic_update_slice(
            factor, old + new, (first_row, start), allow_negative_indices=False
        )
        return factor, (jnp.sum(new * new, axis=1), extra)

    def local(factor: Array, rows: PyTree) -> tuple[Array, Any]:
        first_rows = tile * jnp.arange(tiling.tiles, dtype=jnp.int32)
        factor, per_row = jax.lax.scan(visit, factor, (first_rows, tiling.split(rows)))
        return factor, tiling.join(per_row)

    return tiling.on_devices(local, factor, rows)
