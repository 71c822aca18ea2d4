"""A residual δI: that of spectral shifting, and with δ = 0, of the low-rank models."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...matrices.base import AbstractMatrix
from ...tiles.tiling import Tiling
from .diagonal import AbstractDiagonalResidual


class ScalarResidual(AbstractDiagonalResidual):
    """`variance` times the identity. It leaves the low-rank part's eigenvectors alone."""

    tiling: Tiling
    variance: Float[Array, ""]

    @staticmethod
    def zero(K: AbstractMatrix) -> "ScalarResidual":
        return ScalarResidual(K.tiling, jnp.zeros((), K.dtype))

    def diagonal(self) -> Float[Array, " padded"]:
        return jnp.where(self.tiling.is_real(), self.variance, 0)
