"""Marking the arrays of a result that hold one row for each row of a matrix.

On a mesh, `entry` leaves such an array split over the devices. A function marks one by
returning it in `Rows`, as `Tiling.result` does, and a module by the metadata `PER_ROW`.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ..inputs.host import on_device, on_host, resizable
from .buckets import AbstractLayout

T = TypeVar("T")

PER_ROW = {"per_row": True}
"""For a field whose arrays, unless they are scalars, have rows along their first axis."""


class Rows(eqx.Module):
    """An array that an entry point returns. Its caller gets the array itself."""

    array: Any
    axis: int = eqx.field(static=True, default=0)
    padded_by: AbstractLayout | None = None
    """Its layout, if it still has padding because the program does not know its size."""

    def real(self) -> Array:
        if self.padded_by is None or self.padded_by.n == self.array.shape[self.axis]:
            return self.array
        rows = (slice(None),) * self.axis + (slice(self.padded_by.n),)
        return on_device(on_host(resizable(self.array))[rows])


def as_rows(tree: PyTree) -> Any:
    """Mark arrays that have rows along their first axis, and no padding to be cut."""
    return jax.tree.map(Rows, tree)


def with_real_rows(result: T) -> T:
    """`result`, with the array of each `Rows` in its place."""
    return jax.tree.map(
        lambda node: node.real() if isinstance(node, Rows) else node,
        result,
        is_leaf=lambda node: isinstance(node, Rows),
    )


def row_axes(result: PyTree, axis: int | None = None) -> Iterator[int | None]:
    """For each leaf of `result`, the axis that holds rows, if it has one."""
    for node in jax.tree.leaves(result, lambda node: isinstance(node, eqx.Module)):
        if not isinstance(node, eqx.Module):
            yield axis if getattr(node, "ndim", 0) else None
            continue
        own = node.axis if isinstance(node, Rows) else axis
        for field in dataclasses.fields(node):
            if not field.metadata.get("static"):
                is_per_row = field.metadata.get("per_row")
                yield from row_axes(getattr(node, field.name), 0 if is_per_row else own)
