"""Building a module from its fields, where its constructor takes something else."""

import dataclasses
from typing import Any, TypeVar

T = TypeVar("T")


def from_fields(kind: type[T], **fields: Any) -> T:
    """A `kind` with exactly these fields, as JAX builds one from a pytree's leaves."""
    module = object.__new__(kind)
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(module, field.name, fields.pop(field.name))
    assert not fields
    return module


def with_fields(module: T, **changes: Any) -> T:
    """A copy of `module`. Unlike `eqx.tree_at`, it can change static fields too."""
    fields = dataclasses.fields(module)  # pyright: ignore[reportArgumentType]
    own = {field.name: getattr(module, field.name) for field in fields}
    return from_fields(type(module), **own | changes)
