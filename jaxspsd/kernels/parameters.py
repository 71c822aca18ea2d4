"""Reading and checking a kernel's hyperparameters, for its constructor."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arguments import Numeric
from ..core.checks import is_concrete
from ..core.conversion import as_array, working_dtype


def as_parameter(
    value: Numeric,
    name: str,
    check: Callable[[Any, str], None],
    *,
    per_feature: bool = False,
) -> Float[Array, "..."]:
    """A float array, checked now if it is concrete."""
    array = as_array(value, name)
    if array.ndim > per_feature or array.size == 0:
        expected = "a scalar or one per feature" if per_feature else "a scalar"
        raise ValueError(
            f"`{name}` must be {expected}, but has shape {array.shape}. To sweep it, "
            "use `jax.vmap`."
        )
    array = array.astype(working_dtype(array.dtype))
    if is_concrete(array):
        check(array, name)
    return jnp.asarray(array)
