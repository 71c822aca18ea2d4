"""Checking the arguments that samplers share."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..inputs.arguments import Numeric, as_key, as_scalar
from ..inputs.checks import require
from ..matrices.base import AbstractMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..tiles.rows import as_row_count


def sampling_arguments(
    K: MatrixLike, count: int, key: PRNGKeyArray
) -> tuple[AbstractMatrix, int, PRNGKeyArray]:
    """Checked, and with `K` a constant: indices have no derivative."""
    K = as_matrix(K).frozen()
    return K, as_row_count(count, "count", K.tiling), as_key(key)


def as_tolerance(tolerance: Numeric, K: AbstractMatrix) -> Float[Array, ""]:
    """The share of K's trace that a sampler may leave."""
    share = jax.lax.stop_gradient(as_scalar(tolerance, "tolerance", K.dtype))
    require(
        (share >= 0) & (share < 1), "`tolerance` must be in [0, 1), but got {}.", share
    )
    return share
