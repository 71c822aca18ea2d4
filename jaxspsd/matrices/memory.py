"""Tile sizes, and refusing a job that cannot fit."""

import math
import os
import pathlib

import jax
import numpy as np
from jax.typing import DTypeLike

_CPU_TILE, _LARGEST_TILE = 1024, 8192
_TALL_ARRAYS = 2.5
_SQUARE_ARRAYS = 6


def device_bytes() -> int | None:
    """One device's memory, if known. On a CPU, the machine's or the container's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return None
    try:
        return min(limit, int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def default_tile() -> int:
    """A CPU's tile fits its cache. An accelerator's is as large as memory allows."""
    if jax.default_backend() == "cpu":
        return _CPU_TILE
    return tile_for(device_bytes() or 0)


def tile_for(memory: int) -> int:
    """The largest power of two whose square, in float32, takes a 256th of `memory`."""
    side = 1 << max(math.isqrt(memory // (256 * 4)).bit_length() - 1, 0)
    return min(max(side, _CPU_TILE), _LARGEST_TILE)


def require_memory(rows: int, rank: int, dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless a factor of `rows` × `rank` can be built."""
    itemsize, limit = np.dtype(dtype).itemsize, device_bytes()
    linear, square = _TALL_ARRAYS * rows * itemsize, _SQUARE_ARRAYS * itemsize
    estimate = linear * rank + square * rank**2
    if limit is not None and estimate > limit:
        fits = int((math.sqrt(linear**2 + 4 * square * limit) - linear) / (2 * square))
        raise MemoryError(
            f"Rank {rank} on {rows} rows needs an estimated {estimate / 1e9:.1f} GB in "
            f"{np.dtype(dtype)}, but the device has {limit / 1e9:.1f} GB. Rank {fits} "
            "would fit."
        )


def require_room(shape: tuple[int, ...], dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless one dense array of `shape` fits."""
    size, limit = math.prod(shape) * np.dtype(dtype).itemsize, device_bytes()
    if limit is not None and size > limit:
        raise MemoryError(
            f"A dense array of shape {shape} needs {size / 1e9:.1f} GB, but the device "
            f"has {limit / 1e9:.1f} GB."
        )
