"""L⁻¹ for a definite matrix LLᵀ, in a form that is safe to run in large batches.

JAX on a CPU spreads a batch of LAPACK calls over its threads, and blocks one of them to
wait. Two such batches at once can block them all, for ever. A derivative, or a program on
several CPU devices, would run two at once. So there the members of a batch take turns, and
the derivative uses products alone.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from ..core.devices import default_device
from ..core.programs import may_be_differentiated
from .cholesky import inverse_root_of
from .dense import symmetrised


def _last_rows(matrix: Float[Array, "k k"], count: int) -> Float[Array, "count k"]:
    # Transposing the symmetric matrix puts it in LAPACK's order, with no copy.
    lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    rows = jnp.eye(count, len(matrix), len(matrix) - count, dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True)


def whitener_of(matrix: Float[Array, "k k"], last: int) -> Float[Array, "last k"]:
    """The `last` rows of L⁻¹, or NaN if `matrix` is not definite."""
    is_cpu = default_device().platform == "cpu"
    is_alone = not is_cpu or jax.device_count("cpu") == 1
    in_turn = sequential_vmap if is_cpu else lambda function: function
    if not may_be_differentiated():
        rows = functools.partial(_last_rows, count=last)
        return rows(matrix) if is_alone else in_turn(lambda one: rows(one))(matrix)
    invert = in_turn(lambda one: _last_rows(one, len(one)))
    return _last_of(last, matrix, invert(jax.lax.stop_gradient(matrix)))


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
