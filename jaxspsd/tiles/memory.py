"""Estimates of a job's memory, to refuse at once one that cannot fit."""

import math
from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from ..core.devices import LIMIT_VARIABLE, device_bytes

# How many n × r arrays, and r × r ones, are held while an approximation is built.
_TALL_ARRAYS, _SQUARE_ARRAYS = 2.5, 6


def _refuse(needs: str, limit: float, advice: str = "") -> NoReturn:
    raise MemoryError(
        f"{needs}, but the device has {limit / 1e9:.1f} GB. {advice}To go on all the "
        f"same, set the environment variable `{LIMIT_VARIABLE}` to a larger limit."
    )


def require_memory(rows: int, rank: int, dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless a factor of `rows` × `rank` can be built."""
    itemsize, limit = np.dtype(dtype).itemsize, device_bytes()
    linear, square = _TALL_ARRAYS * rows * itemsize, _SQUARE_ARRAYS * itemsize
    estimate = linear * rank + square * rank**2
    if limit is not None and estimate > limit:
        fits = int((math.sqrt(linear**2 + 4 * square * limit) - linear) / (2 * square))
        _refuse(
            f"Rank {rank} on {rows} rows needs an estimated {estimate / 1e9:.1f} GB in "
            f"{np.dtype(dtype)}",
            limit,
            f"Rank {fits} would fit. ",
        )


def require_room(shape: tuple[int, ...], dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless a dense array of `shape` fits, with its working copy."""
    size, limit = math.prod(shape) * np.dtype(dtype).itemsize, device_bytes()
    if limit is not None and 2 * size > limit:
        _refuse(
            f"A dense array of shape {shape} takes {size / 1e9:.1f} GB, and building it "
            f"an estimated {2 * size / 1e9:.1f} GB",
            limit,
        )
