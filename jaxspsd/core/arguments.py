"""Reading scalars, counts, choices and keys, with errors that name the argument."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .checks import require_finite
from .conversion import as_array, as_traced
from .host import on_device, on_host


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
