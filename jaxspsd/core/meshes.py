"""How arguments enter, and results leave, a call that runs on a device mesh.

The library computes with automatic axes, whichever kind its caller uses. A result leaves
split over the mesh if it is marked as holding rows, and otherwise whole on each device.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jaxtyping import Array, PyTree

from ..inputs.checks import is_concrete
from .buckets import layouts_in
from .programs import may_be_differentiated
from .row_axes import row_axes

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


def as_local(array: Any) -> Array:
    """`array`, made fit to index in a `shard_map` whose function closes over it.

    A value from outside keeps its mesh's type. A copy, which costs nothing, has the local
    one.
    """
    return (
        jnp.copy(array)
        if jax.sharding.get_abstract_mesh().manual_axes
        else jnp.asarray(array)
    )


def loop_body(function: Callable[..., R], *example: PyTree) -> Callable[..., R]:
    """`function`, checkpointed, as the body of a loop that may be inside a `shard_map`.

    There, `scan` fails to transpose unless what it closes over is made local.
    """
    if not may_be_differentiated():
        return function
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.checkpoint(function)
    converted, outside = jax.closure_convert(function, *example)
    local = list(map(as_local, outside))
    return jax.checkpoint(lambda *arguments: converted(*arguments, *local))


def mesh_of(arguments: PyTree) -> AnyMesh | None:
    meshes = [layout.mesh for layout in layouts_in(arguments)]
    meshes += map(row_mesh, jax.tree.leaves(arguments))
    return next((mesh for mesh in meshes if mesh is not None), None)


def with_automatic_axes(function: Callable[[PyTree], R], arguments: PyTree) -> R:
    """Call `function`, free of the rules of explicit axes, which refuse gathers."""
    mesh, context = mesh_of(arguments), jax.sharding.get_abstract_mesh()
    if mesh is None or context.manual_axes:
        return function(arguments)
    inner = automatic(mesh).abstract_mesh
    # Under a context of automatic axes, the results must have them too.
    outer = automatic(mesh) if context == inner else mesh

    def on_context(array: Array) -> Array:
        # An argument that is on no mesh would get a gradient with automatic axes.
        untyped = jax.typeof(array).sharding.mesh.empty
        return jax.reshard(array, NamedSharding(context, jax.P())) if untyped else array

    def enter(array: Array) -> Array:
        if jax.typeof(array).sharding.mesh.explicit_axes:
            return jax.reshard(array, NamedSharding(inner, jax.P()))
        return array

    def leave(leaf: Any, axis: int | None) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf

        def spec(names: tuple[Any, ...]) -> jax.P:
            if axis is None or leaf.shape[axis] % inner.size:
                return jax.P()
            return jax.P(*[None] * axis, names)

        with jax.sharding.use_abstract_mesh(inner):
            sharding = NamedSharding(automatic(mesh), spec(inner.axis_names))
            leaf = jax.lax.with_sharding_constraint(leaf, sharding)
        if not outer.explicit_axes:
            return leaf
        with jax.sharding.use_abstract_mesh(outer.abstract_mesh):
            return jax.reshard(leaf, NamedSharding(outer, spec(outer.explicit_axes)))

    if context.explicit_axes:
        arguments = _on_arrays(on_context, arguments)
    with jax.sharding.use_abstract_mesh(inner):
        result = function(_on_arrays(enter, arguments))
    leaves, structure = jax.tree.flatten(result)
    pairs = zip(leaves, row_axes(result), strict=True)
    return structure.unflatten([leave(*pair) for pair in pairs])


def _on_arrays(function: Callable[[Array], Array], tree: R) -> R:
    return jax.tree.map(lambda a: function(a) if isinstance(a, jax.Array) else a, tree)
