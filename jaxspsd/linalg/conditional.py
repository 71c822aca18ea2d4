"""The Gaussian density of some values given the earlier ones, and its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .lapack import in_turn


class Conditional(NamedTuple):
    """For a covariance LLᵀ, and the last values of each output.

    Averaged over the outputs, their log density has the gradient `whitener.T @ partner` in
    the covariance. Its rank is their number, so it costs far less than differentiating L.
    """

    whitener: Float[Array, "last m"]
    """The last rows of L⁻¹."""
    white: Float[Array, "last k"]
    partner: Float[Array, "last m"]


def conditional(
    covariance: Float[Array, "m m"], values: Float[Array, "m k"], last: int
) -> Conditional:
    """NaN if `covariance` is not definite. It has no derivative."""
    size, outputs = values.shape

    def solved(given: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = given
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        solve = jax.lax.linalg.triangular_solve
        white = solve(lower, rows, lower=True, transpose_a=True)
        shares = jnp.where(jnp.arange(size) < size - last, 1, 0.5).astype(lower.dtype)
        units = jnp.eye(last, size, size - last, dtype=lower.dtype)
        return white, solve(
            lower, jnp.vstack([units, shares[None] * white]), lower=True
        )

    # As in `whitener_of`, the transposes put the arrays in LAPACK's order.
    white, rows = in_turn(solved)((covariance.T, values.T))
    whitener, white = rows[:last], white.T[size - last :]
    return Conditional(whitener, white, white @ rows[last:] / outputs - whitener / 2)
