"""Storing what a thing knows of its matrix: its size, its columns and its kernel.

A user's own kernel is code, so the file holds only its values on some points, against
which the kernel that `load` is given is checked.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.entry import entry
from ..inputs.labels import Schema
from ..kernels.base import KernelLike, as_kernel, bound_to, vectorised
from ..kernels.points import Points
from ..kernels.rounding import Rounding
from ..matrices.sites import Sites
from ..matrices.sources import AbstractSource, KernelSource, StoredSource
from ..tiles.tiling import Tiling
from . import kinds
from .archive import FormatError
from .consistency import instances
from .fields import Context, Numbers, OneOf, Optional, Plain, Record

_PROBES = 16
# Each probe is also moved toward the next by these shares, to see a kernel of any width.
_SHARES = (0.3, 0.03, 0.003)


class _UsersKernel(NamedTuple):
    probes: Points
    values: Any


class _FromKernel(NamedTuple):
    kernel: Any
    rounding: Rounding | None


class _FromArray(NamedTuple):
    mean_diagonal: Any
    has_constant_diagonal: Any


class _Origin(NamedTuple):
    rows: int
    dtype: str
    point_shape: tuple[int, ...]
    entries: _FromKernel | _FromArray


def _is_length(value: Any) -> bool:
    return type(value) is int and 0 < value < 2**31


_USERS = Record(_UsersKernel, probes=kinds.points("u"), values=Numbers("u u"))
_ORIGIN = Record(
    _Origin,
    rows=Plain(_is_length),
    dtype=Plain(lambda name: name in ("float32", "float64")),
    point_shape=Plain(lambda v: type(v) is tuple and all(map(_is_length, v))),
    entries=OneOf(
        from_kernel=Record(
            _FromKernel,
            kernel=OneOf(**kinds.KERNEL.kinds, users=_USERS),
            rounding=Optional(kinds.ROUNDING),
        ),
        from_array=Record(
            _FromArray, mean_diagonal=Numbers(), has_constant_diagonal=Numbers(kind="b")
        ),
    ),
)


def encode(thing: Any, context: Context) -> dict[str, Any]:
    if not (sources := instances(AbstractSource, thing)):
        return {"origin": None, "labels": None}
    source = sources[0]
    if isinstance(source, KernelSource):
        kernel = source.kernel
        if not _can_be_stored(kernel):
            probes = _probes(thing)
            kernel = _UsersKernel(probes, _values(kernel, probes))
        entries = _FromKernel(kernel, source.as_floats)
    else:
        entries = _FromArray(source.mean_diagonal, source.has_constant_diagonal)
    context.sizes["n"] = source.tiling.n
    origin = _Origin(
        source.tiling.n, source.schema.dtype.name, source.point_shape, entries
    )
    return {
        "origin": _ORIGIN.encode(origin, context, "origin"),
        "labels": kinds.SCHEMA.encode(source.schema, context, "labels"),
    }


def decode(header: dict[str, Any], context: Context, given: KernelLike | None) -> None:
    """Give `context` all that a thing's parts share. `given` is `load`'s kernel."""
    rows, dtype, shape, entries = _ORIGIN.decode(header["origin"], context, "origin")
    require_precision(np.dtype(dtype))
    context.sizes["n"], context.shared["dtype"] = rows, np.dtype(dtype)
    schema = kinds.SCHEMA.decode(header["labels"], context, "labels")
    if isinstance(entries, _FromArray):
        source = StoredSource(Tiling(rows, rows), schema, shape, *entries)
    else:
        kernel = entries.kernel
        if isinstance(kernel, _UsersKernel):
            kernel = _matching(given, kernel, schema)
        tiling, context.shared["kernel"] = Tiling(rows, role="rows"), kernel
        source = KernelSource(tiling, schema, shape, kernel, entries.rounding)
    context.shared |= {"source": source, "tiling": source.tiling, "schema": schema}


def require_precision(dtype: np.dtype) -> None:
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise FormatError(
            "it was saved in float64, but `jax_enable_x64` is off, and float32 would give "
            "other results. Enable it"
        )


def require_same_kernel(thing: Any, given: KernelLike) -> None:
    """Refuse a `given` kernel that is not the one that `thing` already has."""
    if not (sources := instances(KernelSource, thing)):
        raise FormatError("`kernel` was passed, but what it holds has no use for one")
    if _can_be_stored(kernel := sources[0].kernel):
        probes = _probes(thing)
        _matching(
            given, _UsersKernel(probes, _values(kernel, probes)), sources[0].schema
        )


def _can_be_stored(kernel: Any) -> bool:
    if (name := kinds.KERNEL.name_of(kernel)) is None:
        return False
    parts = kinds.KERNEL.kinds[name].attributes.items()
    return all(
        _can_be_stored(getattr(kernel, a)) for a, f in parts if f is kinds.KERNEL
    )


def _probes(thing: Any) -> Points:
    """Some of the points that `thing` holds, and others near them."""
    points = max(instances(Sites, thing), key=lambda sites: len(sites.index)).points
    rows = np.linspace(0, len(points.value) - 1, _PROBES).astype(int)
    points = jax.tree.map(lambda part: np.asarray(part)[rows], points)
    if points.integral:
        return points
    value = np.asarray(points.value)
    moved = [value + share * (np.roll(value, 1, axis=0) - value) for share in _SHARES]
    return Points(np.concatenate([value, *moved]))


@entry
def _on_all_pairs(kernel: Any, points: Points) -> Float[Array, "u u"]:
    return kernel.pairwise(points, points)


def _values(kernel: KernelLike, points: Points) -> np.ndarray:
    return np.asarray(_on_all_pairs(vectorised(kernel), points))


def _matching(
    given: KernelLike | None, saved: _UsersKernel, schema: Schema
) -> KernelLike:
    if given is None:
        raise FormatError(
            "it was built on your own kernel, which is not stored. Pass that as `kernel`"
        )
    kernel = bound_to(as_kernel(given), saved.probes, schema.columns.names)
    values, expected = _values(kernel, saved.probes), np.asarray(saved.values)
    eps, largest = np.finfo(expected.dtype).eps, np.abs(np.nan_to_num(expected)).max()
    is_same = np.isclose(
        values, expected, eps**0.5, 100 * eps * largest, equal_nan=True
    )
    if not is_same.all():
        raise FormatError(
            f"`kernel` is not the one that it was saved with: it gives "
            f"{values[~is_same][0]:.6g} where that gave {expected[~is_same][0]:.6g}"
        )
    return kernel
