"""Points, held without losing the digits that a downcast would drop."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..inputs.checks import is_concrete, require_early, require_finite
from ..inputs.conversion import as_array, narrowed, working_dtype
from ..inputs.host import on_host
from ..inputs.labels import Columns, column_order, columns_of


class Points(eqx.Module):
    """Points along the first axis, each `value + remainder`.

    The remainder is what rounding wider input to the working dtype took off. Differences
    of points add it back, so a large offset, as in timestamps, costs no accuracy.
    """

    value: Float[Array | np.ndarray, "n ..."]
    remainder: Float[Array | np.ndarray, "n ..."] | None = None
    integral: bool = eqx.field(static=True, default=False)
    """Whether they came as integers, which `integers` then gives back exactly."""

    @property
    def are_wide_integers(self) -> bool:
        return self.integral and self.remainder is not None

    def integers(self) -> Int[Array, "n ..."]:
        """Their exact values, if those are whole and fit an integer of the same width."""
        dtype = np.dtype(f"i{self.value.dtype.itemsize}")
        return sum(jnp.asarray(part).astype(dtype) for part in jax.tree.leaves(self))  # pyright: ignore[reportReturnType]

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
        # Without the barrier, XLA on a GPU may skip the rounding, and leave no remainder.
        value = jax.lax.optimization_barrier(jnp.asarray(self.value).astype(dtype))
        remainder = self.value - value.astype(self.value.dtype)
        if self.remainder is not None:
            remainder = remainder + self.remainder
        return Points(value, remainder.astype(dtype))

    def in_order_of(self, known: Columns, own: Columns, name: str) -> "Points":
        """With their `own` columns matched by name to the `known` ones."""
        order = column_order(known, own, name)
        return self if order is None else jax.tree.map(lambda a: a[:, order], self)


def read_points(
    x: Any, name: str, *, may_be_empty: bool = False
) -> tuple[Array | np.ndarray, Columns]:
    """A user's points as an array of at least two axes, and what its columns mean."""
    array = on_host(as_array(x, name, durations=True))
    if array.ndim == 0 or (array.size == 0 and not (may_be_empty and len(array) == 0)):
        raise ValueError(
            f"`{name}` must hold at least one point along its first axis, with at "
            f"least one coordinate, but has shape {array.shape}."
        )
    columns = columns_of(x, array.dtype)
    array = array.astype(np.int64) if columns.unit else array
    return array[:, None] if array.ndim == 1 else array, columns


def as_points(x: Array | np.ndarray, name: str) -> Points:
    """Split `read_points`'s array. Call it outside `jit`, which would downcast it first."""
    dtype = working_dtype(x.dtype)
    is_integer = not jnp.issubdtype(x.dtype, jnp.floating)
    is_local = is_concrete(x) and getattr(x, "is_fully_addressable", True)
    if x.dtype.itemsize < dtype.itemsize + (not is_integer):
        value = x.astype(dtype, copy=False)
        require_early(require_finite, value, name)
        return Points(value, None, is_integer)
    if not is_local:
        return _split_integers(x, dtype) if is_integer else Points(x.astype(dtype))
    x = np.asarray(x)
    if is_integer:
        return _split_host_integers(x, dtype)
    require_finite(x, name)
    value = narrowed(x, dtype, name)
    return Points(value, (x - value).astype(dtype))


def _split_host_integers(x: np.ndarray, dtype: np.dtype) -> Points:
    least, most = int(x.min(initial=0)), int(x.max(initial=0))
    if max(most, -least) <= 2 ** (np.finfo(dtype).nmant + 1):
        return Points(x.astype(dtype), None, True)
    # Two halves, each exact in float64.
    low = (x & 0x7FF).astype(np.float64)
    high, value = (x >> 11 << 11).astype(np.float64), x.astype(dtype)
    # The rounded values and all differences must fit the integer type too.
    limit = 2 ** (8 * dtype.itemsize - 1)
    fits = max(float(value.max()), -least, most - least) < limit
    return Points(value, (high - value + low).astype(dtype), fits)


def _split_integers(x: Any, dtype: np.dtype) -> Points:
    value = x.astype(dtype)
    high, low = (x >> 11 << 11).astype(dtype), (x & 0x7FF).astype(dtype)
    remainder = high - jax.lax.optimization_barrier(value) + low
    return Points(value, remainder, jnp.issubdtype(x.dtype, jnp.signedinteger))
