"""`Tiling`: the loops, gathers and padding behind all work of size n.

A *row array* has one row for each row of the matrix, padded to whole tiles and split over
the devices of a mesh, if there is one. The padding is zero unless said otherwise. Each
pass is a checkpointed loop over tiles, so neither it nor its gradient holds more than one
tile's intermediate values.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from ..core.buckets import (
    AbstractLayout,
    Role,
    SizeIsHidden,
    batch_bucket_of,
    bucket_of,
)
from ..core.devices import reported_bytes
from ..core.meshes import AnyMesh, automatic, loop_body
from ..core.row_axes import Rows
from ..inputs.checks import is_concrete
from ..inputs.host import default_device, on_device, on_host, padded_copy, resizable
from ..inputs.modules import with_fields
from .padding import first_rows, zero_padded
from .progress import draw_progress

T = TypeVar("T")


_CPU_TILE, _LARGEST_TILE = 1024, 8192
# Rows of a multiple of this length fall on the same lines of a CPU's cache, which doubles
# the time of a product with their transpose. Buckets give such tiles, so they are skewed.
_ALIASING, _CPU_SKEW = 256, 16
# Tiles that a pass over a few columns takes at once.
_JOINED = 4


def _cpu_tiles(rows: int) -> tuple[int, int]:
    """The number of tiles for a bucket of `rows`, and their size."""
    tiles = -(-rows // (_CPU_TILE - _CPU_SKEW * (rows > 2 * _CPU_TILE)))
    if tiles > 3 * _JOINED:
        tiles += -tiles % _JOINED
    tile = -(-rows // tiles)
    return tiles, tile + _CPU_SKEW * (tile % _ALIASING == 0)


def default_tile() -> int:
    """A CPU's tile fits its cache. An accelerator's is as large as memory allows."""
    if default_device().platform == "cpu":
        return _CPU_TILE
    return tile_for(reported_bytes(default_device()) or 0)


def tile_for(memory: int) -> int:
    """The largest power of two whose square, in float32, takes a 256th of `memory`."""
    side = 1 << max(math.isqrt(memory // (256 * 4)).bit_length() - 1, 0)
    return min(max(side, _CPU_TILE), _LARGEST_TILE)


def add(left: T, right: T) -> T:
    return jax.tree.map(jnp.add, left, right)


def zeros_like(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def _first(tiles: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[0], tiles)


def _rows_where(keep: Bool[Array, " m"], rows: Array) -> Array:
    return jnp.where(keep.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0)


class Tiling(AbstractLayout):
    """How `n` rows are cut into equal tiles of `tile` rows, `tiles` on each device.

    It has three sizes. `padded` is the length of a row array. `real_rows` is n for
    arithmetic, and may be traced. `n` is an `int`, which a program that serves a whole
    `bucket` of sizes does not have: see `core/buckets.py`.
    """

    _static_n: int | None = eqx.field(static=True)
    _traced_n: Any
    bucket: range = eqx.field(static=True)
    """The sizes near n. It depends on neither the tiles nor the mesh."""
    role: Role = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    tiles: int = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)
    mesh: AnyMesh | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        block_size: int | None = None,
        mesh: AnyMesh | None = None,
        progress: bool = False,
        role: Role = "fixed",
    ):
        self._static_n, self._traced_n, self.block_size = n, None, block_size
        self.mesh, self.progress = mesh, progress
        self.role = role if mesh is None else "fixed"
        self.bucket = batch_bucket_of(n) if role == "batch" else bucket_of(n)
        share = -(-n // self.devices) if self.role == "fixed" else self.bucket[-1]
        self.tiles = -(-share // (block_size or default_tile()))
        self.tile = -(-share // self.tiles)
        if block_size is None and self.role != "fixed" and default_tile() == _CPU_TILE:
            self.tiles, self.tile = _cpu_tiles(share)

    def with_size(self, n: Any) -> "Tiling":
        if isinstance(n, int):
            return with_fields(self, _static_n=n, _traced_n=None)
        return with_fields(self, _static_n=None, _traced_n=n)

    def kept(self) -> "Tiling":
        """With n as data from now on, so that no `jit` compiles again for another n."""
        if self.role != "rows":
            return self
        n = self.real_rows
        n = on_device(np.int32(n)) if isinstance(n, int) else n
        return with_fields(self.with_size(n), role="kept")

    def resized(self, n: int) -> "Tiling":
        """The same tile size for a few rows, which every device holds whole."""
        return Tiling(n, self.block_size)

    def for_columns(self, width: int) -> "Tiling":
        """The same rows in taller tiles, if those hold about a square one's entries."""
        joined = math.gcd(self.tiles, _JOINED)
        if self.block_size is not None or joined * width > 1.25 * self.tile:
            return self
        return with_fields(self, tile=self.tile * joined, tiles=self.tiles // joined)

    def without_progress(self) -> "Tiling":
        return with_fields(self, progress=False)

    @property
    def n(self) -> int:
        if not is_concrete(self.real_rows):
            raise SizeIsHidden
        return int(self.real_rows)

    @property
    def real_rows(self) -> Any:
        return self._traced_n if self._static_n is None else self._static_n

    def at_most(self, count: int) -> int:
        """`min(count, n)`."""
        return count if count <= self.bucket[0] else min(count, self.n)

    def has_at_most(self, count: int) -> bool:
        """`n <= count`. Like `at_most`, it reads n only if the bucket does not tell."""
        return self.bucket[-1] <= count or self.at_most(count + 1) <= count

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def local(self) -> int:
        """The rows that one device holds."""
        return self.tiles * self.tile

    @property
    def padded(self) -> int:
        return self.devices * self.local

    @property
    def axes(self) -> tuple[Any, ...]:
        return () if self.mesh is None else self.mesh.axis_names

    def sharded(self, rows: Array, split: bool = True) -> Array:
        """`rows`, split over the mesh, or else whole on each of its devices."""
        if self.mesh is None:
            return rows
        spec = jax.P(self.axes) if split else jax.P()
        return jax.lax.with_sharding_constraint(
            rows, NamedSharding(automatic(self.mesh), spec)
        )

    def index(self) -> Int[Array, " padded"]:
        return self.sharded(jnp.arange(self.padded, dtype=jnp.int32))

    def is_real(self) -> Bool[Array, " padded"]:
        return self.index() < self.real_rows

    def pad(self, array: Any, mode: str = "constant") -> Shaped[Array, "padded ..."]:
        """A row array from an array of n rows. With `"edge"`, the last one is repeated."""
        if isinstance(array := on_host(array), np.ndarray):
            array = padded_copy(array, self.padded, mode)
        elif self.padded > len(array) and mode == "constant":
            array = zero_padded(resizable(array), self.padded)
        elif self.padded > len(array):
            padding = [(0, self.padded - len(array))] + [(0, 0)] * (array.ndim - 1)
            array = jnp.pad(resizable(array), padding, mode=mode)
        return self.sharded(on_device(array))

    def unpad(self, rows: Array, axis: int = 0) -> Array:
        """The n real rows, which lie along `axis`."""
        real = first_rows(rows, self.n, axis)
        return (
            self.sharded(real, split=self.n % self.devices == 0) if axis == 0 else real
        )

    def result(self, rows: Array, axis: int = 0) -> Any:
        """`unpad`, for an entry point to return as it is. This one does not need n."""
        if is_concrete(self.real_rows):
            return Rows(self.unpad(rows, axis), axis)
        return Rows(rows, axis, padded_by=self)

    def mean(self, rows: Array) -> Array:
        """Over the real rows. Dividing first keeps the sum from overflowing."""
        return jnp.sum(rows / jnp.asarray(self.real_rows, rows.dtype), axis=0)

    def adopt(self, rows: Array, other: "Tiling") -> Array:
        """A row array of `other`, as one of this tiling."""
        if other.padded == self.padded:
            return rows
        return self.pad(first_rows(rows, self.n))

    def masked(self, rows: Array) -> Array:
        """`rows` with its padding zeroed."""
        return self.sharded(_rows_where(self.is_real(), rows))

    def for_each_row(self, value: Array) -> Shaped[Array, " padded"]:
        """A row array, from a scalar or from a number for each padded row."""
        return self.masked(jnp.broadcast_to(value, self.padded))

    def on_devices(
        self, function: Callable[..., T], *rows: PyTree, total: bool = False
    ) -> T:
        """Apply `function` to each device's share of the row arrays.

        It returns rows, or with `total`, small arrays that are added up. It must close
        over no row array, which every device would then receive whole.
        """
        if self.mesh is None:
            return function(*rows)

        def run(*shares: PyTree) -> T:
            result = function(*shares)
            return jax.lax.psum(result, self.axes) if total else result

        split, mesh = jax.P(self.axes), automatic(self.mesh)
        out = jax.P() if total else split
        return jax.shard_map(
            run, mesh=mesh, in_specs=split, out_specs=out, check_vma=False
        )(*rows)

    def device(self) -> Int[Array, ""]:
        """Inside `on_devices`, which device this is."""
        return jnp.int32(0) if self.mesh is None else jax.lax.axis_index(self.axes)

    def take(self, rows: T, indices: Int[Array, " c"]) -> T:
        """Gather a few rows onto every device. Indices out of range are clipped."""

        def gather(share: Array) -> Array:
            if self.mesh is None:
                return jnp.take(share, indices, axis=0, mode="clip")
            here = indices.clip(0, self.padded - 1) - self.device() * self.local
            found = (here >= 0) & (here < self.local)
            return _rows_where(found, jnp.take(share, here, axis=0, mode="clip"))

        return self.on_devices(
            lambda shares: jax.tree.map(gather, shares), rows, total=True
        )

    def top_k(self, scores: Array, count: int) -> tuple[Array, Int[Array, " count"]]:
        """The `count` largest scores and their rows. Padding comes last, at −∞."""

        def best(scores: Array) -> tuple[Array, Array]:
            # XLA turns `top_k` into a full sort if it sees its results sliced. Each has
            # its own barrier against that, since a shared one aborts XLA on a mesh.
            found = jax.lax.top_k(scores, min(count, self.local))
            values, rows = map(jax.lax.optimization_barrier, found)
            return values, rows + self.device() * self.local

        values, rows = self.on_devices(
            best, jnp.where(self.is_real(), scores, -jnp.inf)
        )
        if self.mesh is None:
            return values, rows
        values, places = jax.lax.top_k(self.sharded(values, split=False), count)
        return values, self.sharded(rows, split=False)[places]

    def split(self, share: T) -> T:
        """One device's rows, as tiles."""
        return jax.tree.map(
            lambda a: a.reshape(self.tiles, self.tile, *a.shape[1:]), share
        )

    def join(self, tiles: T) -> T:
        return jax.tree.map(lambda a: a.reshape(self.local, *a.shape[2:]), tiles)

    def show_progress(self, done: Array, total: int) -> None:
        """Inside `on_devices`, move the progress bar, if there is one."""
        if self.progress:
            draw_progress(done, total, self.device() == 0)

    def map_share(
        self, function: Callable[..., T], *shares: PyTree, with_progress: bool = False
    ) -> T:
        """`map`, on one device's rows."""
        tiles = self.split(shares)
        body = loop_body(lambda tile: function(*tile), _first(tiles))

        def step(numbered: tuple[Array, PyTree]) -> T:
            if with_progress:
                self.show_progress(numbered[0] + 1, self.tiles)
            return body(numbered[1])

        if self.tiles == 1 and not (with_progress and self.progress):
            return body(shares)
        return self.join(jax.lax.map(step, (jnp.arange(self.tiles), tiles)))

    def sum_share(self, function: Callable[..., T], *shares: PyTree) -> T:
        """`sum`, on one device's rows."""
        tiles = self.split(shares)
        body = loop_body(lambda tile: function(*tile), first := _first(tiles))
        if self.tiles == 1:
            return body(shares)
        start = zeros_like(jax.eval_shape(body, first))
        return jax.lax.scan(lambda s, t: (add(s, body(t)), None), start, tiles)[0]

    def map(
        self, function: Callable[..., T], *rows: PyTree, with_progress: bool = False
    ) -> T:
        """Apply `function` to each tile of the row arrays; it returns a tile of rows.

        `with_progress` draws a bar, if the user has asked for them.
        """
        return self.on_devices(
            lambda *s: self.map_share(function, *s, with_progress=with_progress), *rows
        )

    def sum(self, function: Callable[..., T], *rows: PyTree) -> T:
        """Add up `function` over the tiles of the row arrays."""
        return self.on_devices(
            lambda *s: self.sum_share(function, *s), *rows, total=True
        )
