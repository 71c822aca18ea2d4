"""Least squares on a trend's basis H, ordinary and generalised."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.system import AbstractSystem
from ...core.transforms import constant
from ...linalg.dense import identity_like, inner, magnitude, symmetrised
from ...linalg.lapack import cholesky, cholesky_solve, solve_triangular
from ...matrices.kernel_matrix import KernelMatrix
from ...tiles.tiling import Tiling
from .basis import Basis, Trend


def least_squares(products: Float[Array, "p w"]) -> Float[Array, "p k"]:
    """The weights of H, given HᵀS⁻¹[y, H] for some covariance S."""
    products, split = products / magnitude(products), products.shape[1] - len(products)
    lower = cholesky(symmetrised(products[:, split:]))
    return cholesky_solve(lower, products[:, :split])


def weights_root(products: Float[Array, "p w"]) -> Float[Array, "p p"]:
    """R, for which the covariance of `least_squares(products)` is RRᵀ."""
    lower = cholesky(symmetrised(products[:, products.shape[1] - len(products) :]))
    return solve_triangular(lower, identity_like(lower), lower=True).T


class Detrended(NamedTuple):
    """Targets as `level` + H·`weights` + `residuals`."""

    basis: Basis
    columns: Float[Array, "padded p"]
    """H."""
    level: Float[Array, " k"]
    weights: Float[Array, "p k"]
    residuals: Float[Array, "padded k"]

    @staticmethod
    def of(trend: Trend, K: KernelMatrix, y: Array, tiling: Tiling) -> "Detrended":
        """By ordinary least squares. Its row arrays, like `y`, are `tiling`'s."""
        basis, level = Basis.of(trend, K), constant(tiling.mean(y))
        columns = tiling.adopt(basis.on_rows(K), K.tiling)
        none = jnp.zeros((columns.shape[1], y.shape[1]), y.dtype)
        start = Detrended(basis, columns, level, none, tiling.masked(y - level[None]))
        fitted = start.refitted(columns)
        # Solves judge their accuracy on all columns at once, so H takes the targets' size.
        unit = magnitude(fitted.residuals)
        return fitted._replace(
            basis=basis.times(unit),
            columns=unit * columns,
            weights=fitted.weights / unit,
        )

    @property
    def stacked(self) -> Float[Array, "padded w"]:
        return jnp.hstack([self.residuals, self.columns])

    def moved(self, step: Float[Array, "p k"]) -> "Detrended":
        residuals = self.residuals - self.columns @ step
        return self._replace(weights=self.weights + step, residuals=residuals)

    def refitted(self, solved: Float[Array, "padded p"]) -> "Detrended":
        """With the least-squares weights under S, given S⁻¹H. They are constants."""
        return self.moved(constant(least_squares(inner(solved, self.stacked))))

    def under(self, system: AbstractSystem) -> "Detrended":
        return self.refitted(constant(system).precondition(constant(self.columns)))
