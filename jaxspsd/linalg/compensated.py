"""A product and a running sum that keep their digits, without a wider dtype."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .dense import nonzero


def compensated_product(
    left: Float[Array, "m c"], right: Float[Array, "c k"]
) -> Float[Array, "m k"]:
    """`left @ right` with about six more bits, for three times the work."""
    exact, rest = product_in_parts(left, right)
    return exact + rest


def product_in_parts(
    left: Float[Array, "m c"],
    right: Float[Array, "c k"],
    small: Float[Array, "m c"] | None = None,
) -> tuple[Float[Array, "m k"], Float[Array, "m k"]]:
    """`(left + small) @ right`, as a part that has no round-off and a small rest.

    Each factor is split at a grid so coarse that the leading parts multiply and sum
    exactly (Ozaki et al., 2012). Only the small remainders are rounded.
    """
    bits = (jnp.finfo(left.dtype).nmant - len(right).bit_length() - 1) // 2

    def leading(part: Array) -> Array:
        return jnp.round(jax.lax.stop_gradient(part) * 2**bits) / 2**bits

    inner_units = _column_units(left)
    left, right = left / inner_units, right * inner_units.T
    outer_units = _column_units(right)
    right = right / outer_units
    trailing = left - leading(left)
    if small is not None:
        trailing += small / inner_units
    rest = leading(left) @ (right - leading(right)) + trailing @ right
    return leading(left) @ leading(right) * outer_units, rest * outer_units


def _column_units(matrix: Float[Array, "m c"]) -> Float[Array, "1 c"]:
    """Powers of two near each column's largest entry: scaling by them is exact."""
    largest = jnp.abs(jax.lax.stop_gradient(matrix)).max(axis=0, keepdims=True)
    return nonzero(jax.lax.reduce_precision(largest, jnp.finfo(matrix.dtype).nexp, 0))


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """`a + b`, rounded, and what the rounding took off (Knuth)."""
    # The barrier keeps a compiler from simplifying the differences below to zero.
    rounded = jax.lax.optimization_barrier(a + b)
    taken = rounded - a
    return rounded, (a - (rounded - taken)) + (b - taken)


def compensated_sum(total: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """`total + error + term`, rounded, and what the rounding took off."""
    return two_sum(total, term + error)
