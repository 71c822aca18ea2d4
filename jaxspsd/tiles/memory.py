"""Estimates of a job's memory, to refuse at once one that cannot fit."""

import math
from typing import NoReturn

import numpy as np
from jax.typing import DTypeLike

from ..core.devices import LIMIT_VARIABLE, check_against_memory

# How many n × r arrays, and r × r ones, are held while an approximation is built.
_TALL_ARRAYS, _SQUARE_ARRAYS = 2.5, 6


def _refuse(needs: str, limit: float, advice: str = "") -> NoReturn:
    raise MemoryError(
        f"{needs}, but the device has {limit / 1e9:.1f} GB. {advice}To go on all the "
        f"same, set the environment variable `{LIMIT_VARIABLE}` to a larger limit."
    )


def require_memory(rows: int, rank: int, dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless a factor of `rows` × `rank` can be built."""
    itemsize = np.dtype(dtype).itemsize
    linear, square = _TALL_ARRAYS * rows * itemsize, _SQUARE_ARRAYS * itemsize
    estimate = linear * rank + square * rank**2

    def check(limit: float) -> None:
        if estimate > limit:
            fits = (math.sqrt(linear**2 + 4 * square * limit) - linear) / (2 * square)
            _refuse(
                f"Rank {rank} on {rows} rows needs an estimated {estimate / 1e9:.1f} GB "
                f"in {np.dtype(dtype)}",
                limit,
                f"Rank {int(fits)} would fit. ",
            )

    check_against_memory(check)


def require_room(shape: tuple[int, ...], dtype: DTypeLike) -> None:
    """Raise `MemoryError` unless a dense array of `shape` fits, with its working copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize

    def check(limit: float) -> None:
        if 2 * size > limit:
            _refuse(
                f"A dense array of shape {shape} takes {size / 1e9:.1f} GB, and building "
                f"it an estimated {2 * size / 1e9:.1f} GB",
                limit,
            )

    check_against_memory(check)
