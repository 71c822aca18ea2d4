"""The posterior of Vecchia's system: each new point is conditioned on its nearest rows."""

import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...approximations.posteriors.blocks import AbstractBlockPosterior
from ...approximations.posteriors.features import (
    AbstractFeaturePosterior,
    Conditioned,
    conditioned_on,
)
from ...approximations.residuals.block import residual_block, with_noise
from ...approximations.system import AbstractPosterior, Density, Pairwise, Prediction
from ...core.row_axes import PER_ROW
from ...inputs.modules import with_fields
from ...kernels.distances import finer_distances
from ...kernels.points import Points
from ...linalg.whitener import Solved, solved_by, solved_once, whitener_of
from ...matrices.groups import Groups
from ...matrices.sites import Sites
from ...matrices.sketches import without_repeats
from ...matrices.sources import NewPoints
from ...tall.batches import for_each, rows_of
from ...tiles.tiling import Tiling, add
from ..observations import Observations, set_rows
from .pattern import BLOCK
from .pools import Pools, find_pools

# The share of the system's neighbours that a new point takes. It needs fewer, as they are
# all its own.
_OWN_SHARE = 2 / 3
# The nearest rows that each point lends to those that are drawn together with it.
_LENT = 2
# Columns of the leftovers' covariance that are computed at once.
_STRIP = 64
# Once it has outgrown its bucket, it makes room for this many rows, and this many times
# those that it has.
_LEAST_CAPACITY, _SPARE = 1024, 1.5


class VecchiaPosterior(AbstractFeaturePosterior):
    """A point's rows N are its own nearest, so S is factorised for it alone."""

    groups: Groups
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    observations: Observations
    """With each pool's mean and noise in its first row, and zeros in its others."""

    def leftover(
        self, at: Conditioned, prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        return at.leftover(prior, self.observations.noise)

    def condition(
        self,
        points: Points,
        features: Float[Array, "m r"],
        before: Int[Array, " m"] | None = None,
    ) -> Conditioned:
        """With `before`, each point takes only rows whose numbers are below its own."""

        def one(point: Points, features: Array, rows: Array) -> Conditioned:
            solve = functools.partial(solved_once, self._noisy_residual(rows))
            return self._given(rows, solve, point, features)

        count = max(round(_OWN_SHARE * self.observations.plan.neighbours), BLOCK)
        count = min(count, self.groups.members.size)
        rows = self.groups.nearest(points, count, before)[0]
        entries = count * max(count, features.shape[1])
        return for_each(one, points, features, rows, entries=entries)

    def _given(
        self,
        rows: Int[Array, " k"],
        solve: Callable[[Array], Solved],
        point: Points,
        features: Float[Array, " r"],
    ) -> Conditioned:
        training = self.factor, self.observations.targets
        return conditioned_on(self.groups, training, point, features, rows, solve)

    def _noisy_residual(self, rows: Int[Array, " k"]) -> Float[Array, "k k"]:
        """S, for these rows N."""
        known = self.observations
        return with_noise(residual_block(known.K, self.factor, rows), known.noise, rows)

    def _leftover_covariance(
        self, kernel: Pairwise, points: Points, b: Prediction
    ) -> Array:
        """k(x, ·) − a·k(N, ·) at `points`, with a column for each point x of `b`."""
        tiling = Tiling(len(points.value))
        padded = jax.tree.map(lambda part: tiling.pad(part, "edge"), points)

        def column(given: tuple[Sites, Array]) -> Array:
            return tiling.map(
                lambda tile: kernel(tile, given[0].points) @ given[1], padded
            )

        near = jax.vmap(self.groups.sites.select)(b.details.rows)
        own = tiling.map(lambda tile: kernel(tile, b.points), padded)
        return (own - jax.lax.map(column, (near, b.details.weights)).T)[: tiling.n]

    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        sites, places, known = self.groups.sites, a.details.rows, self.observations
        if places.size < len(sites.index):  # Few points need only their own rows.
            sites = sites.select(places.ravel())
            places = jnp.arange(places.size).reshape(places.shape)
        added = 0 if known.K.added_diagonal is None else known.K.added_diagonal
        noise = jnp.broadcast_to(known.noise + added, len(self.factor))

        def strip(b: Prediction) -> Array:
            rows, weights = b.details.rows, b.details.weights
            # Two points' leftovers share the noise of any row that both are conditioned on.
            shared = jnp.zeros((len(noise), len(rows)), noise.dtype)
            columns = jnp.arange(len(rows))[:, None]
            shared = shared.at[rows, columns].add(weights * rows_of(noise, rows))
            with_rows = self._leftover_covariance(kernel, sites.points, b)
            with_rows -= rows_of(shared, sites.index)
            taken = for_each(
                lambda weights, at: weights @ with_rows[at],
                a.details.weights,
                places,
                entries=places.shape[1] * len(rows),
            )
            return (self._leftover_covariance(kernel, a.points, b) - taken).T

        strips = Tiling(len(b.mean), _STRIP)
        found = strips.map(
            strip, jax.tree.map(lambda part: strips.pad(part, "edge"), b)
        )
        return found[: strips.n].T - a.details.corrected @ b.details.corrected.T

    @property
    def has_seams(self) -> bool:
        return True

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        """All are conditioned on the last one's rows, and a few of each other one's."""
        features, own = a.details.features, a.details.rows
        rows = without_repeats(jnp.concatenate([own[-1], own[:-1, :_LENT].ravel()]))
        whitener = whitener_of(self._noisy_residual(rows), len(rows))
        solve = functools.partial(solved_by, whitener)
        at = jax.vmap(functools.partial(self._given, rows, solve))(a.points, features)
        explained = features @ features.T + at.whitened @ at.whitened.T
        return kernel(a.points, a.points) - explained + self.shared(at.corrected)

    def method(self) -> str:
        rank, plan = self.factor.shape[1], self.observations.plan
        counts = f"rank {rank}, {plan.neighbours} neighbours"
        return f"vecchia on {self.source.tiling.n:,} rows: {counts}"

    def with_room_for(self, count: int) -> Self:
        known, grown = self.observations.with_room_for(count, _LEAST_CAPACITY, _SPARE)
        # `updated` makes new groups, and the old ones' shapes must not choose its program.
        return with_fields(
            self,
            features=with_fields(self.features, source=known.K.source()),
            groups=None,
            factor=grown(self.factor),
            observations=known,
        )

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        """Given its nearest earlier rows, a new one observes the weights independently."""
        with finer_distances():
            batch, (points, features) = self.features.evaluate(
                lambda points: (points, self.features.block(points)), new
            )
        known, rows = self.observations.appended(batch, points, y, noise)
        is_new = set_rows(jnp.zeros(len(known.noise), bool), rows, jnp.array(True))
        first, members = find_pools(known.K, known.noise, is_new)
        pools = Pools.of(first, known.noise)
        within = pools.density(known.targets, rows)
        known = with_fields(
            known, noise=pools.noise, targets=pools.means(known.targets)
        )
        grown = VecchiaPosterior(
            with_fields(self.features, source=known.K.source()),
            self.weights,
            Groups(known.K, members),
            set_rows(self.factor, rows, features),
            known,
        )
        at, noise = (
            grown.condition(points, features, before=rows),
            rows_of(known.noise, rows),
        )
        weights, density = self.weights.observed(
            noise > 0,
            batch,
            at.corrected,
            rows_of(known.targets, rows) - at.local_mean,
            grown.leftover(at, rows_of(grown.groups.diagonal, rows)) + noise,
        )
        return with_fields(grown, weights=weights), add(density, within)


class VecchiaBlockPosterior(AbstractBlockPosterior):
    """A GP from a file of version 1, which was exact or had `neighbours=0`.

    That version predicted such a GP by blocks. Only `load` makes one, so that it predicts
    as it did when it was saved.
    """

    observations: Observations

    def leftover(
        self, at: Conditioned, prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        return at.leftover(prior, self.observations.noise)

    def with_room_for(self, count: int) -> AbstractPosterior:
        return self.observations.refitted(count).with_room_for(count)
