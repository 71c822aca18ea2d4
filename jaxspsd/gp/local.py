"""What the rows near a new point add to the features' prediction.

Let f be the point's features, N some rows near it, S the residual plus noise on N, and k
the residual between the point and N. With a = S⁻¹k, the mean gains a·y[N], the variance
loses a·k, and the features' weights act on f − F[N]ᵀa in place of f. What neither they
nor N explain of the function is the point's *leftover*.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..approximations.residuals.block import (
    BlockResidual,
    BlockSolver,
    residual_block,
    significance,
    with_noise,
)
from ..approximations.woodbury import AbstractWoodbury, Woodbury
from ..core.meshes import as_local
from ..core.row_axes import PER_ROW
from ..inputs.checks import AbstractGuarded
from ..kernels.points import Points
from ..linalg.dense import squared_norms
from ..linalg.whitener import whitener_of
from ..matrices.base import AbstractEntryMatrix
from ..matrices.groups import Groups
from ..matrices.sites import Sites
from ..systems.vecchia.pattern import BLOCK
from ..systems.vecchia.result import VecchiaSystem
from ..tall.batches import for_each, rows_of
from ..tiles.tiling import Tiling

# The share of a `Vecchia`'s neighbours that a new point takes. It needs fewer, as they are
# all its own.
_OWN_SHARE = 2 / 3
# Columns of the leftovers' covariance that are computed at once.
_STRIP = 64

Pairwise = Callable[[Points, Points], Array]


class Conditioned(NamedTuple):
    """New points, each conditioned on its rows N."""

    points: Points
    features: Float[Array, "m r"]
    corrected: Float[Array, "m r"]
    """f − F[N]ᵀa."""
    gain: Float[Array, "m k"]
    """a·y[N]."""
    rows: Int[Array, "m count"]
    weights: Float[Array, "m count"]
    """a."""
    whitened: Float[Array, "m count"]
    """L⁻¹k, for S = LLᵀ."""

    def explained(self) -> Float[Array, "m 2"]:
        """The variance that the features explain, and then the rows N."""
        return jnp.stack([*map(squared_norms, (self.features, self.whitened))], axis=1)

    def at(self, places: Int[Array, "..."]) -> "Conditioned":
        return jax.tree.map(lambda part: part[places], self)


class AbstractLocalPosterior(AbstractGuarded):
    """How a new point finds its rows N, and what that leaves."""

    @abc.abstractmethod
    def condition(
        self, points: Points, features: Float[Array, "m r"]
    ) -> Conditioned: ...

    @abc.abstractmethod
    def leftover_variances(
        self, prior: Float[Array, " m"], explained: Float[Array, "m 2"]
    ) -> Float[Array, " m"]:
        """Given the points' `prior` variances, and their `Conditioned.explained`."""

    @abc.abstractmethod
    def leftovers(
        self, kernel: Pairwise, a: Conditioned, b: Conditioned
    ) -> Float[Array, "a b"]:
        """The covariance between two sets of points' leftovers."""

    def close_leftovers(self, kernel: Pairwise, a: Conditioned) -> Float[Array, "a a"]:
        """The same among points so close together that a cheaper formula may serve."""
        return self.leftovers(kernel, a, a)


class NoLocalPosterior(AbstractLocalPosterior):
    """For a residual that ties no row to a new point."""

    def condition(self, points: Points, features: Float[Array, "m r"]) -> Conditioned:
        none, zero = features[:, :0], jnp.zeros_like(features[:, :1])
        return Conditioned(
            points, features, features, zero, none.astype(int), none, none
        )

    def leftover_variances(
        self, prior: Float[Array, " m"], explained: Float[Array, "m 2"]
    ) -> Float[Array, " m"]:
        return jnp.maximum(prior - explained[:, 0], 0)

    def leftovers(
        self, kernel: Pairwise, a: Conditioned, b: Conditioned
    ) -> Float[Array, "a b"]:
        return kernel(a.points, b.points) - a.features @ b.features.T


class AbstractRowPosterior(AbstractLocalPosterior):
    """One that keeps the training rows."""

    groups: eqx.AbstractVar[Groups]

    @abc.abstractmethod
    def training(self) -> tuple[Float[Array, "padded r"], Float[Array, "padded k"]]:
        """F, and y less the prior mean."""

    def leftover_variances(
        self, prior: Float[Array, " m"], explained: Float[Array, "m 2"]
    ) -> Float[Array, " m"]:
        by_features, by_rows = explained.T
        left = jnp.maximum(prior - by_features - by_rows, 0)
        return significance(prior, by_features) ** 2 * left

    def _given(
        self,
        point: Points,
        features: Array,
        rows: Array,
        whitener: Array,
        share: Any = 1,
    ) -> Conditioned:
        theirs, targets = (rows_of(part, rows) for part in self.training())
        residual = share * self.groups.entries(point, rows) - theirs @ features
        diagonal = share * rows_of(self.groups.diagonal, rows)
        whitened = whitener @ (significance(diagonal, squared_norms(theirs)) * residual)
        weights = whitened @ whitener
        corrected = features - weights @ theirs
        gain = weights @ targets
        return Conditioned(point, features, corrected, gain, rows, weights, whitened)


class AbstractGroupPosterior(AbstractRowPosterior):
    """N is the group of the nearest row, whose S is already factorised: PIC."""

    whiteners: eqx.AbstractVar[Float[Array, "groups size size"]]

    def share_of_kernel(self) -> Any:
        return 1

    def condition(self, points: Points, features: Float[Array, "m r"]) -> Conditioned:
        members = self.groups.members

        def one(point: Points, features: Array, group: Array) -> Conditioned:
            # A constant group keeps `vmap` from copying the one block for every point.
            rows, whitener = (
                as_local(a)[group if len(a) > 1 else 0]
                for a in (members, self.whiteners)
            )
            return self._given(point, features, rows, whitener, self.share_of_kernel())

        size = members.shape[1]
        entries = size * (max(size, features.shape[1]) if len(members) > 1 else 1)
        groups = self.groups.nearest(points, 1)[1]
        return for_each(one, points, features, groups, entries=entries)

    def leftovers(
        self, kernel: Pairwise, a: Conditioned, b: Conditioned
    ) -> Float[Array, "a b"]:
        residual = (
            self.share_of_kernel() * kernel(a.points, b.points)
            - a.features @ b.features.T
        )
        together = a.rows[:, :1] == b.rows[:, :1].T
        return jnp.where(together, residual - a.whitened @ b.whitened.T, 0)


class BlockPosterior(AbstractGroupPosterior):
    """For a `BlockResidual`."""

    groups: Groups
    whiteners: Float[Array, "groups size size"]
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    share: Float[Array, ""]

    def training(self) -> tuple[Float[Array, "padded r"], Float[Array, "padded k"]]:
        return self.factor, self.targets

    def share_of_kernel(self) -> Any:
        return self.share


class Observations(eqx.Module):
    """All that a `Vecchia`'s posterior needs of its rows to take on more."""

    K: AbstractEntryMatrix
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    neighbours: int = eqx.field(static=True)
    """The number that was asked for."""

    def whitener(self, rows: Int[Array, " count"]) -> Float[Array, "count count"]:
        block = residual_block(self.K, self.factor, rows)
        return whitener_of(with_noise(block, self.noise, rows), len(rows))


class AbstractVecchiaPosterior(AbstractRowPosterior):
    observations: eqx.AbstractVar[Observations]

    def training(self) -> tuple[Float[Array, "padded r"], Float[Array, "padded k"]]:
        return self.observations.factor, self.observations.targets


class VecchiaBlockPosterior(AbstractVecchiaPosterior, AbstractGroupPosterior):
    """For a `Vecchia` whose blocks have no neighbours, as when one holds all the rows."""

    groups: Groups
    whiteners: Float[Array, "groups size size"]
    observations: Observations


class NeighbourPosterior(AbstractVecchiaPosterior):
    """N is the point's own nearest rows, and S is factorised for it alone."""

    groups: Groups
    observations: Observations

    def condition(
        self,
        points: Points,
        features: Float[Array, "m r"],
        before: Int[Array, " m"] | None = None,
    ) -> Conditioned:
        def one(point: Points, features: Array, rows: Array) -> Conditioned:
            return self._given(point, features, rows, self.observations.whitener(rows))

        count = max(round(_OWN_SHARE * self.observations.neighbours), BLOCK)
        count = min(count, self.groups.members.size)
        rows = self.groups.nearest(points, count, before)[0]
        entries = count * max(count, features.shape[1])
        return for_each(one, points, features, rows, entries=entries)

    def _against(self, kernel: Pairwise, points: Points, b: Conditioned) -> Array:
        """k(x, ·) − a·k(N, ·) at `points`, with a column for each point x of `b`."""
        tiling = Tiling(len(points.value))
        padded = jax.tree.map(lambda part: tiling.pad(part, "edge"), points)

        def column(given: tuple[Sites, Array]) -> Array:
            return tiling.map(
                lambda tile: kernel(tile, given[0].points) @ given[1], padded
            )

        near = jax.vmap(self.groups.sites.select)(b.rows)
        own = tiling.map(lambda tile: kernel(tile, b.points), padded)
        return (own - jax.lax.map(column, (near, b.weights)).T)[: tiling.n]

    def leftovers(
        self, kernel: Pairwise, a: Conditioned, b: Conditioned
    ) -> Float[Array, "a b"]:
        sites, places, known = self.groups.sites, a.rows, self.observations
        if a.rows.size < len(sites.index):  # Few points need only their own rows.
            sites = sites.select(a.rows.ravel())
            places = jnp.arange(a.rows.size).reshape(a.rows.shape)
        added = 0 if known.K.added_diagonal is None else known.K.added_diagonal
        noise = jnp.broadcast_to(known.noise + added, len(known.factor))

        def strip(b: Conditioned) -> Array:
            columns = jnp.arange(len(b.rows))[:, None]
            shared = jnp.zeros((len(noise), len(b.rows)), noise.dtype)
            shared = shared.at[b.rows, columns].add(b.weights * rows_of(noise, b.rows))
            with_rows = self._against(kernel, sites.points, b)
            with_rows -= rows_of(shared, sites.index)
            entries = a.rows.shape[1] * len(b.rows)
            taken = for_each(
                lambda w, at: w @ with_rows[at], a.weights, places, entries=entries
            )
            return (self._against(kernel, a.points, b) - taken).T

        strips = Tiling(len(b.rows), _STRIP)
        found = strips.map(
            strip, jax.tree.map(lambda part: strips.pad(part, "edge"), b)
        )
        return found[: strips.n].T - a.corrected @ b.corrected.T

    def close_leftovers(self, kernel: Pairwise, a: Conditioned) -> Float[Array, "a a"]:
        # Each leftover is taken to be independent of the other points' rows too.
        return self._against(kernel, a.points, a) - a.features @ a.corrected.T


def local_posterior(
    system: AbstractWoodbury, targets: Float[Array, "padded k"]
) -> AbstractLocalPosterior:
    factor, solver = system.low_rank.basis, system.solver
    if isinstance(system, Woodbury):
        residual = system.decomposition.residual
        if not (
            isinstance(residual, BlockResidual) and isinstance(solver, BlockSolver)
        ):
            return NoLocalPosterior()
        return BlockPosterior(
            residual.groups, solver.whiteners, factor, targets, residual.share
        )
    assert isinstance(system, VecchiaSystem)
    pattern = system.solver.pattern
    groups = Groups(system.K, pattern.members)
    known = Observations(system.K, system.noise, factor, targets, pattern.limit)
    if pattern.neighbours.shape[1] == 0:
        return VecchiaBlockPosterior(groups, system.solver.rows, known)
    return NeighbourPosterior(groups, known)
