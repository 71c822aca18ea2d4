"""Points, held without losing the digits that a downcast would drop."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.arguments import as_array, working_dtype
from ..core.checks import is_concrete, require_finite


class Points(eqx.Module):
    """Points along the first axis, each `value + remainder`.

    The remainder is what rounding wider input to float32 took off. Differences of
    points add it back, so a large offset, as in timestamps, costs no accuracy.
    """

    value: Float[Array | np.ndarray, "n ..."]
    remainder: Float[Array | np.ndarray, "n ..."] | None = None

    def flat(self) -> "Points":
        """Each point as a vector."""
        width = math.prod(self.value.shape[1:])
        return jax.tree.map(lambda part: part.reshape(part.shape[0], width), self)

    def relative_to(self, centre: Array) -> Float[Array, "n ..."]:
        offsets = jnp.asarray(self.value) - centre[None]
        if self.remainder is None:
            return offsets
        return offsets + jax.lax.stop_gradient(self.remainder)

    def astype(self, dtype: DTypeLike) -> "Points":
        if self.value.dtype == dtype:
            return self
        value = self.value.astype(dtype)
        remainder = self.value - value.astype(self.value.dtype)
        if self.remainder is not None:
            remainder = remainder + self.remainder
        return Points(value, remainder.astype(dtype))


def as_points(x: Any, name: str) -> Points:
    """Read a user's points. Call it outside `jit`, which would downcast them first."""
    if isinstance(x, Points):
        return x
    x = as_array(x, name)
    if x.ndim == 0 or x.size == 0:
        raise ValueError(
            f"`{name}` must hold at least one point along its first axis, with at "
            f"least one coordinate, but has shape {x.shape}."
        )
    if x.ndim == 1:
        x = x[:, None]
    dtype = working_dtype(x.dtype)
    loses_digits = dtype == np.float32 and x.dtype != dtype and x.dtype.itemsize >= 4
    if loses_digits and is_concrete(x) and getattr(x, "is_fully_addressable", True):
        x = np.asarray(x, np.float64)
        require_finite(x, name)
        with np.errstate(over="ignore", invalid="ignore"):
            points = Points(x).astype(dtype)
        require_finite(points.value, f"{name}` in `float32")
        return points
    x = x.astype(dtype, copy=False)
    if is_concrete(x):
        require_finite(x, name)
    return Points(x)
