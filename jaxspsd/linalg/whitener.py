"""L⁻¹ for a definite matrix LLᵀ, and solves with it. Derivatives use products alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import deferring
from .cholesky import inverse_root_of
from .dense import symmetrised
from .lapack import in_turn


def _last_rows(matrix: Float[Array, "k k"], count: int) -> Float[Array, "count k"]:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    rows = jnp.eye(count, len(matrix), len(matrix) - count, dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True)


def _factorised(matrix: Float[Array, "k k"], last: int) -> Float[Array, "last k"]:
    # Transposing the symmetric matrix puts it in LAPACK's order. Do so before the loop
    # over a batch: otherwise XLA's code for the entries is over ten times slower on a CPU.
    return in_turn(lambda one: _last_rows(one, last))(jax.lax.stop_gradient(matrix).T)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def whitener_of(matrix: Float[Array, "k k"], last: int) -> Float[Array, "last k"]:
    """The `last` rows of L⁻¹, or NaN if `matrix` is not definite."""
    return _factorised(matrix, last)


@whitener_of.defjvp
def _(last: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative of the last rows depends on all the others.
    (matrix,), offset = primals, len(primals[0]) - last
    inverse = inverse_root_of(matrix, _factorised(matrix, len(matrix)))
    rows = inverse[offset:]
    row, column = jnp.indices(rows.shape, sparse=True)
    halved = (jnp.sign(row + offset - column) + 1).astype(rows.dtype) / 2
    with jax.default_matmul_precision("highest"):
        change = halved * (rows @ symmetrised(tangents[0]) @ inverse.T)
        return rows, -change @ inverse


Solved = tuple[Float[Array, " k"], Float[Array, " k"]]
"""L⁻¹v, and (LLᵀ)⁻¹v."""


def solved_by(whitener: Float[Array, "k k"], vector: Float[Array, " k"]) -> Solved:
    whitened = whitener @ vector
    return whitened, whitened @ whitener


def solved_once(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Solved:
    """For a matrix that serves one vector, which does not repay the forming of L⁻¹."""

    def substituted(given: tuple[Array, Array]) -> Solved:
        lower = jax.lax.linalg.cholesky(given[0], symmetrize_input=False)
        solve = functools.partial(
            jax.lax.linalg.triangular_solve, lower, left_side=True, lower=True
        )
        whitened = solve(given[1])
        return whitened, solve(whitened, transpose_a=True)

    return deferring(
        lambda matrix, vector: solved_by(whitener_of(matrix, len(matrix)), vector),
        lambda matrix, vector: in_turn(substituted)((matrix.T, vector)),
        matrix,
        vector,
    )
