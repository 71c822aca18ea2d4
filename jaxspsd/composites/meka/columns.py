"""Choosing columns that span a small matrix, by pivoted Gram–Schmidt, for `refit.py`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...linalg.cholesky import PIVOT_FLOOR
from ...linalg.dense import epsilon, magnitude


def spanning_columns(
    matrix: Float[Array, "s p"], slots: int, most: Int[Array, ""]
) -> Int[Array, " slots"]:
    """Up to `most` columns, each the farthest from the span of those before it.

    It stops at round-off, and the slots that are left hold −1. Pivoted Cholesky of the
    Gram matrix would choose the same columns, but could not see below √eps.
    """
    rest = jax.lax.stop_gradient(matrix).T / magnitude(matrix)
    squares = jnp.sum(rest * rest, axis=1)
    floor = (PIVOT_FLOOR * epsilon(rest)) ** 2 * squares.max()

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, _, _, squares = state
        return (step < most) & (squares.max() > floor)

    def take(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, chosen, rest, squares = state
        j = jnp.argmax(squares).astype(jnp.int32)
        direction = rest[j] * jax.lax.rsqrt(squares[j])
        rest = rest - jnp.outer(rest @ direction, direction)
        # Summed afresh: subtracting the squared projections would lose half the digits.
        return step + 1, chosen.at[step].set(j), rest, jnp.sum(rest * rest, axis=1)

    start = (jnp.int32(0), jnp.full(slots, -1, jnp.int32), rest, squares)
    return jax.lax.while_loop(unfinished, take, start)[1]
