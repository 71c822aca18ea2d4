"""Reading and checking a kernel's hyperparameters."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.checks import require_early
from ..inputs.conversion import as_array, working_dtype
from ..inputs.host import on_device, on_host
from .points import Points


def as_parameter(
    value: Numeric,
    name: str,
    check: Callable[[Any, str], None],
    *,
    per_feature: bool = False,
) -> Float[Array, "..."]:
    """A float array, checked now if it is concrete."""
    array = on_host(as_array(value, name))
    if array.ndim > per_feature or array.size == 0:
        expected = "a scalar or one per feature" if per_feature else "a scalar"
        raise ValueError(
            f"`{name}` must be {expected}, but has shape {array.shape}. To sweep it, "
            "use `jax.vmap`."
        )
    array = array.astype(working_dtype(array.dtype))
    require_early(check, array, name)
    return on_device(array)


def for_each_feature(value: Numeric, name: str, points: Points) -> Float[Array, " d"]:
    """A parameter in the dtype of some flat `points`, with an entry for each feature."""
    array, dimension = jnp.asarray(value, points.value.dtype), points.value.shape[1]
    if array.shape not in ((), (1,), (dimension,)):
        raise ValueError(
            f"`{name}` must be a scalar or one per feature, of which there are "
            f"{dimension}, but has shape {array.shape}."
        )
    return jnp.broadcast_to(array, (dimension,))
