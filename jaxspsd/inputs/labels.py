"""What a matrix remembers of its input beyond the numbers: labels and precision.

Later arguments are held against this record, so that a frame whose columns or rows come
in another order is never read by position.
"""

import contextlib
import sys
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .checks import require
from .tables import column_names

Fingerprint = Int[Array | np.ndarray, "... 2"]
"""Pairs of hashes of row labels: one ignores their order, and one does not."""


class Columns(NamedTuple):
    """What the coordinates of some points are called, and their unit if they are times."""

    names: tuple[Hashable, ...] | None = None
    unit: str | None = None


def columns_of(value: Any, dtype: Any) -> Columns:
    """The `Columns` of a user's `value`, which reads as an array of `dtype`."""
    return Columns(column_names(value), str(dtype) if dtype.kind == "m" else None)


def column_order(
    known: Columns, given: Columns, name: str, other: str = "x"
) -> list[int] | None:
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
    lacking, extra = Counter(ours) - Counter(theirs), Counter(theirs) - Counter(ours)
    faults = [f"lacks {list(lacking)}"] if lacking else []
    faults += [f"has {list(extra)} besides"] if extra else []
    fault = " and ".join(faults) or "has them in another order, and a name repeats"
    remedy = "Rename them, or pass its `.to_numpy()` to match them by position."
    if len(ours) != len(theirs):
        remedy = f"Pass the same columns as in `{other}`, and no others."
    raise ValueError(
        f"`{name}` must have the columns of `{other}`, but it {fault}. {remedy}"
    )


def fingerprint(value: Any, axis: str = "index") -> Fingerprint | None:
    """The `Fingerprint` of a pandas object's `"index"` or `"columns"`, and else `None`.

    Its first pair is of the labels in their standard types, and is what a `Schema` keeps.
    The second is of the labels as they are, which a saved file may hold instead.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.DataFrame | pandas.Series):
        return None
    if not hasattr(type(value), axis):
        return None
    labels = getattr(value, axis)
    places = pandas.util.hash_array(np.arange(len(labels)))

    def pair(labels: Any) -> np.ndarray:
        hashes = pandas.util.hash_pandas_object(labels, index=False).to_numpy()
        sums = np.array([hashes.sum(), pandas.util.hash_array(hashes ^ places).sum()])
        return (sums >> 33).astype(np.int32)

    own, levels = pair(labels), _standard_levels(pandas, labels)
    if len(levels) > 1:
        return np.stack([pair(pandas.DataFrame(dict(enumerate(levels)))), own])
    return np.stack([own if levels[0] is labels else pair(levels[0]), own])


def _standard_levels(pandas: Any, labels: Any) -> list[Any]:
    """An index's levels, each in a type that depends on its values alone.

    pandas hashes a label's bits, so 1 and 1.0 differ, as does one instant in two units.
    """
    if isinstance(labels, pandas.CategoricalIndex):
        labels = pandas.Index(np.asarray(labels))
    if labels.dtype == object and labels.nlevels == 1:
        labels = _with_inferred_type(pandas, labels)
    if isinstance(labels, pandas.MultiIndex):
        parts = map(labels.get_level_values, range(labels.nlevels))
    elif isinstance(labels, pandas.IntervalIndex):
        parts = labels.left, labels.right
    else:
        return [_in_standard_type(pandas, labels)]
    return [level for part in parts for level in _standard_levels(pandas, part)]


def _with_inferred_type(pandas: Any, labels: Any) -> Any:
    kind = pandas.api.types.infer_dtype(labels, skipna=True)
    # Labels that no one type holds stay objects.
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if kind in ("date", "datetime", "datetime64"):
            return pandas.to_datetime(labels, utc=True)
        if kind in ("decimal", "mixed-integer-float"):
            return labels.astype(np.float64)
        if kind != "string":
            return pandas.Index(labels.tolist())
    return labels


def _in_standard_type(pandas: Any, labels: Any) -> Any:
    kind = labels.dtype.kind
    if kind in "mM":
        times = (pandas.DatetimeIndex if kind == "M" else pandas.TimedeltaIndex)(labels)
        given = (
            times.tz_convert(None) if getattr(times, "tz", None) else times
        ).to_numpy()
        standard = given.astype(f"{kind}8[us]")
        is_exact = np.array_equal(standard.astype(given.dtype), given, equal_nan=True)
        return pandas.Index((standard if is_exact else given).view(np.int64))
    if kind not in "biuf" or labels.dtype == np.int64:
        return labels
    if kind != "f" and not labels.hasnans:
        return pandas.Index(labels.to_numpy().astype(np.int64))
    # Adding zero turns −0.0 into 0.0.
    values = labels.to_numpy(np.float64, na_value=np.nan) + 0.0
    are_whole = np.all((values == np.round(values)) & (np.abs(values) < 2.0**63))
    return pandas.Index(values.astype(np.int64) if are_whole else values)


def require_same_order(
    known: Fingerprint | None, given: Fingerprint | None, what: str, other: str
) -> None:
    """Refuse the same labels in another order. Other labels are matched by position."""
    if known is None or given is None:
        return
    ours, theirs = known.reshape(-1, 1, 2), given.reshape(1, -1, 2)
    shuffled = (ours[..., 0] == theirs[..., 0]) & (ours[..., 1] != theirs[..., 1])
    require(
        ~shuffled.any(),
        f"{what} holds the labels of {other} in another order. Align them with "
        "`.reindex`, or pass `.to_numpy()` to match them by position.",
    )


def _first_pair(labels: Fingerprint | None) -> Fingerprint | None:
    return None if labels is None else labels.reshape(-1, 2)[0]


class Schema(eqx.Module):
    """The record that a matrix keeps of its input, and hands on to its results."""

    dtype: np.dtype = eqx.field(static=True)
    columns: Columns = eqx.field(static=True, default=Columns())
    rows: Fingerprint | None = eqx.field(default=None, converter=_first_pair)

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
