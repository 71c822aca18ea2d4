"""Stating which arrays of a result hold one row for each row of a matrix.

A module states it of a field, with the metadata `PER_ROW`. A function states it of an
array that it is about to return, with `state_rows`, as `Tiling.unpad` does. `entry` reads
both.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .buckets import SizeIsHidden

T = TypeVar("T")

PER_ROW = {"per_row": True}
"""For a field whose arrays, unless they are scalars, have rows along their first axis."""


class Statement(NamedTuple):
    array: Any
    axis: int
    is_uncut: bool
    """Whether it still has padding to be cut, because the number of rows is hidden."""


_stated: contextvars.ContextVar[list[Statement]] = contextvars.ContextVar("stated")


def state_rows(tree: T, axis: int = 0, *, is_uncut: bool = False) -> T:
    """`tree`, whose arrays have rows along `axis` if they are returned as they are."""
    _stated.get([]).extend(Statement(a, axis, is_uncut) for a in jax.tree.leaves(tree))
    return tree


@contextlib.contextmanager
def stating_rows() -> Iterator[list[Statement]]:
    """Collect what `state_rows` is given meanwhile."""
    token = _stated.set(stated := [])
    try:
        yield stated
    finally:
        _stated.reset(token)


@contextlib.contextmanager
def cutting_at_once() -> Iterator[None]:
    """For a nested entry point, whose caller computes with its results."""
    stated = _stated.get([])
    before = len(stated)
    yield
    if any(statement.is_uncut for statement in stated[before:]):
        raise SizeIsHidden


def row_axes(result: PyTree, stated: list[Statement]) -> list[int | None]:
    """For each leaf of `result`, the axis that holds rows, if it has one."""
    axes = {id(leaf): axis for leaf, axis, *_ in [*stated, *_in_row_fields(result)]}
    return [axes.get(id(leaf)) for leaf in jax.tree.leaves(result)]


def uncut_leaves(
    result: PyTree, stated: list[Statement]
) -> tuple[tuple[int, int], ...]:
    """The place and the row axis of each leaf that is yet to be cut to its real rows."""
    uncut = {id(array): axis for array, axis, is_uncut in stated if is_uncut}
    leaves = [id(leaf) for leaf in jax.tree.leaves(result)]
    if not uncut.keys() <= set(leaves):
        raise SizeIsHidden  # Something was computed from one, padding and all.
    return tuple(
        (place, uncut[leaf]) for place, leaf in enumerate(leaves) if leaf in uncut
    )


def _in_row_fields(tree: PyTree) -> Iterator[tuple[Any, int]]:
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, eqx.Module)):
        for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
            part = getattr(node, field.name)
            if field.metadata.get("per_row"):
                yield from ((a, 0) for a in jax.tree.leaves(part) if jnp.ndim(a))
            elif not field.metadata.get("static"):
                yield from _in_row_fields(part)
