"""The weighted sum of a batch of approximations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.approximation import Approximation
from ...approximations.low_rank import AbstractFactor, DeflatedFactor, Factor
from ...linalg.cholesky import pivoted_factor
from ...linalg.dense import block_diagonal, inner, safe_sqrt
from ...matrices.base import AbstractMatrix
from ...matrices.expansion import RowExpansion, SiteExpansion


def _side_by_side(stack: Float[Array, "p n r"]) -> Float[Array, "n p*r"]:
    return jnp.moveaxis(stack, 0, 1).reshape(stack.shape[1], -1)


def _end_to_end(stack: Array) -> Array:
    return jax.lax.collapse(stack, 0, 2)


def weighted_sum(
    K: AbstractMatrix, members: Approximation, weights: Float[Array, " p"]
) -> Approximation:
    """Σ weights[i]·members[i], for non-negative weights and members from a `vmap`."""
    part, expansion = members._decomposition.low_rank, members._basis_map
    if not isinstance(part, AbstractFactor):
        raise TypeError("`model` must store its basis whole, which `meka` does not.")
    roots, coefficients = safe_sqrt(weights)[:, None, None], expansion.weights
    if isinstance(part, DeflatedFactor):
        low_rank = DeflatedFactor(
            K.tiling,
            _side_by_side(part.basis),
            block_diagonal(roots * part.core_root),
            _end_to_end(part.polish),
            _end_to_end(weights[:, None] * part.deflations),
        )
    else:
        low_rank = Factor(K.tiling, _side_by_side(roots * part.basis))
        coefficients = roots * coefficients
    if expansion.sums_over_rows:
        basis_map = RowExpansion.of(K, _side_by_side(coefficients))
    else:
        anchors = jax.tree.map(_end_to_end, expansion.anchors)
        basis_map = SiteExpansion(K.source(), anchors, block_diagonal(coefficients))

    # One whole product, since XLA would copy the basis to loop over its tiles.
    gram, root = inner(low_rank.basis, low_rank.basis), low_rank.root()
    rank = pivoted_factor(jax.lax.stop_gradient(root.T @ gram @ root)).rank
    residual = members._decomposition.residual.weighted_sum(weights)
    indices = None if members.indices is None else members.indices.reshape(-1)
    return Approximation(K, low_rank, residual, basis_map, indices, rank, "ensemble")
