"""Cholesky factorisation and forward substitution for a smooth kernel plus a little noise.

The first few columns of its factor are large and the others tiny. LAPACK adds their
products into one sum, which rounds each tiny term to the large ones' last digit: in float32
that can exceed the noise. Here the first columns are eliminated in narrow panels, and the
rest then round at their own size.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .lapack import cholesky, cholesky_tangent, solve_triangular

_FIRST_PANEL, _GROWTH = 8, 4
# Round-off grows with the rows, so a panel is split off only above this many per column.
_ROWS_PER_COLUMN = 16


@jax.custom_jvp
def graded_cholesky(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """As `cholesky`, with about a tenth of its round-off on such a matrix."""

    def factor(matrix: Array, width: int) -> Array:
        if len(matrix) <= _ROWS_PER_COLUMN * width:
            return cholesky(matrix)
        corner = cholesky(matrix[:width, :width])
        below = solve_triangular(corner, matrix[:width, width:], lower=True).T
        rest = factor(matrix[width:, width:] - below @ below.T, _GROWTH * width)
        return jnp.block([[corner, jnp.zeros_like(below.T)], [below, rest]])

    with jax.default_matmul_precision("highest"):
        return factor(matrix, _FIRST_PANEL)


@graded_cholesky.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower = graded_cholesky(*primals)
    return lower, cholesky_tangent(lower, *tangents)


@jax.custom_jvp
def graded_solve(
    lower: Float[Array, "c c"], rhs: Float[Array, "c k"]
) -> Float[Array, "c k"]:
    """`lower`⁻¹·`rhs`, in the same panels."""

    def solve(lower: Array, rhs: Array, width: int) -> Array:
        if len(lower) <= _ROWS_PER_COLUMN * width:
            return solve_triangular(lower, rhs, lower=True)
        first = solve_triangular(lower[:width, :width], rhs[:width], lower=True)
        rhs = rhs[width:] - lower[width:, :width] @ first
        return jnp.vstack([first, solve(lower[width:, width:], rhs, _GROWTH * width)])

    with jax.default_matmul_precision("highest"):
        return solve(lower, rhs, _FIRST_PANEL)


@graded_solve.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    solved = graded_solve(*primals)
    moved = jnp.matmul(jnp.tril(tangents[0]), solved, precision="highest")
    return solved, solve_triangular(primals[0], tangents[1] - moved, lower=True)
