"""Telling a clearly indefinite matrix from a PSD one with round-off."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import require
from ..linalg.dense import magnitude
from .base import Matrix
from .evidence import REMEDY, psd_tolerance


def require_psd(negativity: Array, scale: Array, evidence: str) -> None:
    """Require that `negativity`, zero for a PSD matrix, is small beside `scale`."""
    require(
        negativity <= psd_tolerance(scale),
        f"`K` must be positive semi-definite, but it is indefinite: {evidence}, on a "
        f"scale of {{}}. {REMEDY}",
        -negativity,
        scale,
    )


def checked_diagonal(K: Matrix) -> Float[Array, " padded"]:
    diagonal = K.padded_diagonal()
    require_psd(-diagonal.min(), magnitude(diagonal), "its diagonal holds {}")
    K.check_stored_entries()
    return diagonal


def require_psd_residual(
    K: Matrix,
    residual: Float[Array, " padded"],
    factor: Float[Array, "padded c"],
    inverse: Float[Array, "c c"],
    scale: Array,
) -> None:
    """Check the residual diagonal of a Cholesky factor, given L⁻¹ of its pivot block.

    A residual is vᵀKv, for a v that is long where a row is far from the pivots. Dividing
    by ‖v‖² gives a Rayleigh quotient, in which round-off is not amplified.
    """
    least, row = K.tiling.top_k(-residual, 1)
    coefficients = K.tiling.take(factor, row)[0] @ inverse
    quotient = least[0] / (1 + jnp.sum(coefficients * coefficients))
    require_psd(quotient, scale, "it has an eigenvalue of {} or less")
