"""Factors that do not depend on the order in which pivots were taken.

Pivoting finds the rank, but its order changes abruptly with the matrix, and rotates the
factor each time. The models undo that, so their features are smooth in the kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.transforms import differentiate_as
from .cholesky import DenseCholesky, inverse_root_of, invert_lower
from .dense import identity_like, magnitude
from .lapack import cholesky, qr, solve_triangular
from .whitening import polishing


class InverseRoot(NamedTuple):
    """L⁻¹, where LLᵀ is a matrix on its live pivots, which come first in `order`."""

    order: Int[Array, " c"]
    live: Bool[Array, " c"]
    inverse: Float[Array, "c c"]
    rank: Int[Array, ""]


def in_given_order(matrix: Float[Array, "c c"], pivoted: DenseCholesky) -> InverseRoot:
    """Factor `matrix` again on the live pivots of its constant factor, in their own order.

    Where the pivots fade into round-off, that would lose accuracy, so their order stays.
    """
    live, size = pivoted.live, len(matrix)
    given = pivoted.order[jnp.argsort(jnp.where(live, pivoted.order, size))]
    block = jax.lax.stop_gradient(matrix)[given][:, given]
    block = jnp.where(jnp.outer(live, live), block, identity_like(block))
    inverse = invert_lower(cholesky(block), live)
    is_safe = (live.all() | (pivoted.rank == live.sum())) & jnp.isfinite(inverse).all()
    order = jnp.where(is_safe, given, pivoted.order)
    inverse = jnp.where(is_safe, inverse, pivoted.inverse)
    inverse = inverse_root_of(matrix[order][:, order], inverse)
    return InverseRoot(order, live, inverse, pivoted.rank)


def triangular_rotation(
    weights: Float[Array, "c c"], live: Bool[Array, " c"]
) -> Float[Array, "c c"]:
    """The orthogonal Q that makes `weights @ Q` lower triangular, with a positive diagonal.

    That product depends on `weights @ weights.T` alone. Rows of zeros are passed over. The
    `live` columns come first, and if they are fewer than the other rows, Q is the identity.
    """
    is_used, identity = jnp.any(weights != 0, axis=1), identity_like(weights)
    turns = live & (is_used.sum() == live.sum())
    columns = weights[jnp.argsort(~is_used)].T / magnitude(weights)
    columns = jnp.where(jnp.outer(turns, turns), columns, identity)
    rotation, upper = qr(jax.lax.stop_gradient(columns))
    signs = jnp.where(jnp.diagonal(upper) < 0, -1, 1).astype(upper.dtype)
    rotation, upper = rotation * signs[None, :], upper * signs[:, None]

    def formula() -> Array:
        nearly = differentiate_as(
            rotation, lambda: solve_triangular(upper.T, columns.T, lower=True).T
        )
        return nearly @ polishing(nearly.T @ nearly)[0]

    return differentiate_as(rotation, formula)
