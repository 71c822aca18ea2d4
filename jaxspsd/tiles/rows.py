"""Reading a user's n-sized arguments into row arrays, and giving results back."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..inputs.arguments import Numeric, PerRow, as_count
from ..inputs.checks import is_concrete, require, require_finite, require_non_negative
from ..inputs.conversion import as_array, as_traced
from ..inputs.host import on_host
from .tiling import Tiling


def as_columns(
    value: Numeric, name: str, tiling: Tiling, dtype: DTypeLike
) -> Float[Array, "padded k"]:
    """A finite vector or matrix of n rows, as a row array of columns."""
    columns = padded_columns(value, name, tiling, dtype)
    require_finite(columns, name)
    return columns


def padded_columns(
    value: Numeric, name: str, tiling: Tiling, dtype: DTypeLike
) -> Float[Array, "padded k"]:
    """`as_columns`, for a caller that checks the values itself."""
    array = as_array(value, name)
    if array.ndim not in (1, 2) or len(array) != given_rows(tiling) or array.size == 0:
        raise ValueError(
            f"`{name}` must have shape ({tiling.n},) or ({tiling.n}, k), one row for "
            f"each row of `x` or `K`, but has shape {array.shape}."
        )
    return tiling.pad(jnp.asarray(array, dtype).reshape(len(array), -1))


def given_rows(tiling: Tiling) -> int:
    """The rows of a `PerRow` argument, which `entry` has padded if n is hidden."""
    return tiling.n if is_concrete(tiling.real_rows) else tiling.padded


def as_row_count(value: Any, name: str, tiling: Tiling) -> int:
    """A static integer from 1 to n."""
    # Reading n costs a program for each size, so it is read only where it can matter.
    is_safe = isinstance(value, int | np.integer) and 1 <= value <= tiling.bucket[0]
    return as_count(value, name, most=None if is_safe else tiling.n)


def shaped_like(columns: Float[Array, "m k"], given: Numeric) -> Float[Array, "m ..."]:
    """The one column, if `given` is a vector, and else all of them."""
    return columns[:, 0] if jnp.ndim(given) == 1 else columns


def apply_to_columns(
    function: Callable[[Array], Array],
    value: Numeric,
    name: str,
    tiling: Tiling,
    dtype: DTypeLike,
) -> Float[Array, "n ..."]:
    """Apply a map of row arrays to a vector or a matrix, keeping its shape."""
    result = function(as_columns(value, name, tiling, dtype))
    return tiling.result(shaped_like(result, value))


def as_noise(noise: PerRow, tiling: Tiling, dtype: DTypeLike) -> Float[Array, "..."]:
    """A non-negative scalar, or a row array of them."""
    rows = given_rows(tiling)
    if np.shape(noise) not in _variance_shapes(rows):
        rows = tiling.n  # For the error's message.
    array = as_variances(noise, "noise", rows, dtype)
    return tiling.pad(array) if array.ndim else array


def as_variances(
    value: Numeric, name: str, rows: int, dtype: DTypeLike
) -> Float[Array, "..."]:
    """`shaped_variances` in `dtype`, checked to be non-negative."""
    array = jnp.asarray(shaped_variances(value, name, rows), dtype)
    require_non_negative(array, name)
    return array


def _variance_shapes(rows: int) -> tuple[tuple[int, ...], ...]:
    return (), (1,), (1, 1), (rows,), (rows, 1)


def shaped_variances(value: Numeric, name: str, rows: int) -> Array | np.ndarray:
    """A scalar, or a vector of `rows` entries, which may come as a column."""
    array = on_host(as_traced(value, name))
    if array.shape not in _variance_shapes(rows):
        raise ValueError(
            f"`{name}` must be a scalar or have shape ({rows},), one variance for each "
            f"row, but has shape {array.shape}."
        )
    return array.reshape(() if array.size == 1 else rows)


def as_indices(value: Numeric, name: str, tiling: Tiling) -> Int[Array, " c"]:
    """Column numbers, each from 0 to n − 1."""
    indices = as_array(value, name)
    if indices.ndim != 1 or indices.size == 0:
        raise ValueError(
            f"`{name}` must be a vector of at least one column index, but has shape "
            f"{indices.shape}. Points go in `Landmarks`, and a matrix in `Projection`."
        )
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(
            f"`{name}` must hold integer column indices from 0 to {tiling.n - 1}, but has "
            f"dtype {indices.dtype}."
        )
    if indices.dtype.itemsize < 4:
        indices = indices.astype(jnp.int32)
    message = f"`{name}` must hold column indices from 0 to {{}}, but it holds {{}}."
    least, most, last = indices.min(), indices.max(), tiling.real_rows - 1
    require(least >= 0, message, last, least)
    require(most <= last, message, last, most)
    return jnp.asarray(indices, jnp.int32)
