"""Reading scalars, counts, choices and keys, with errors that name the argument."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .checks import is_concrete, require_finite
from .conversion import as_array, as_traced
from .host import on_device, on_host

_THREEFRY = "threefry2x32"


class Traced(NamedTuple):
    """An annotation that has `entry` trace a parameter, after `read(value, name)`."""

    read: Callable[[Any, str], Any] = as_traced
    per_row: bool = False
    """Whether a pandas index on it must be in the order of the matrix's rows."""


Numeric = Annotated[Any, Traced()]
"""A number, an array, or whatever NumPy reads as one."""
PerRow = Annotated[Any, Traced(per_row=True)]
"""A `Numeric` whose rows are the matrix's."""


def as_scalar(value: Numeric, name: str, dtype: DTypeLike) -> Float[Array, ""]:
    """A finite scalar of `dtype`."""
    scalar = on_host(as_array(value, name))
    if scalar.ndim != 0:
        raise ValueError(f"`{name}` must be a scalar, but has shape {scalar.shape}.")
    require_finite(scalar, name)
    return on_device(scalar.astype(dtype))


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


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f"`{name}` must be a static `True` or `False`, but got {value!r}."
        )
    return bool(value)


def is_zero(value: Any) -> bool:
    """Whether it is a scalar that is known to be zero."""
    return np.ndim(value) == 0 and is_concrete(value) and bool(value == 0)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but got {value!r}.")
    return value


def as_key(key: Any) -> PRNGKeyArray:
    """One typed Threefry key, from a key of either style and of any generator."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return _threefry(jax.random.wrap_key_data(jnp.asarray(key)))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return _threefry(key)
        key = f"an array of {key.dtype} with shape {key.shape}"
    raise TypeError(
        f"`key` must be one PRNG key, such as `jax.random.key(0)`, but got {key}."
    )


def _threefry(key: Any) -> PRNGKeyArray:
    """`key`, or a Threefry key that depends on all its bits.

    What an `rbg` key draws depends on the array's shape, and under `vmap` on the batch's
    first key alone. So it would change with the tiles, the padding and the mesh.
    """
    if jax.random.key_impl(key) == _THREEFRY:
        return key
    start = jax.random.key(0, impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), start)
