"""Solves and log-determinants of B·M·Bᵀ + D, through the r × r matrix I + GM.

G = BᵀD⁻¹B, and D is the shift plus the noise.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Float

from ..core.checks import require
from ..core.transforms import constant, differentiate_as
from ..linalg.cholesky import PIVOT_FLOOR
from ..linalg.dense import epsilon, magnitude, nonzero
from ..matrices.tiling import Tiling
from .operator import Operator
from .resolution import Resolution

_REFINEMENTS = 2
# The last refinement may move the fit by this share of the right-hand side.
_SETTLED = 1e-2
_TOO_SMALL = (
    "`noise` is too small to make the matrix definite in {dtype}: `noise` + shift is "
    "as low as {{}}. Raise `noise`, centre and scale the columns of `x`, or enable "
    "float64."
)


class Woodbury(eqx.Module):
    """The factorisation of an approximation plus noise."""

    operator: Operator
    weights: Float[Array, " padded"]
    """D⁻¹."""
    gram: Float[Array, "r r"]
    core: Float[Array, "r r"] | None
    factors: Float[Array, "r r"]
    """Of I + GM: Cholesky if M is the identity, else LU."""
    pivots: Array | None
    resolution: Resolution

    def __init__(
        self, operator: Operator, noise: Float[Array, "..."], resolution: Resolution
    ):
        self.resolution = resolution
        low_rank, real = operator.low_rank, operator.tiling.is_real()
        self.operator = Operator(low_rank, operator.shift + noise)
        diagonal = jnp.where(real, self.operator.shift, jnp.inf)
        require(
            diagonal.min() > 0,
            "`noise` + shift must be positive in every row, but its least value is {}, "
            "so the matrix may be singular. Pass a positive `noise`.",
            diagonal.min(),
        )
        self.weights = jnp.where(real, 1 / jnp.where(real, diagonal, 1), 0)
        self.gram, self.core = low_rank.gram(self.weights), low_rank.core()
        identity = jnp.eye(low_rank.width, dtype=self.gram.dtype)
        if self.core is None:
            self.factors, self.pivots = jnp.linalg.cholesky(identity + self.gram), None
            floor = PIVOT_FLOOR * epsilon(identity) * (1 + jnp.diagonal(self.gram))
            self._require(jnp.all(jnp.diagonal(self.factors) ** 2 > floor))
        else:
            self.factors, self.pivots = lu_factor(identity + self.gram @ self.core)
            swaps = jnp.sum(self.pivots != jnp.arange(low_rank.width))
            pivots = jnp.diagonal(self.factors)
            is_positive = (swaps + jnp.sum(pivots < 0)) % 2 == 0
            self._require(is_positive & jnp.all(jnp.isfinite(pivots) & (pivots != 0)))

    @property
    def tiling(self) -> Tiling:
        return self.operator.tiling

    def _require(self, definite: Array) -> None:
        message = _TOO_SMALL.format(dtype=self.weights.dtype)
        require(definite, message, 1 / self.weights.max())

    def _small_solve(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        if self.pivots is None:
            return cho_solve((self.factors, True), small)
        return lu_solve((self.factors, self.pivots), small)

    def logdet(self) -> Float[Array, ""]:
        small = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.factors))))
        power = 2 if self.pivots is None else 1
        return power * small - jnp.sum(jnp.log(nonzero(self.weights)))

    def refined(self, y: Float[Array, "padded k"]) -> tuple[Array, Array, Array]:
        """The solution x, then Bᵀx, then whether they settled.

        Woodbury's formula subtracts nearly equal numbers. Refining the small equation
        z = Bᵀx, rather than the large one, mends that at any level of noise.
        """
        low_rank, weights = self.operator.low_rank, self.weights[:, None]

        def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, z, _ = state
            step = self._small_solve(low_rank.project(x) - z)
            fit = low_rank.expand(low_rank.core_times(step))
            return x - weights * fit, z + step, jnp.abs(fit).max()

        z = jnp.zeros((low_rank.width, y.shape[1]), y.dtype)
        start = (weights * y, z, jnp.zeros((), y.dtype))
        x, z, moved = jax.lax.fori_loop(0, 1 + _REFINEMENTS, refine, start)
        return x, z, moved <= _SETTLED * magnitude(y)

    def apply(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """The solution, unchecked, to precondition with."""
        return self.refined(y)[0]

    def solve(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """The solution, differentiated implicitly."""
        fixed = constant(self)

        def run(_: object, y: Array) -> tuple[Array, Array]:
            x, _, settled = fixed.refined(y)
            return x, settled

        x, settled = jax.lax.custom_linear_solve(
            self.operator.times, y, run, symmetric=True, has_aux=True
        )
        self._require(settled)
        variances = jnp.where(self.tiling.is_real(), self.operator.shift, 0)
        self.resolution.require_fit(y, x, variances)
        return x

    def projected_solve(self, y: Float[Array, "padded k"]) -> Float[Array, "r k"]:
        """Bᵀ times the solution, without the cancellation of forming it so."""
        z = constant(self).refined(constant(y))[1]
        projected = self.operator.low_rank.project(self.weights[:, None] * y)
        return differentiate_as(z, self._small_solve(projected))

    def posterior_covariance(self) -> Float[Array, "r r"]:
        """I − Φᵀ(K̃ + noise)⁻¹Φ, for the features Φ."""
        root = self.operator.low_rank.root()
        identity = jnp.eye(len(self.gram), dtype=self.gram.dtype)
        if root is None:
            inverse = solve_triangular(self.factors, identity, lower=True)
            return inverse.T @ inverse
        return identity - root.T @ self._small_solve(self.gram @ root)
