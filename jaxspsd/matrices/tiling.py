"""The primitives behind all work of size n.

A *row array* has one row for each row of the matrix, padded to whole tiles. The padding
is zero unless said otherwise. Each pass is a checkpointed loop over tiles, so neither
it nor its gradient holds more than one tile's intermediate values.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from ..core.checks import array_module
from ..core.transforms import constant, differentiate_as
from .memory import default_tile

T = TypeVar("T")


def _add(left: T, right: T) -> T:
    return jax.tree.map(jnp.add, left, right)


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def _tile_shapes(tiles: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), tiles)


class Tiling(eqx.Module):
    """How `n` rows are cut into `tiles` equal tiles of `tile` rows."""

    n: int = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    tiles: int = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)

    def __init__(self, n: int, block_size: int | None = None):
        self.n, self.block_size = n, block_size
        self.tiles = -(-n // (block_size or default_tile()))
        self.tile = -(-n // self.tiles)

    def resized(self, n: int) -> "Tiling":
        """The same settings for another number of rows."""
        return Tiling(n, self.block_size)

    @property
    def padded(self) -> int:
        return self.tiles * self.tile

    @property
    def local(self) -> int:
        """The rows that one device holds."""
        return self.padded

    def index(self) -> Int[Array, " padded"]:
        return jnp.arange(self.padded, dtype=jnp.int32)

    def is_real(self) -> Bool[Array, " padded"]:
        return self.index() < self.n

    def pad(self, array: Any, mode: str = "constant") -> Shaped[Array, "padded ..."]:
        """A row array from an array of n rows."""
        if self.padded > self.n:
            padding = [(0, self.padded - self.n)] + [(0, 0)] * (array.ndim - 1)
            array = array_module(array).pad(array, padding, mode=mode)
        return jnp.asarray(array)

    def unpad(self, rows: Shaped[Array, "padded ..."]) -> Shaped[Array, "n ..."]:
        return rows[: self.n]

    def adopt(self, rows: Array, other: "Tiling") -> Array:
        """A row array of `other`, as one of this tiling."""
        return rows if other.padded == self.padded else self.pad(other.unpad(rows))

    def masked(self, rows: Array) -> Array:
        """`rows` with its padding zeroed."""
        real = self.is_real().reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(real, rows, 0)

    def take(self, rows: T, indices: Int[Array, " c"]) -> T:
        """Gather a few rows."""
        return jax.tree.map(lambda a: jnp.take(a, indices, axis=0, mode="clip"), rows)

    def top_k(self, scores: Array, count: int) -> tuple[Array, Int[Array, " count"]]:
        """The `count` largest scores and their rows, never padding."""
        values, rows = jax.lax.top_k(jnp.where(self.is_real(), scores, -jnp.inf), count)
        return values, rows

    def on_devices(self, function: Callable[..., T], *rows: PyTree) -> T:
        """Apply `function` to each device's share of the row arrays; it returns rows."""
        return function(*rows)

    def _split(self, rows: T) -> T:
        return jax.tree.map(
            lambda a: a.reshape(self.tiles, self.tile, *a.shape[1:]), rows
        )

    def _join(self, tiles: T) -> T:
        return jax.tree.map(
            lambda a: a.reshape(self.tiles * self.tile, *a.shape[2:]), tiles
        )

    def map(self, function: Callable[..., T], *rows: PyTree) -> T:
        """Apply `function` to each tile of the row arrays; it returns a tile of rows."""
        body = jax.checkpoint(lambda tiles: function(*tiles))
        if self.tiles == 1:
            return body(rows)
        return self._join(jax.lax.map(body, self._split(rows)))

    def sum(self, function: Callable[..., T], *rows: PyTree) -> T:
        """Add up `function` over the tiles of the row arrays."""
        body = jax.checkpoint(lambda tiles: function(*tiles))
        if self.tiles == 1:
            return body(rows)
        tiles = self._split(rows)
        start = _zeros(jax.eval_shape(body, _tile_shapes(tiles)))
        return jax.lax.scan(lambda s, t: (_add(s, body(t)), None), start, tiles)[0]

    def _across(self, function: Callable[[Any, Any], T], rows: PyTree) -> T:
        """For each tile a, the sum of `function(a, b)` over all tiles b."""
        return self.map(lambda a: self.sum(lambda b: function(a, b), rows), rows)

    def _tile_of(self, rows: PyTree, i: Array) -> PyTree:
        return jax.tree.map(lambda a: a[i], self._split(rows))

    def sweep(self, function: Callable[[Any, Any], tuple[T, T]], rows: PyTree) -> T:
        """One pass over a symmetric matrix, giving row arrays.

        `function(a, b)` returns what that pair of tiles adds to a's rows, and what the
        pair (b, a) adds to b's. So only the lower triangle of tiles is visited.
        """
        whole = self._across(lambda a, b: function(a, b)[0], rows)
        if self.tiles == 1:
            return whole

        def row_of_tiles(i: Array, totals: T) -> T:
            def visit(j: Array, totals: T) -> T:
                pair = function(self._tile_of(rows, i), self._tile_of(rows, j))
                return jax.tree.map(
                    lambda total, a, b: (
                        total.at[i].add(a).at[j].add(jnp.where(i == j, 0, b))
                    ),
                    totals,
                    *constant(pair),
                )

            return jax.lax.fori_loop(0, i + 1, visit, totals)

        totals = jax.lax.fori_loop(
            0, self.tiles, row_of_tiles, self._split(_zeros(whole))
        )
        # The triangle's loop has no fixed length, so it has no reverse derivative.
        return differentiate_as(self._join(totals), whole)

    def half_sum(
        self,
        function: Callable[[Any, Any], Array],
        finish: Callable[[Any, Array], Array],
        rows: PyTree,
    ) -> Array:
        """Σ `finish(a, function(a, b))` over the lower triangle of tiles.

        The diagonal counts half. `finish` must be linear in its second argument, and
        swapping the tiles must transpose its result: the sum over all pairs is then this
        plus its transpose.
        """
        whole = self.sum(finish, rows, self._across(function, rows)) / 2
        if self.tiles == 1:
            return whole

        def row_of_tiles(i: Array, total: Array) -> Array:
            a = self._tile_of(rows, i)

            def visit(j: Array, row: Array) -> Array:
                part = constant(function(a, self._tile_of(rows, j)))
                return row + jnp.where(i == j, 0.5, 1.0) * part

            start = _zeros(jax.eval_shape(function, a, a))
            return total + constant(
                finish(a, jax.lax.fori_loop(0, i + 1, visit, start))
            )

        half = jax.lax.fori_loop(0, self.tiles, row_of_tiles, _zeros(whole))
        return differentiate_as(half, whole)
