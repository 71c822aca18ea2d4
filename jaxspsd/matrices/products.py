"""Products of row arrays that save flops or memory."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from ..core.transforms import constant, unless_differentiated
from ..linalg.dense import half_gram
from .tiling import Tiling


def gram(
    tiling: Tiling, *rows: Array, of: Callable[..., Array] = lambda rows: rows
) -> Float[Array, "c c"]:
    """BᵀB, where each tile of B is `of` that tile of the row arrays."""
    half = tiling.sum(lambda *tile: half_gram(of(*tile)), *rows)
    return half + half.T


def times_in_place(
    tiling: Tiling, rows: Float[Array, "padded c"], square: Float[Array, "c c"]
) -> Float[Array, "padded c"]:
    """`rows @ square`, in the memory of `rows` if nothing reads them afterwards."""
    if tiling.tiles == 1:
        return rows @ square
    fixed = constant(square)

    def overwrite(i: Array, share: Array) -> Array:
        tile = jax.lax.dynamic_slice_in_dim(share, i * tiling.tile, tiling.tile)
        return jax.lax.dynamic_update_slice_in_dim(
            share, tile @ fixed, i * tiling.tile, 0
        )

    def local(share: Array) -> Array:
        return jax.lax.fori_loop(0, tiling.tiles, overwrite, share)

    in_place = tiling.on_devices(local, constant(rows))
    return unless_differentiated(in_place, rows @ square)
