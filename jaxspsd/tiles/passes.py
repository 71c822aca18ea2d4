"""Passes over all pairs of tiles of a symmetric matrix.

One device visits the lower triangle only. Its loops have no fixed length, and so no
reverse derivative: that is taken from the whole square. A mesh visits the whole square,
each device receiving one other's rows at a time.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.meshes import loop_body
from ..core.transforms import constant, differentiate_as
from ..linalg.dense import slice_at
from .tiling import Tiling, add, zeros_like

T = TypeVar("T")


def _over_square(
    tiling: Tiling, function: Callable[[Any, Any], T], rows: PyTree, others: PyTree
) -> T:
    """For each tile a of `rows`, Σ `function(a, b)` over the tiles b of `others`."""

    def sum_for_share(share: PyTree, others: PyTree, with_progress: bool) -> T:
        def row(a: PyTree) -> T:
            return tiling.sum_share(lambda b: function(a, b), others)

        return tiling.map_share(row, share, with_progress=with_progress)

    def rotated(by: int, share: PyTree) -> PyTree:
        count = tiling.devices
        return jax.lax.ppermute(
            share, tiling.axes, [(i, (i + by) % count) for i in range(count)]
        )

    # Each turn fetches another device's rows directly. Passing them round in a ring
    # would make a gradient store every device's rows.
    def visit(share: PyTree, others: PyTree, turn: Array) -> T:
        rotations = [functools.partial(rotated, by) for by in range(tiling.devices)]
        return sum_for_share(share, jax.lax.switch(turn, rotations, others), False)

    def circulate(share: PyTree, others: PyTree) -> T:
        body = loop_body(visit, share, others, jnp.int32(0))

        def step(total: T, turn: Array) -> tuple[T, None]:
            tiling.show_progress(turn + 1, tiling.devices)
            return add(total, body(share, others, turn)), None

        start = zeros_like(jax.eval_shape(body, share, others, jnp.int32(0)))
        return jax.lax.scan(step, start, jnp.arange(tiling.devices, dtype=jnp.int32))[0]

    if tiling.mesh is None:
        return sum_for_share(rows, others, True)
    return tiling.on_devices(circulate, rows, others)


def _over_triangle(tiling: Tiling, row: Callable[[Array, T], T], start: T) -> T:
    def step(i: Array, total: T) -> T:
        tiling.show_progress(
            (i + 1) * (i + 2) // 2, tiling.tiles * (tiling.tiles + 1) // 2
        )
        return row(i, total)

    return jax.lax.fori_loop(0, tiling.tiles, step, start)


def _tile(tiling: Tiling, rows: PyTree, i: Array) -> PyTree:
    return jax.tree.map(lambda tiles: slice_at(tiles, i), tiling.split(rows))


def sweep(
    tiling: Tiling, function: Callable[[Any, Any], tuple[Array, Array]], rows: PyTree
) -> Array:
    """Sum into a row array what each pair of tiles gives, as for a product with K.

    `function(a, b)` returns what the block (a, b) adds to the rows of a, and what its
    transpose adds to the rows of b.
    """

    def whole(tiling: Tiling) -> Array:
        return _over_square(tiling, lambda a, b: function(a, b)[0], rows, rows)

    if tiling.tiles == 1 or tiling.mesh is not None:
        return whole(tiling)

    def row(i: Array, total: Array) -> Array:
        def visit(j: Array, total: Array) -> Array:
            a, b = constant(function(_tile(tiling, rows, i), _tile(tiling, rows, j)))
            for tile, part in [(i, a), (j, jnp.where(i == j, 0, b))]:
                total = total.at[tile].add(part, mode="promise_in_bounds")
            return total

        return jax.lax.fori_loop(0, i + 1, visit, total)

    first = _tile(tiling, rows, jnp.int32(0))
    shape = jax.eval_shape(function, first, first)[0]
    # XLA allocates constant zeros early, while the input's own buffers are still in use.
    # Zeros computed from the input come after it.
    zero = 0 * constant(jax.tree.leaves(rows)[-1]).reshape(-1)[0]
    total = _over_triangle(tiling, row, jnp.full((tiling.tiles, *shape.shape), zero))
    return differentiate_as(
        tiling.join(total), lambda: whole(tiling.without_progress())
    )


def half_sum(
    tiling: Tiling,
    function: Callable[[Any, Any], Any],
    finish: Callable[[Any, Any], T],
    rows: PyTree,
    sides: tuple[PyTree, PyTree] | None = None,
) -> T:
    """An H for which H + Hᵀ = Σ `finish(a, function(a, b))` over all pairs of tiles.

    `finish` must be linear in its second argument, and swapping the tiles must transpose
    its result. `sides` are copies of `rows`, for a and b, that share out its derivative.
    """
    left, right = sides or (rows, rows)
    if tiling.tiles == 1 or tiling.mesh is not None:
        whole = tiling.sum(finish, left, _over_square(tiling, function, left, right))
        return _scaled(whole, 0.5)

    def row(i: Array, total: T) -> T:
        a = _tile(tiling, rows, i)

        def visit(j: Array, row: Any) -> Any:
            part = constant(function(a, _tile(tiling, rows, j)))
            return add(row, _scaled(part, jnp.where(i == j, 0.5, 1.0)))

        return add(
            total, constant(finish(a, jax.lax.fori_loop(0, i + 1, visit, nothing)))
        )

    def formula() -> T:
        whole = tiling.sum(
            lambda a: finish(a, tiling.sum(lambda b: function(a, b), right)), left
        )
        return _scaled(whole, 0.5)

    first = _tile(tiling, rows, jnp.int32(0))
    nothing = zeros_like(jax.eval_shape(function, first, first))
    start = zeros_like(jax.eval_shape(finish, first, nothing))
    return differentiate_as(_over_triangle(tiling, row, start), formula)


def _scaled(tree: T, factor: Any) -> T:
    return jax.tree.map(lambda array: factor * array, tree)
