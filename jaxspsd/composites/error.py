"""How far an approximation is from its matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation, operator_of
from ..approximations.low_rank import Factor, Operator
from ..core.entry import entry
from ..linalg.dense import magnitude, nonzero, safe_sqrt
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.stored import MatrixLike, as_matrix


def matching(
    K: MatrixLike, A: Approximation, name: str = "A"
) -> tuple[Matrix, Operator]:
    """`K` and the matrix inside `A`, checked to be of one size."""
    K, operator = as_matrix(K), operator_of(A, name)
    if A.shape != K.shape:
        raise ValueError(f"`{name}` has shape {A.shape}, but `K` has shape {K.shape}.")
    return K, operator


@entry
def relative_error(K: MatrixLike, A: Approximation) -> Float[Array, ""]:
    """‖K − K̃‖ / ‖K‖ in Frobenius norm, in one pass over `K`: O(n²·rank) time."""
    K, operator = matching(K, A)
    part, unit = operator.low_rank, magnitude(K.padded_diagonal())
    assert isinstance(part, Factor)

    def like_K(rows: Array) -> Array:
        return K.tiling.adopt(rows, part.tiling).astype(K.dtype)

    right, core = like_K(part.basis), part.core()
    left = right if core is None else right @ core.astype(K.dtype)
    shift = like_K(jnp.broadcast_to(operator.shift, part.tiling.padded))

    def pair(a: tuple, b: tuple) -> Array:
        (sites, left, _, shift), (others, _, right, _) = a, b
        exact = K.block(sites, others)
        diagonal = jnp.where(sites.coincide(others), shift[:, None], 0)
        residual = exact - left @ right.T - diagonal
        squares = [jnp.sum(jnp.square(m / unit), axis=1) for m in (residual, exact)]
        return jnp.stack(squares, axis=1)

    rows = (K.sites, left, right, shift)
    squares = K.tiling.half_sum(pair, lambda _, squares: squares.sum(axis=0), rows)
    return ratio_of_norms(*with_finite_entries(squares))


def ratio_of_norms(residual: Array, total: Array) -> Float[Array, ""]:
    """From their squares. A zero matrix, matched exactly, has no error."""
    return safe_sqrt(residual / jnp.where(residual == 0, nonzero(total), total))
