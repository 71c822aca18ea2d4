"""Appending a block of columns to a factor, in place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..core.transforms import batch_max
from ..tiles.tiling import Tiling

_NARROWEST = 64


class FilledPanels(NamedTuple):
    """A few rows of a growing factor, cut into panels of columns.

    Products with them loop over the `needed` panels only, and skip the unfilled rest.
    """

    panels: Float[Array, "p w b"]
    firsts: Int[Array, " p"]
    needed: Int[Array, ""]

    @staticmethod
    def of(
        rows: Float[Array, "b c"], filled: Int[Array, ""], step: int
    ) -> "FilledPanels":
        """From `rows` with `filled` columns so far, which grow by `step` at a time."""
        count = rows.shape[1]
        width = min(max(step, _NARROWEST), count)
        # The last panel may lap over the one before it.
        starts = np.arange(0, count, width, dtype=np.int32)
        firsts = np.minimum(starts, count - width)
        columns = firsts[:, None] + np.arange(width)
        panels = jnp.where((columns >= starts[:, None])[..., None], rows.T[columns], 0)
        return FilledPanels(panels, jnp.asarray(firsts), batch_max(-(-filled // width)))

    def subtract_from(
        self,
        block: Float[Array, "m b"],
        factor: Float[Array, "rows c"],
        first_row: Int[Array, ""] | int = 0,
    ) -> Float[Array, "m b"]:
        """`block − factor[first_row:][:m] @ rows.T`."""
        shape = (len(block), self.panels.shape[1])

        def subtract(p: Array, block: Array) -> Array:
            corner = (jnp.int32(first_row), self.firsts[p])
            return block - jax.lax.dynamic_slice(factor, corner, shape) @ self.panels[p]

        return jax.lax.fori_loop(jnp.int32(0), self.needed, subtract, block)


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
    (block, count), tile = overlap.shape, tiling.tile
    known, start = (
        FilledPanels.of(overlap, filled, block),
        jnp.minimum(filled, count - block),
    )
    transform = jnp.roll(transform, filled - start, axis=1)

    def visit(factor: Array, step: tuple[Array, Any]) -> tuple[Array, Any]:
        first_row, rows = step
        entries, extra = columns(rows)
        new = known.subtract_from(entries, factor, first_row) @ transform
        old = jax.lax.dynamic_slice(factor, (first_row, start), (tile, block))
        factor = jax.lax.dynamic_update_slice(factor, old + new, (first_row, start))
        return factor, (jnp.sum(new * new, axis=1), extra)

    def local(factor: Array, rows: PyTree) -> tuple[Array, Any]:
        first_rows = tile * jnp.arange(tiling.tiles, dtype=jnp.int32)
        factor, per_row = jax.lax.scan(visit, factor, (first_rows, tiling.split(rows)))
        return factor, tiling.join(per_row)

    return tiling.on_devices(local, factor, rows)
