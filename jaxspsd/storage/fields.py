"""The vocabulary in which `kinds.py` says how each thing is stored.

A field turns a value into JSON and arrays, and back. The same description checks both
directions, so what is saved can be loaded.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..inputs.modules import from_fields, with_fields
from ..tiles.tiling import Tiling
from .archive import Arrays, FormatError, describe


@dataclasses.dataclass
class Context:
    """What the parts of one file share."""

    arrays: Arrays = dataclasses.field(default_factory=dict)
    sizes: dict[str, int] = dataclasses.field(default_factory=lambda: {"2": 2, "3": 3})
    """The length of each named axis."""
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The matrix's tiling, schema, source and kernel, which are stored once."""
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    """When saving, the name of the first array that had each description."""
    placed: dict[str, Any] = dataclasses.field(default_factory=dict)
    """When loading, the arrays that are already on the device."""
    likelihood: Any = None
    """When loading, the user's own."""


class AbstractField(abc.ABC):
    @abc.abstractmethod
    def encode(self, value: Any, context: Context, where: str) -> Any: ...

    @abc.abstractmethod
    def decode(self, stored: Any, context: Context, where: str) -> Any: ...


@dataclasses.dataclass
class Numbers(AbstractField):
    """An array, whose JSON is its name in the archive.

    `axes` names its axes, with `|` between alternatives. `_` has any length, and `...`
    stands for any further axes. A row array has a `padding`, and is stored without it:
    along its first axis, or for `"identity"` along both.
    """

    axes: str = ""
    kind: str = "f"
    padding: int | str | None = None

    def _check(self, array: np.ndarray, context: Context, where: str) -> None:
        for names in map(str.split, self.axes.split("|")):
            shape, sizes = array.shape, dict(context.sizes)
            if names[-1:] == ["..."]:
                names, shape = names[:-1], shape[: len(names) - 1]
            if (array.dtype.kind, len(shape)) == (self.kind, len(names)) and all(
                name == "_" or sizes.setdefault(name, length) == length
                for name, length in zip(names, shape, strict=True)
            ):
                context.sizes = sizes
                return
        raise FormatError(
            f"{where} has dtype {array.dtype} and shape {array.shape}, which do not fit "
            f"the axes ({self.axes})"
        )

    def encode(self, value: Any, context: Context, where: str) -> Any:
        array = np.asarray(value)
        if self.padding is not None and array.ndim:
            n = context.sizes["n"]
            array = array[:n, :n] if self.padding == "identity" else array[:n]
        self._check(array, context, where)
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        name = context.names.setdefault(str(describe(array)), where)
        if not np.array_equal(context.arrays.setdefault(name, array), array):
            name, context.arrays[where] = where, array
        return name

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        if not isinstance(stored, str) or stored not in context.arrays:
            raise FormatError(f"it is damaged: {where} names no array")
        self._check(array := context.arrays[stored], context, where)
        if (use := f"{stored} {self.padding}") not in context.placed:
            if self.padding is not None and array.ndim:
                array = _padded(array, context.shared["tiling"], self.padding)
            context.placed[use] = jax.device_put(array)
        return context.placed[use]


def _padded(array: np.ndarray, tiling: Tiling, padding: int | str) -> np.ndarray:
    if padding == "identity":
        square = np.eye(tiling.padded, dtype=array.dtype)
        square[: tiling.n, : tiling.n] = array
        return square
    widths = [(0, tiling.padded - tiling.n)] + [(0, 0)] * (array.ndim - 1)
    if padding == "edge":
        return np.pad(array, widths, "edge")
    return np.pad(array, widths, constant_values=padding)


@dataclasses.dataclass
class Plain(AbstractField):
    """A static value that is its own JSON, with lists for tuples."""

    is_valid: Callable[[Any], bool]

    def encode(self, value: Any, context: Context, where: str) -> Any:
        return self.decode(value, context, where)

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        if not self.is_valid(value := _as_tuples(stored)):
            raise FormatError(f"{where} cannot be {value!r:.200}")
        return value


def _as_tuples(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_as_tuples, value))
    return value.item() if isinstance(value, np.generic) else value


@dataclasses.dataclass
class Optional(AbstractField):
    field: AbstractField

    def encode(self, value: Any, context: Context, where: str) -> Any:
        return None if value is None else self.field.encode(value, context, where)

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        return None if stored is None else self.field.decode(stored, context, where)


@dataclasses.dataclass
class Omissible(Optional):
    """An entry that a record leaves out if it is `None`, as files from before it do."""


@dataclasses.dataclass
class OnFirstRows(AbstractField):
    """A record with a `source`, whose row arrays cover only the matrix's first rows."""

    record: "Record"

    def _within(self, rows: Any, context: Context, where: str) -> Context:
        if type(rows) is not int or not 0 < rows <= context.sizes["n"]:
            raise FormatError(f"{where} cannot have {rows!r:.200} rows")
        shared = dict(context.shared)
        if shared and rows < context.sizes["n"]:
            shared["tiling"] = Tiling(rows, role="rows")
            shared["source"] = with_fields(shared["source"], tiling=shared["tiling"])
        sizes = context.sizes | {"n": rows}
        return dataclasses.replace(context, sizes=sizes, shared=shared)

    def encode(self, value: Any, context: Context, where: str) -> Any:
        context = self._within(rows := value.source.tiling.n, context, where)
        return {"rows": rows, **self.record.encode(value, context, where)}

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        rest = dict(stored) if isinstance(stored, dict) else {}
        context = self._within(rest.pop("rows", None), context, where)
        return self.record.decode(rest, context, where)


@dataclasses.dataclass
class Derived:
    """An attribute that is not stored, since the rest of the file gives it."""

    make: Callable[[Context], Any]


class Record(AbstractField):
    """An instance of `kind`, as a JSON object.

    Each keyword is an attribute. Its value is a field, stored under the same name; a pair
    of the stored name and a field; a `Derived`; or a `Record` with no name, whose entries
    join this one's.
    """

    def __init__(self, kind: type, /, **attributes: Any):
        self.kind, self.attributes = kind, attributes

    def describes(self, value: Any) -> bool:
        """Whether `value` is of this kind, as are the parts whose entries join its own."""
        return type(value) is self.kind and all(
            part.describes(getattr(value, attribute))
            for attribute, part in self.attributes.items()
            if isinstance(part, Record)
        )

    def entries(self) -> dict[str, AbstractField]:
        """The stored names, and their fields."""
        found = {}
        for attribute, part in self.attributes.items():
            if isinstance(part, Record):
                found |= part.entries()
            elif not isinstance(part, Derived):
                found |= dict([_named(attribute, part)])
        return found

    def encode(self, value: Any, context: Context, where: str) -> Any:
        stored = {}
        for attribute, part in self.attributes.items():
            if isinstance(part, Record):
                stored |= part.encode(getattr(value, attribute), context, where)
            elif not isinstance(part, Derived):
                name, field = _named(attribute, part)
                own = getattr(value, attribute)
                if own is not None or not isinstance(field, Omissible):
                    stored[name] = field.encode(own, context, f"{where}.{name}")
        return stored

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        entries = self.entries()
        omitted = {n: None for n, f in entries.items() if isinstance(f, Omissible)}
        if not isinstance(stored, dict) or (omitted | stored).keys() != entries.keys():
            needed = [name for name in entries if name not in omitted]
            raise FormatError(f"it is damaged: {where} must hold {needed}")
        return self._build(omitted | stored, context, where)

    def _build(self, stored: dict[str, Any], context: Context, where: str) -> Any:
        values = {}
        for attribute, part in self.attributes.items():
            if isinstance(part, Record):
                values[attribute] = part._build(stored, context, where)
            elif isinstance(part, Derived):
                values[attribute] = part.make(context)
            else:
                name, field = _named(attribute, part)
                values[attribute] = field.decode(
                    stored[name], context, f"{where}.{name}"
                )
        if dataclasses.is_dataclass(self.kind):
            return from_fields(self.kind, **values)
        return self.kind(**values)


def _named(attribute: str, part: Any) -> tuple[str, AbstractField]:
    return part if isinstance(part, tuple) else (attribute, part)


class OneOf(AbstractField):
    """One of some records, whose JSON has its name as `"kind"`."""

    def __init__(self, **kinds: Record):
        self.kinds = kinds

    def name_of(self, value: Any) -> str | None:
        return next((n for n, r in self.kinds.items() if r.describes(value)), None)

    def encode(self, value: Any, context: Context, where: str) -> Any:
        if (name := self.name_of(value)) is None:
            raise TypeError(
                f"`save` cannot store a {type(value).__name__} as {where}. It stores: "
                f"{', '.join(self.kinds)}."
            )
        return {"kind": name, **self.kinds[name].encode(value, context, where)}

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        name = stored.get("kind") if isinstance(stored, dict) else None
        if not isinstance(name, str) or name not in self.kinds:
            raise FormatError(
                f"it is damaged: {where} has the unknown kind {name!r:.200}"
            )
        rest = {entry: part for entry, part in stored.items() if entry != "kind"}
        return self.kinds[name].decode(rest, context, where)
