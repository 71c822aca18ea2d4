"""The weighted sum of a batch of approximations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.cholesky import pivoted_factor
from ..linalg.dense import block_diagonal, inner, safe_sqrt
from ..matrices.base import Matrix
from ..matrices.expansion import Expansion
from .approximation import Approximation
from .low_rank import Deflated, Factor


def _side_by_side(stack: Float[Array, "p n r"]) -> Float[Array, "n p*r"]:
    return jnp.moveaxis(stack, 0, 1).reshape(stack.shape[1], -1)


def _end_to_end(stack: Array) -> Array:
    return stack.reshape(-1, *stack.shape[2:])


def weighted_sum(
    K: Matrix, members: Approximation, weights: Float[Array, " p"]
) -> Approximation:
    """Σ weights[i]·members[i], for non-negative weights and members from a `vmap`."""
    part, expansion = members._operator.low_rank, members._basis_map
    if not isinstance(part, Factor):
        raise TypeError("`model` must store its basis whole, which `meka` does not.")
    roots, coefficients = safe_sqrt(weights)[:, None, None], expansion.weights
    if isinstance(part, Deflated):
        low_rank = Deflated(
            K.tiling,
            _side_by_side(part.basis),
            block_diagonal(roots * part.core_root),
            _end_to_end(part.polish),
            _end_to_end(weights[:, None] * part.deflations),
        )
    else:
        low_rank = Factor(K.tiling, _side_by_side(roots * part.basis))
        coefficients = roots * coefficients
    if expansion.on_all_rows:
        basis_map = Expansion.over_rows(K, _side_by_side(coefficients))
    else:
        anchors = jax.tree.map(_end_to_end, expansion.anchors)
        basis_map = Expansion.over(K, anchors, block_diagonal(coefficients))

    # A pass over tiles would be given a second copy of the basis.
    gram, root = inner(low_rank.basis, low_rank.basis), low_rank.root()
    gram = gram if root is None else root.T @ gram @ root
    rank = pivoted_factor(jax.lax.stop_gradient(gram)).rank
    shift = jnp.tensordot(weights, members._operator.shift, 1)
    indices = None if members.indices is None else members.indices.reshape(-1)
    return Approximation(K, low_rank, shift, basis_map, indices, rank)
