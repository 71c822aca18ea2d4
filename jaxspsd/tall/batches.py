"""Running many small dense problems, a batch at a time: one for each group or new point."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Float, Int, PyTree

from ..core.meshes import AnyMesh, as_local
from ..tiles.tiling import Tiling, default_tile
from .products import gram

T = TypeVar("T")

# Each problem holds about this many arrays at once.
_SHARE = 2


def _tiling(count: int, entries: int, mesh: AnyMesh | None) -> Tiling:
    """Batches that hold about a tile's entries, and need no padding if that can be had."""
    most = max(default_tile() ** 2 // (_SHARE * max(entries, 1)), 1)
    even = [size for size in range(most, most // 4, -1) if count % size == 0]
    return Tiling(count, even[0] if even else most, mesh)


def for_each(
    function: Callable[..., T],
    *stacks: PyTree,
    entries: int,
    mesh: AnyMesh | None = None,
) -> T:
    """`vmap(function)(*stacks)`, if the function holds about `entries` numbers.

    A mesh shares out the problems. Each device gets all of whatever `function` closes over.
    """
    count = len(jax.tree.leaves(stacks)[0])
    tiling = _tiling(count, entries, mesh)
    padded = jax.tree.map(lambda stack: tiling.pad(stack, "edge"), stacks)
    return jax.tree.map(
        lambda rows: rows[:count], tiling.map(jax.vmap(function), *padded)
    )


def gram_of_each(
    function: Callable[..., Array], *stacks: PyTree, entries: int, mesh: AnyMesh | None
) -> Float[Array, "r r"]:
    """Σ MᵀM over the M that `for_each` would give. Zero arguments must give zero."""
    tiling = _tiling(len(jax.tree.leaves(stacks)[0]), entries, mesh)

    def stacked(*batch: PyTree) -> Array:
        return jax.lax.collapse(jax.vmap(function)(*batch), 0, 2)

    return gram(tiling, *jax.tree.map(tiling.pad, stacks), of=stacked)


def rows_of(array: Array, indices: Int[Array, "..."]) -> Array:
    """`array[indices]`, with zeros where an index is negative."""
    return (
        as_local(array)
        .at[indices]
        .get(mode="fill", fill_value=0, wrap_negative_indices=False)
    )
