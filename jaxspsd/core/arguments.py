"""Conversion of arguments, with errors that name them."""

from typing import Annotated, Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .checks import require_finite
from .lazy import Lazy

TRACED = object()
Numeric = Annotated[Any, TRACED]
"""A number, an array, or whatever NumPy reads as one."""


def as_array(value: Any, name: str) -> Array | np.ndarray:
    """A real array. Host data stays on the host, in its own precision."""
    if isinstance(value, Lazy):
        raise TypeError(
            f"`{name}` must be an array, but got a lazy {type(value).__name__}. For "
            "small n, pass its `.to_dense()`."
        )
    if isinstance(value, jax.Array):
        array = value
    elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
            if array.dtype == object and array.ndim > 0:  # A frame of mixed columns.
                array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be an array of numbers: {error}") from None
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        raise TypeError(
            f"`{name}` must be a dense array of real numbers, but got "
            f"{type(value).__name__} with dtype {array.dtype}."
        )
    return array


def as_traced(value: Any, name: str) -> Array | np.ndarray:
    """As `as_array`, and safe to pass to `jit`, which wraps wide integers around."""
    array = as_array(value, name)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < limits.min or array.max() > limits.max:
            return array.astype(np.float64)
    return array


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 or float64: the precision in which data of `dtype` is processed."""
    if not jnp.issubdtype(dtype, jnp.floating):
        dtype = np.float64
    elif jnp.finfo(dtype).bits < 32:
        dtype = np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def as_scalar(value: Numeric, name: str, dtype: DTypeLike) -> Float[Array, ""]:
    """A finite scalar of `dtype`."""
    scalar = as_array(value, name)
    if scalar.ndim != 0:
        raise ValueError(f"`{name}` must be a scalar, but has shape {scalar.shape}.")
    require_finite(scalar, name)
    return jnp.asarray(scalar, dtype)


def as_count(value: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """A static integer from `least` to `most`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets an array's shape, so it must be a Python integer, but it "
            "is traced. Mark it static in your `jit`, or use `eqx.filter_jit`."
        )
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be an integer, but got {value!r}.")
    if value < least or (most is not None and value > most):
        expected = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"`{name}` must be {expected}, but got {value}.")
    return int(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but got {value!r}.")
    return value


def as_key(key: Any) -> PRNGKeyArray:
    """One typed key, from a key of either style."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key  # pyright: ignore[reportReturnType]
        key = f"an array of {key.dtype} with shape {key.shape}"
    raise TypeError(
        f"`key` must be one PRNG key, such as `jax.random.key(0)`, but got {key}."
    )
