"""Meshes. The library computes with automatic axes, whichever kind its caller uses."""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jaxtyping import Array, PyTree

from .checks import is_concrete

R = TypeVar("R")
AnyMesh = Mesh | AbstractMesh


def automatic(mesh: AnyMesh) -> AnyMesh:
    """The same devices, with automatic axes."""
    kinds = (AxisType.Auto,) * len(mesh.axis_names)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, axis_types=kinds)
    return AbstractMesh(
        mesh.axis_sizes, mesh.axis_names, kinds, abstract_device=mesh.abstract_device
    )


def row_mesh(array: Any) -> AnyMesh | None:
    """The mesh over which `array`'s rows are split, if that can be seen."""
    if not isinstance(array, jax.Array):
        return None
    sharding = array.sharding if is_concrete(array) else jax.typeof(array).sharding
    if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
        return sharding.mesh
    return None


def loop_body(function: Callable[..., R], *example: PyTree) -> Callable[..., R]:
    """`function`, checkpointed, as the body of a loop that may be inside a `shard_map`.

    There, values from outside keep their mesh's type, and `scan` fails to transpose if it
    closes over them. Copies take on the local type.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.checkpoint(function)
    converted, outside = jax.closure_convert(function, *example)
    local = [jnp.copy(value) for value in outside]
    return jax.checkpoint(lambda *arguments: converted(*arguments, *local))


class Layout(eqx.Module):
    """A module that says how rows lie on a mesh."""

    n: eqx.AbstractVar[int]
    padded: eqx.AbstractVar[int]
    mesh: eqx.AbstractVar[AnyMesh | None]


_row_counts: contextvars.ContextVar[set[int]] = contextvars.ContextVar("row_counts")


def note_rows(count: int) -> None:
    """Say that results with `count` rows are to leave this call split over the mesh."""
    _row_counts.get(set()).add(count)


def _layouts_and_mesh(arguments: PyTree) -> tuple[list[Layout], AnyMesh | None]:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Layout))
    layouts = [
        node for node in nodes if isinstance(node, Layout) and node.mesh is not None
    ]
    meshes = [layout.mesh for layout in layouts] + [row_mesh(node) for node in nodes]
    return layouts, next((mesh for mesh in meshes if mesh is not None), None)


def devices_of(arguments: PyTree, largest: Any) -> list[Any] | None:
    """This process's devices that will run a job, if its arguments show them."""
    mesh = _layouts_and_mesh(arguments)[1]
    if isinstance(mesh, Mesh):
        return list(mesh.local_devices)
    if mesh is not None:
        return jax.local_devices()[: mesh.size]
    if isinstance(largest, jax.Array) and is_concrete(largest):
        return list(largest.sharding.addressable_devices)
    return None


def with_automatic_axes(function: Callable[[PyTree], R], arguments: PyTree) -> R:
    """`function(arguments)`, free of the rules of explicit axes, which refuse gathers.

    The results are on the caller's own mesh: split if they are rows, and else whole.
    """
    layouts, mesh = _layouts_and_mesh(arguments)
    context = jax.sharding.get_abstract_mesh()
    if mesh is None or context.manual_axes:
        return function(arguments)
    inner = automatic(mesh).abstract_mesh
    # Under a context of automatic axes, the results must have them too.
    outer = automatic(mesh) if context == inner else mesh
    counts = {count for layout in layouts for count in (layout.n, layout.padded)}

    def enter(array: Array) -> Array:
        if jax.typeof(array).sharding.mesh.explicit_axes:
            return jax.reshard(array, NamedSharding(inner, jax.P()))
        return array

    def spec_of(array: Array) -> jax.P:
        for axis, size in enumerate(array.shape):
            if size in counts and size % inner.size == 0:
                return jax.P(*[None] * axis, inner.axis_names)
        return jax.P()

    def place(array: Array) -> Array:
        sharding = NamedSharding(automatic(mesh), spec_of(array))
        return jax.lax.with_sharding_constraint(array, sharding)

    def leave(array: Array) -> Array:
        names = tuple(outer.explicit_axes)
        spec = jax.P(*(part and names for part in spec_of(array)))
        return jax.reshard(array, NamedSharding(outer, spec))

    def on_context(array: Array) -> Array:
        # Or its cotangent would leave with automatic axes.
        untyped = jax.typeof(array).sharding.mesh.empty
        return jax.reshard(array, NamedSharding(context, jax.P())) if untyped else array

    if context.explicit_axes:
        arguments = _on_arrays(on_context, arguments)
    token = _row_counts.set(counts)
    try:
        with jax.sharding.use_abstract_mesh(inner):
            result = _on_arrays(place, function(_on_arrays(enter, arguments)))
    finally:
        _row_counts.reset(token)
    if not outer.explicit_axes:
        return result
    with jax.sharding.use_abstract_mesh(outer.abstract_mesh):
        return _on_arrays(leave, result)


def _on_arrays(function: Callable[[Array], Array], tree: R) -> R:
    return jax.tree.map(lambda a: function(a) if isinstance(a, jax.Array) else a, tree)
