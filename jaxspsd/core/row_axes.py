"""Stating which arrays of a result hold one row for each row of a matrix.

A module states it of a field, with the metadata `PER_ROW`. A function states it of an
array that it is about to return, with `state_rows`, as `Tiling.unpad` does. `entry` reads
both.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

T = TypeVar("T")

PER_ROW = {"per_row": True}
"""For a field whose arrays, unless they are scalars, have rows along their first axis."""

_stated: contextvars.ContextVar[list[tuple[Any, int]]] = contextvars.ContextVar(
    "stated"
)


def state_rows(tree: T, axis: int = 0) -> T:
    """`tree`, whose arrays have rows along `axis` if they are returned as they are."""
    _stated.get([]).extend((leaf, axis) for leaf in jax.tree.leaves(tree))
    return tree


@contextlib.contextmanager
def stating_rows() -> Iterator[list[tuple[Any, int]]]:
    """Collect the arrays and axes that `state_rows` is given meanwhile."""
    token = _stated.set(stated := [])
    try:
        yield stated
    finally:
        _stated.reset(token)


def row_axes(result: PyTree, stated: list[tuple[Any, int]]) -> list[int | None]:
    """For each leaf of `result`, the axis that holds rows, if it has one."""
    axes = {id(leaf): axis for leaf, axis in [*stated, *_in_row_fields(result)]}
    return [axes.get(id(leaf)) for leaf in jax.tree.leaves(result)]


def _in_row_fields(tree: PyTree) -> Iterator[tuple[Any, int]]:
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, eqx.Module)):
        for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
            part = getattr(node, field.name)
            if field.metadata.get("per_row"):
                yield from ((a, 0) for a in jax.tree.leaves(part) if jnp.ndim(a))
            elif not field.metadata.get("static"):
                yield from _in_row_fields(part)
