"""Solves and log-determinants of an approximation plus noise, by Woodbury's formula.

The system is B·M·Bᵀ + D, for a basis B, a core M, and D = residual + noise. The residual
factorises D itself, and `capacitance.py` the r × r matrix that is left.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.row_axes import PER_ROW
from ..core.transforms import constant, differentiate_as, solved_implicitly
from ..inputs.checks import require
from ..inputs.labels import Schema
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.dense import Identity, epsilon, magnitude, safe_sqrt
from ..matrices.expansion import AbstractExpansion
from ..tiles.random import gaussian
from ..tiles.tiling import Tiling
from .capacitance import AbstractCapacitance, capacitance
from .decomposition import Decomposition, Provenance
from .low_rank import AbstractLowRank
from .posteriors.blocks import BlockPosterior
from .posteriors.low_rank import LowRankPosterior
from .posteriors.weights import RunningSums, Weights
from .residuals.base import AbstractResidualSolver
from .residuals.block import BlockResidual, BlockSolver
from .residuals.diagonal import DiagonalResidual
from .resolution import Resolution
from .system import AbstractPosterior, AbstractSystem

_REFINEMENTS = 2
# Columns that are solved for at once, where there is one for each of the basis's.
_STRIP = 64
# The last refinement may move the fit by this share of the right-hand side.
_SETTLED = 1e-2
_TOO_SMALL = (
    "`noise` is too small to make the matrix definite in {dtype}: `noise` + shift is "
    "as low as {{}}. Raise `noise`, centre and scale the columns of `x`, or enable "
    "float64."
)


class AbstractWoodbury(AbstractSystem):
    """The factorisation of a low-rank part plus a definite matrix D."""

    low_rank: eqx.AbstractVar[AbstractLowRank]
    solver: eqx.AbstractVar[AbstractResidualSolver]
    gram: eqx.AbstractVar[Float[Array, "r r"]]
    """BᵀD⁻¹B."""
    capacitance: eqx.AbstractVar[AbstractCapacitance]

    @property
    def tiling(self) -> Tiling:
        return self.low_rank.tiling

    def solve(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        x, settled = self._differentiable(y)
        self.require_solved(y, x, settled)
        return x

    def _differentiable(self, y: Float[Array, "padded k"]) -> tuple[Array, Array]:
        """The solution, and whether it settled."""
        x, _, settled = self.refined(y)
        return x, settled

    def require_solved(self, y: Array, x: Array, settled: Array) -> None:
        self.require_enough_noise(settled)

    def least_pivot(self) -> Float[Array, ""]:
        return self.solver.least_pivot()

    def require_enough_noise(self, passed: Array) -> None:
        message = _TOO_SMALL.format(dtype=self.gram.dtype)
        require(passed, message, self.solver.least_pivot())

    def logdet(self) -> Float[Array, ""]:
        return self.capacitance.logdet() + self.solver.logdet()

    def refined(self, y: Float[Array, "padded k"]) -> tuple[Array, Array, Array]:
        """The solution x, then Bᵀx, then whether they settled.

        Woodbury's formula subtracts nearly equal numbers. Refining the small equation
        z = Bᵀx, rather than the large one, mends that at any level of noise.
        """
        low_rank = self.low_rank

        def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, z, _ = state
            step = self.capacitance.solve(low_rank.project(x) - z)
            fit = low_rank.expand(low_rank.core_times(step))
            return x - self.solver.solve(fit), z + step, jnp.abs(fit).max()

        z = jnp.zeros((low_rank.width, y.shape[1]), y.dtype)
        start = (self.solver.solve(y), z, jnp.zeros((), y.dtype))
        x, z, moved = jax.lax.fori_loop(0, 1 + _REFINEMENTS, refine, start)
        return x, z, moved <= _SETTLED * magnitude(y)

    def precondition(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.refined(y)[0]

    def weights_given(
        self, y: Float[Array, "padded k"], may_grow: bool
    ) -> tuple[Weights, Float[Array, "padded k"]]:
        """The posterior of the features' weights; and the solution x, checked."""
        # The weights are Bᵀx in other coordinates, but forming that from x would cancel.
        x, z, settled = constant(self).refined(constant(y))
        self.require_solved(y, x, settled)

        def formula() -> tuple[Array, Array]:
            small = self.low_rank.project(self.solver.solve(y))
            return self._differentiable(y)[0], self.capacitance.solve(small)

        x, z = differentiate_as((x, z), formula)
        root = self.low_rank.root()
        sums = None
        if may_grow:
            errors = jnp.zeros_like(self.gram), jnp.zeros_like(z)
            sums = RunningSums(self.gram, self.capacitance.logdet(), *errors)
        covariance = self.capacitance.posterior_covariance(self.gram, root)
        return Weights(root.T @ z, covariance, sums), x

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        """The diagonal of the system's inverse, checked to have survived cancellation."""
        halves = self.capacitance.halves(self.low_rank.core())
        rank, sides, _ = halves.shape

        def lost(columns: Float[Array, "strip sides r"]) -> Array:
            solved = self.solver.solve(
                self.low_rank.expand(columns.reshape(-1, rank).T)
            )
            solved = solved.reshape(len(solved), -1, sides)
            return jnp.sum(solved[..., 0] * solved[..., -1], axis=1)

        strips, whole = Tiling(rank, _STRIP), self.solver.inverse_diagonal()
        diagonal = whole - strips.sum(lost, strips.pad(halves.T))
        is_clear = diagonal > RANK_FLOOR * epsilon(whole) * whole
        self.require_enough_noise(jnp.all(is_clear | ~self.tiling.is_real()))
        return diagonal


class Woodbury(AbstractWoodbury):
    """The factorisation of an approximation plus noise."""

    decomposition: Decomposition
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    solver: AbstractResidualSolver
    gram: Float[Array, "r r"]
    capacitance: AbstractCapacitance
    resolution: Resolution
    basis_map: AbstractExpansion
    model: Provenance = eqx.field(static=True)

    def __init__(
        self,
        decomposition: Decomposition,
        noise: Float[Array, "..."],
        resolution: Resolution,
        basis_map: AbstractExpansion,
        model: Provenance,
    ):
        self.decomposition = decomposition
        self.noise = noise
        self.resolution = resolution
        self.basis_map, self.model = basis_map, model
        self.solver = decomposition.residual.factorise(noise)
        least = self.solver.least_pivot()
        # A scalar is not spread over the rows. Were it a constant of the user's `jit`,
        # XLA would reduce them while it compiles, at a second for each million.
        has_noise = (
            jnp.all((noise > 0) | ~self.tiling.is_real()) if noise.ndim else noise > 0
        )
        # If every row has noise, only round-off in the residual can have undone it.
        require(
            (least > 0) | ~has_noise,
            f"`noise` is too small for the round-off in {noise.dtype}: a block of the "
            "residual is not definite with it. Raise `noise`, or enable float64.",
        )
        require(
            least > 0,
            "`noise` + shift must be positive in every row, but its least value is {}, "
            "so the matrix may be singular. Pass a positive `noise`, or a larger one.",
            least,
        )
        self.gram = self.solver.gram(decomposition.low_rank)
        self.capacitance = capacitance(self.gram, decomposition.low_rank.core())
        self.require_enough_noise(self.capacitance.is_definite(self.gram))

    @property
    def low_rank(self) -> AbstractLowRank:
        return self.decomposition.low_rank

    @property
    def schema(self) -> Schema:
        return self.basis_map.source.schema

    def condition(
        self, y: Float[Array, "padded k"]
    ) -> tuple[AbstractPosterior, Float[Array, "padded k"]]:
        weights, solved = self.weights_given(y, self.model.is_rowwise)
        features = features_of(self.basis_map, self.low_rank)
        residual = self.decomposition.residual
        solver = self.solver
        name = self.model.name
        if isinstance(residual, BlockResidual) and isinstance(solver, BlockSolver):
            # A row that the blocks dropped as round-off must not correct a new point.
            is_kept = jnp.diagonal(residual.blocks, axis1=1, axis2=2) != 0
            whiteners = jnp.where(is_kept[:, None, :], solver.whiteners, 0)
            rows = residual.groups, whiteners, self.low_rank.basis, y
            rest = residual.share, name, self.noise
            return BlockPosterior(features, weights, *rows, *rest), solved
        is_diagonal = isinstance(residual, DiagonalResidual)
        return LowRankPosterior(features, weights, is_diagonal, name), solved

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.decomposition.times(rows) + self.noise.reshape(-1, 1) * rows

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        key, noise_key = jax.random.split(key)
        white = gaussian(self.tiling, count, self.gram.dtype, noise_key)
        draws = self.low_rank.sample_with(
            self.decomposition.residual.sample, count, key
        )
        return draws + safe_sqrt(self.noise).reshape(-1, 1) * white

    def _differentiable(self, y: Float[Array, "padded k"]) -> tuple[Array, Array]:
        fixed = constant(self)

        def run(y: Array) -> tuple[Array, list[Array]]:
            x, _, settled = fixed.refined(y)
            return x, [settled]

        x, (settled,) = solved_implicitly(self.times, y, run, 1)
        return x, settled > 0

    def require_solved(self, y: Array, x: Array, settled: Array) -> None:
        super().require_solved(y, x, settled)
        variances = self.tiling.masked(
            self.decomposition.residual.diagonal() + self.noise
        )
        self.resolution.require_fit(y, x, variances)


def features_of(
    basis_map: AbstractExpansion, low_rank: AbstractLowRank
) -> AbstractExpansion:
    """The features, which are the basis times the core's root, at new points."""
    root = low_rank.root()
    return basis_map if isinstance(root, Identity) else basis_map.times(root)
