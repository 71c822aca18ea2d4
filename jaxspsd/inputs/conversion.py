"""Reading whatever a user passes as an array, without dropping what its type says.

A mask, a physical unit or a sparse format is refused by name. Digits beyond float64 are
kept. Labels are the job of `labels.py`.
"""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .lazy import AbstractLazy
from .tables import (
    DATES,
    DURATIONS,
    column_names,
    in_column,
    objects_as_numbers,
    remedy_for_text,
    require_no_gaps,
)

_LARGEST_EXACT_INTEGER = 2**53


def as_array(value: Any, name: str, *, durations: bool = False) -> Array | np.ndarray:
    """A real array. Host data stays on the host, in its own precision.

    With `durations`, a `timedelta64` array is taken too, for a caller that tracks its unit.
    """
    if isinstance(value, jax.Array):
        array = value
    else:
        parts = jax.tree.leaves(
            value, is_leaf=lambda v: not isinstance(v, list | tuple)
        )
        for part in parts:
            if not isinstance(part, int | float):
                _refuse_if_more_than_numbers(part, name)
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            array = jnp.asarray(value)
        else:
            array = _on_host(value, name)
    if isinstance(array, np.ndarray) and array.dtype.kind in "mM":
        if not durations or array.dtype.kind == "M":
            remedy = DATES if array.dtype.kind == "M" else DURATIONS
            raise TypeError(
                f"`{name}` must hold plain numbers, but has dtype {array.dtype}"
                f"{in_column(value, array, 0)}. {remedy}"
            )
        require_no_gaps(value, array, name)
        return array
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        advice = (
            f" {remedy_for_text(np.asarray(array))}" if array.dtype.kind in "SU" else ""
        )
        where = ""
        if array.dtype.kind == "c" and (array.ndim == 1 or column_names(value)):
            is_complex = np.iscomplex(array).any(axis=0)
            where = in_column(value, np.asarray(array), int(is_complex.argmax()))
        raise TypeError(
            f"`{name}` must be a dense array of real numbers, but got "
            f"{type(value).__name__} with dtype {array.dtype}{where}.{advice}"
        )
    return array


def _refuse_if_more_than_numbers(value: Any, name: str) -> None:
    # Attributes are sought on the type, since a frame's columns are attributes too.
    kind = type(value)
    if isinstance(value, AbstractLazy):
        raise TypeError(
            f"`{name}` must be an array, but got a lazy {kind.__name__}. For small n, "
            "pass its `.to_dense()`."
        )
    if hasattr(kind, "todense"):
        raise TypeError(
            f"`{name}` must be a dense array, but got a sparse {kind.__name__}. Pass its "
            "`.todense()`, or wrap a sparse matrix's product as a lineax operator."
        )
    if np.ma.is_masked(value) and isinstance(value, np.ma.MaskedArray):
        raise ValueError(
            f"`{name}` is a masked array, and {np.ma.count_masked(value)} of its entries "
            "are masked. Drop their rows, or fill them."
        )
    is_time = getattr(getattr(value, "dtype", None), "kind", "f") in "mM"
    if not is_time and (hasattr(kind, "units") or hasattr(kind, "unit")):
        raise TypeError(
            f"`{name}` is a {kind.__name__}, whose physical unit would be dropped. Pass "
            "its magnitude, in the same unit every time."
        )


def _on_host(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"`{name}` must be an array of numbers: {str(error).rstrip('.')}."
        ) from None
    if array.dtype == object and array.ndim > 0:
        array = objects_as_numbers(value, array, name)
    is_labelled = column_names(value) or hasattr(type(value), "iloc")
    if is_labelled and array.dtype.kind == "f":
        require_no_gaps(value, array, name)
    if _rounds_integers(value, array):
        to_numpy = getattr(value, "to_numpy", None)
        return to_numpy(np.longdouble) if to_numpy else np.array(value, np.longdouble)
    return array


def _rounds_integers(value: Any, array: np.ndarray) -> bool:
    """Whether a list or a frame may hold integers that its float64 copy has rounded."""
    is_mixed = isinstance(value, list | tuple) or hasattr(type(value), "iloc")
    if not (is_mixed and array.dtype == np.float64 and array.size):
        return False
    return _LARGEST_EXACT_INTEGER <= max(array.max(), -array.min()) <= 2.0**64


def as_traced(value: Any, name: str) -> Array | np.ndarray:
    """As `as_array`, and safe to pass to `jit`, which wraps wide integers around."""
    array = as_array(value, name)
    if not isinstance(array, np.ndarray) or array.dtype.itemsize < 8:
        return array
    if array.dtype.kind in "iu":
        narrow = jax.dtypes.canonicalize_dtype(array.dtype)
        limits = np.iinfo(narrow)
        if limits.min <= array.min(initial=0) and array.max(initial=0) <= limits.max:
            return array.astype(narrow, copy=False)
    return narrowed(array, working_dtype(array.dtype), name)


def narrowed(array: np.ndarray, dtype: DTypeLike, name: str) -> np.ndarray:
    """`array` in `dtype`, unless that would turn a finite number into an infinity."""
    try:
        with np.errstate(over="raise"):
            return array.astype(dtype, copy=False)
    except FloatingPointError:
        largest = np.abs(array[np.isfinite(array)]).max()
        raise ValueError(
            f"`{name}` in `{np.dtype(dtype)}` must be finite, but it holds {largest:.6g}. "
            "Scale it down, or enable float64."
        ) from None


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 or float64: the precision in which data of `dtype` is processed."""
    is_narrow = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4
    widest = jax.dtypes.canonicalize_dtype(np.float64)
    return np.dtype(np.float32 if is_narrow else widest)
