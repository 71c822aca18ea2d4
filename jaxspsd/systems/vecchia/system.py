"""Vecchia's system: choose the columns, find the neighbours, and factorise."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...approximations.capacitance import AbstractCapacitance, capacitance
from ...approximations.low_rank import Factor
from ...approximations.system import AbstractPosterior
from ...approximations.woodbury import AbstractWoodbury
from ...core.row_axes import PER_ROW
from ...inputs.checks import AbstractGuarded
from ...inputs.labels import Schema
from ...linalg.dense import Identity
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion
from ...matrices.groups import Groups
from ...samplers.cholesky.samplers import screened_cholesky
from ...tiles.memory import require_memory
from ...tiles.random import gaussian
from ..observations import Observations
from .factor import factor_on
from .pattern import BLOCK, Pattern, find_neighbours, renumbered
from .pools import PooledInverse, Pools, find_pools
from .posterior import VecchiaPosterior
from .sparse import SparseInverse

if TYPE_CHECKING:
    from ..plan import Plan


class VecchiaSystem(AbstractWoodbury, AbstractGuarded):
    """FFᵀ + (BᵀB)⁻¹, for a Nyström factor F and a sparse triangular B."""

    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    low_rank: Factor
    sparse: SparseInverse
    gram: Float[Array, "r r"]
    capacitance: AbstractCapacitance
    K: AbstractEntryMatrix
    features: AbstractExpansion

    @staticmethod
    def of(K: AbstractEntryMatrix, noise: Array, plan: "Plan") -> "VecchiaSystem":
        return VecchiaSystem.on(K, noise, *search(K, noise, plan))

    @staticmethod
    def reusing(
        K: AbstractEntryMatrix, noise: Array, pattern: Pattern
    ) -> "VecchiaSystem":
        pools = _pools(K, noise, pattern)
        factor = factor_on(K, pattern.columns, pools.noise[pools.first])
        return VecchiaSystem.on(K, noise, pattern, *factor)

    @staticmethod
    def on(
        K: AbstractEntryMatrix,
        noise: Array,
        pattern: Pattern,
        low_rank: Factor,
        features: AbstractExpansion,
    ) -> "VecchiaSystem":
        """On a known pattern, given the factor of its columns."""
        pools = _pools(K, noise, pattern)
        sparse = SparseInverse.of(K, low_rank.basis, pools.noise, pools.shares, pattern)
        gram = PooledInverse(sparse, pools).gram(low_rank)
        small = capacitance(gram, Identity())
        # pyright takes the abstract `solver` for a field, though a property gives it.
        system = VecchiaSystem(noise, low_rank, sparse, gram, small, K, features)  # pyright: ignore[reportCallIssue]
        system.require_enough_noise(small.is_definite(gram))
        return system

    @property
    def solver(self) -> PooledInverse:  # pyright: ignore[reportIncompatibleVariableOverride]
        return PooledInverse(
            self.sparse, _pools(self.K, self.noise, self.sparse.pattern)
        )

    @property
    def schema(self) -> Schema:
        return self.K.schema

    def matrix(self) -> AbstractEntryMatrix:
        return self.K

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        def residual(count: int, key: PRNGKeyArray) -> Array:
            return self.solver.colour(gaussian(self.tiling, count, self.K.dtype, key))

        return self.low_rank.sample_with(residual, count, key)

    def root(self) -> Float[Array, "padded _"]:
        """R, for which the matrix is RRᵀ."""
        identity = jnp.eye(self.tiling.padded, self.tiling.n, dtype=self.K.dtype)
        return jnp.hstack([self.low_rank.basis, self.solver.colour(identity)])

    @property
    def shared_size(self) -> int:
        return self.low_rank.width

    def colour(
        self, shared: Float[Array, "r k"], own: Float[Array, "padded k"]
    ) -> Float[Array, "padded k"]:
        """A draw, from white noise for each column of F and for each row."""
        # F's columns are in pivot order, which changes with the kernel.
        rows = self.features.anchors.index  # pyright: ignore[reportAttributeAccessIssue]
        weights = shared[jnp.argsort(jnp.argsort(rows))]
        return self.low_rank.expand(weights) + self.solver.colour(own)

    def condition(
        self, y: Float[Array, "padded k"]
    ) -> tuple[AbstractPosterior, Float[Array, "padded k"]]:
        weights, solved = self.weights_given(y, may_grow=True)
        pattern, pools = self.sparse.pattern, self.solver.pools
        known = Observations.of(self.K, pools.noise, pools.means(y), pattern.plan)
        groups, factor = Groups(self.K, pattern.members), self.low_rank.basis
        return VecchiaPosterior(self.features, weights, groups, factor, known), solved


def search(
    K: AbstractEntryMatrix, noise: Array, plan: "Plan"
) -> tuple[Pattern, Factor, AbstractExpansion]:
    """A new pattern, and the factor and the features of its columns."""
    # A posterior's rows are counted by a traced number, which only their bucket bounds.
    is_kept = K.tiling.role == "kept"
    rank = (
        min(plan.rank, K.tiling.bucket[0]) if is_kept else K.tiling.at_most(plan.rank)
    )
    require_memory(K.tiling.padded, rank + plan.neighbours + BLOCK, K.dtype)
    noises = K.tiling.for_each_row(noise)
    first, members = find_pools(K, noises)
    pooled = Pools.of(first, noises).noise[first]
    none = jnp.zeros(0, jnp.int32)
    columns = screened_cholesky(K, rank, key=plan.key) if rank else none
    # The sampler's own factor is not damped, and has no derivative.
    low_rank, features = factor_on(K, columns, pooled)
    found = find_neighbours(K, Groups(K, members), low_rank, pooled, plan.neighbours)
    # Its length must not depend on the tiles, so that any layout can reuse it.
    pools = renumbered(first, jnp.arange(members.size, dtype=jnp.int32))
    pattern = Pattern(columns, members, found, plan, pools)
    return pattern, low_rank, features


def _pools(K: AbstractEntryMatrix, noise: Array, pattern: Pattern) -> Pools:
    return Pools.of(pattern.first_rows(K.tiling), K.tiling.for_each_row(noise))
