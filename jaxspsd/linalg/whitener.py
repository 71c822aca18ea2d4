"""L⁻¹ for a definite matrix LLᵀ, with a derivative that uses products alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.programs import may_be_differentiated
from .cholesky import inverse_root_of
from .dense import symmetrised
from .lapack import in_turn


def _last_rows(matrix: Float[Array, "k k"], count: int) -> Float[Array, "count k"]:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    rows = jnp.eye(count, len(matrix), len(matrix) - count, dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True)


def whitener_of(matrix: Float[Array, "k k"], last: int) -> Float[Array, "last k"]:
    """The `last` rows of L⁻¹, or NaN if `matrix` is not definite."""
    # Transposing the symmetric matrix puts it in LAPACK's order. Do so before the loop
    # over a batch: otherwise XLA's code for the entries is over ten times slower on a CPU.
    transposed = jax.lax.stop_gradient(matrix).T
    if not may_be_differentiated():
        return in_turn(lambda one: _last_rows(one, last))(transposed)
    invert = in_turn(lambda one: _last_rows(one, len(one)))
    return _last_of(last, matrix, invert(transposed))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _last_of(count: int, matrix: Array, inverse: Array) -> Array:
    """The last rows of `inverse_root_of`, with a derivative that skips the others."""
    return inverse[-count:]


@_last_of.defjvp
def _(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = inverse_root_of(*primals)
    rows, offset = inverse[-count:], len(inverse) - count
    row, column = jnp.indices(rows.shape, sparse=True)
    halved = (jnp.sign(row + offset - column) + 1).astype(rows.dtype) / 2
    with jax.default_matmul_precision("highest"):
        change = halved * (rows @ symmetrised(tangents[0]) @ inverse.T)
        return rows, -change @ inverse
