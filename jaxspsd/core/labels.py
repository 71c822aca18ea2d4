"""What a matrix remembers of its input beyond the numbers: labels and precision.

Later arguments are held against this record, so that a frame whose columns or rows come
in another order is never read by position.
"""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .checks import require

Fingerprint = Int[Array | np.ndarray, "... 2"]
"""Two hashes of row labels: one ignores their order, and one does not."""


class Columns(NamedTuple):
    """What the coordinates of some points are called, and their unit if they are times."""

    names: tuple[Hashable, ...] | None = None
    unit: str | None = None


def columns_of(value: Any, dtype: Any) -> Columns:
    """The `Columns` of a user's `value`, which reads as an array of `dtype`."""
    kind = type(value)
    attribute = "column_names" if hasattr(kind, "column_names") else "columns"
    names = tuple(getattr(value, attribute)) if hasattr(kind, attribute) else None
    return Columns(names, str(dtype) if dtype.kind == "m" else None)


def column_order(known: Columns, given: Columns, name: str) -> list[int] | None:
    """Where each `known` column is among the `given` ones, unless they are in place."""
    if known.unit and given.unit and known.unit != given.unit:
        raise TypeError(
            f"`{name}` has dtype {given.unit}, but `x` had {known.unit}. Convert it to "
            "that unit."
        )
    ours, theirs = known.names, given.names
    if ours is None or theirs is None or ours == theirs:
        return None
    if set(ours) == set(theirs) and len(ours) == len(theirs) == len(set(ours)):
        place = {label: i for i, label in enumerate(theirs)}
        return [place[label] for label in ours]
    # A frame that was given no names numbers its columns.
    if any(names == tuple(range(len(names))) for names in (ours, theirs)):
        return None
    raise ValueError(
        f"`{name}` must have the columns of `x`, {list(ours)}, but has {list(theirs)}. "
        "Rename them, or pass its `.to_numpy()` to match them by position."
    )


def fingerprint(value: Any, axis: str = "index") -> Fingerprint | None:
    """The `Fingerprint` of a pandas object's `"index"` or `"columns"`, and else `None`."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.DataFrame | pandas.Series):
        return None
    if not hasattr(type(value), axis):
        return None
    hashes = pandas.util.hash_pandas_object(getattr(value, axis)).to_numpy()
    places = pandas.util.hash_array(np.arange(len(hashes)))
    sums = np.array([hashes.sum(), pandas.util.hash_array(hashes ^ places).sum()])
    return (sums >> 33).astype(np.int32)


def require_same_order(
    known: Fingerprint | None, given: Fingerprint | None, what: str, other: str
) -> None:
    """Refuse the same labels in another order. Other labels are matched by position."""
    if known is None or given is None:
        return
    shuffled = (known[..., 0] == given[..., 0]) & (known[..., 1] != given[..., 1])
    require(
        ~shuffled.any(),
        f"{what} holds the labels of {other} in another order. Align them with "
        "`.reindex`, or pass `.to_numpy()` to match them by position.",
    )


class Schema(eqx.Module):
    """The record that a matrix keeps of its input, and hands on to its results."""

    dtype: np.dtype = eqx.field(static=True)
    columns: Columns = eqx.field(static=True, default=Columns())
    rows: Fingerprint | None = None

    def require_precision(self, name: str) -> None:
        """Refuse float64 once x64 is off, when JAX would round it without a word."""
        if jax.dtypes.canonicalize_dtype(self.dtype) != self.dtype:
            raise ValueError(
                f"`{name}` was built in float64, but `jax_enable_x64` is now off, and "
                "float32 would give other results. Enable it, or build it again in "
                f"{jnp.result_type(float)}."
            )


class LabelledMatrix(eqx.Module):
    """A square frame, on its way through `jit`."""

    array: Array | np.ndarray
    schema: Schema
