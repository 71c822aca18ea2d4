"""Products of row arrays that save flops or memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import constant, unless_differentiated
from ..linalg.dense import half_gram, inner, safe_sqrt, symmetrised
from ..tiles.tiling import Tiling


def gram(
    tiling: Tiling, *rows: Array, of: Callable[..., Array] = lambda rows: rows
) -> Float[Array, "c c"]:
    """BᵀB, where each tile of B is `of` that tile of the row arrays."""
    half = tiling.sum(lambda *tile: half_gram(of(*tile)), *rows)
    return half + half.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def weighted_gram(
    tiling: Tiling, rows: Float[Array, "padded c"], weights: Float[Array, " padded"]
) -> Float[Array, "c c"]:
    """`rowsᵀ·diag(weights)·rows`, for non-negative weights."""
    return gram(tiling, rows, safe_sqrt(weights)[:, None], of=jnp.multiply)


@weighted_gram.defjvp
def _(tiling: Tiling, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # One whole product. The gradient of the loop would hold one more array of this size.
    (rows, weights), (row_change, weight_change) = primals, tangents
    change = 2 * weights[:, None] * row_change + weight_change[:, None] * rows
    return weighted_gram(tiling, *primals), symmetrised(inner(rows, change))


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
    return unless_differentiated(in_place, lambda: rows @ square)
