"""Small jobs outside a compiled program, done in NumPy.

Each JAX operation on its own compiles a program for its shapes, which takes far longer than
padding or checking an array does.
"""

import math
from typing import Any

import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .checks import is_concrete

# JAX on a CPU uses a NumPy array's memory without a copy, if it starts at a multiple of
# this.
_ALIGNMENT = 64

_NO_TRACE = jax.ensure_compile_time_eval()(jax.extend.core.get_opaque_trace_state)()


def is_plain_call() -> bool:
    """Whether no `jit`, `vmap`, `grad` or other transformation is under way."""
    return jax.extend.core.get_opaque_trace_state() == _NO_TRACE


def default_device() -> Any:
    chosen = jax.default_device.value
    return (
        chosen if isinstance(chosen, jax.Device) else jax.local_devices(None, chosen)[0]
    )


def on_host(array: Any) -> Any:
    """`array` in NumPy if that is free, as it is on the default device if that is a CPU."""
    if isinstance(array, jax.Array) and is_concrete(array):
        device = default_device()
        if device.platform == "cpu" and array.sharding.device_set == {device}:
            return np.asarray(array)
    return array


def on_device(array: Any) -> Array:
    """`jnp.asarray`, without compiling. It may share the memory of `array`."""
    if isinstance(array, np.ndarray | np.generic) and is_plain_call():
        return jax.device_put(array)
    return jnp.asarray(array)


def resizable(array: Any) -> Any:
    """`array`, gathered if it is on explicit mesh axes, which refuse most new lengths."""
    if not jax.typeof(array).sharding.mesh.explicit_axes:
        return array
    mesh = (array if is_concrete(array) else jax.typeof(array)).sharding.mesh
    return jax.device_get(jax.reshard(array, jax.NamedSharding(mesh, jax.P())))


def padded_copy(array: np.ndarray, rows: int, mode: str) -> np.ndarray:
    """`array` with `rows` rows: the new ones are zero, or for `"edge"`, repeat its last."""
    size = rows * math.prod(array.shape[1:]) * array.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    memory = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
    copy = memory.view(array.dtype).reshape(rows, *array.shape[1:])
    copy[: len(array)] = array
    copy[len(array) :] = array[-1] if mode == "edge" else 0
    return copy
