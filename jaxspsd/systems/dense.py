"""The exact system: all n² entries of K + noise, and their Cholesky factorisation.

It holds the factor L, for K + noise = LLᵀ, and never its inverse: in float32, products with
that lose the posterior of a smooth kernel, where triangular solves keep it.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..approximations.residuals.block import with_noise
from ..approximations.system import (
    AbstractPosterior,
    AbstractSystem,
    Density,
    Pairwise,
    Prediction,
)
from ..core.meshes import as_local
from ..core.row_axes import PER_ROW
from ..core.transforms import constant
from ..inputs.checks import AbstractGuarded, require
from ..inputs.host import on_host
from ..inputs.labels import Schema
from ..kernels.distances import finer_distances
from ..kernels.points import Points
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.compensated import compensated_product
from ..linalg.dense import epsilon, inner, squared_norms
from ..linalg.graded import graded_cholesky, graded_solve
from ..linalg.lapack import cholesky_solve, half_inverse, solve_triangular
from ..matrices.base import AbstractEntryMatrix
from ..matrices.sources import AbstractSource, NewPoints
from ..tall.batches import rows_of
from ..tiles.memory import require_room
from ..tiles.random import gaussian
from ..tiles.tiling import Tiling
from .observations import Observations, set_rows

if TYPE_CHECKING:
    from .plan import Plan

# The fewest rows that a posterior makes room for, once it has outgrown its bucket.
_LEAST_CAPACITY = 256


@finer_distances()
def noisy_matrix(
    K: AbstractEntryMatrix, noise: Float[Array, "..."]
) -> Float[Array, "padded padded"]:
    """K + noise, with a unit diagonal in the padding."""
    sites = jax.tree.map(lambda part: K.tiling.sharded(part, split=False), K.sites)
    return with_noise(K.block(sites, sites), noise, sites.index)


def exceed_round_off(
    pivots: Float[Array, " k"],
    rows: Int[Array, " k"],
    diagonal: Float[Array, " padded"],
) -> Bool[Array, ""]:
    """Whether the Cholesky pivots of some `rows` stand clear of K's round-off."""
    floor = RANK_FLOOR * epsilon(pivots) * rows_of(constant(diagonal), rows)
    return jnp.all(pivots > floor)


def require_definite(
    is_definite: Array, tiling: Tiling, noise: Array, diagonal: Array
) -> None:
    require(
        is_definite,
        f"`K` + `noise` is not definite in {diagonal.dtype}. Either `K` is not finite and "
        "positive semi-definite; or round-off swamps `noise`, which is as low as {} "
        "beside a diagonal of {}. Raise `noise`, centre and scale the columns of `x`, "
        "or enable float64.",
        jnp.where(tiling.is_real(), noise, jnp.inf).min(),
        diagonal.max(),
    )


def _coefficients(
    lower: Float[Array, "padded padded"], whitened: Float[Array, "padded k"]
) -> Float[Array, "padded k"]:
    """L⁻ᵀ·`whitened`, refined once: at a low noise it is large, and a mean cancels it."""
    solved = solve_triangular(lower, whitened, lower=True, transpose=True)
    missed = whitened - compensated_product(lower.T, solved)
    return solved + solve_triangular(lower, missed, lower=True, transpose=True)


class DenseSystem(AbstractSystem, AbstractGuarded):
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    K: AbstractEntryMatrix
    source: AbstractSource
    lower: Float[Array, "padded padded"]
    """L, with a unit diagonal in the padding."""
    plan: "Plan"

    @staticmethod
    def of(K: AbstractEntryMatrix, noise: Array, plan: "Plan") -> "DenseSystem":
        require_room((K.tiling.padded, 2 * K.tiling.padded), K.dtype)
        diagonal, lower = K.psd_diagonal(), graded_cholesky(noisy_matrix(K, noise))
        is_definite = exceed_round_off(
            jnp.diagonal(lower) ** 2, K.sites.index, diagonal
        )
        require_definite(is_definite, K.tiling, noise, diagonal)
        return DenseSystem(noise, K, K.source(), lower, plan)

    @property
    def tiling(self) -> Tiling:
        return self.K.tiling

    @property
    def schema(self) -> Schema:
        return self.K.schema

    def matrix(self) -> AbstractEntryMatrix:
        return self.K

    def solve(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return cholesky_solve(self.lower, y)

    def logdet(self) -> Float[Array, ""]:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        return self.tiling.masked(2 * jnp.diagonal(half_inverse(self.lower)))

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        return self.lower @ gaussian(self.tiling, count, self.K.dtype, key)

    def root(self) -> Float[Array, "padded _"]:
        """R, for which the matrix is RRᵀ."""
        return self.lower

    @property
    def shared_size(self) -> int:
        return 0

    def colour(
        self, shared: Float[Array, "r k"], own: Float[Array, "padded k"]
    ) -> Float[Array, "padded k"]:
        """A draw, from white noise for each row."""
        return self.lower @ own

    def condition(
        self, y: Float[Array, "padded k"]
    ) -> tuple[AbstractPosterior, Float[Array, "padded k"]]:
        known = Observations.of(self.K, self.noise, y, self.plan)
        solved = _coefficients(self.lower, graded_solve(self.lower, y))
        return DensePosterior(self.source, known, self.lower, solved), solved


class DensePosterior(AbstractPosterior):
    """The exact GP. A new point takes O(n²) time, or O(n) for its mean alone."""

    _source: AbstractSource
    observations: Observations
    lower: Float[Array, "padded padded"]
    coefficients: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    """(K + noise)⁻¹y."""

    @property
    def source(self) -> AbstractSource:
        return self._source

    @finer_distances()
    def _entries(self, points: Points) -> Float[Array, "m padded"]:
        sites = jax.tree.map(
            as_local, self.source.as_anchors(self.observations.K.sites)
        )
        return self.source.block(points, sites)

    def _mean(self, entries: Float[Array, "m padded"]) -> Float[Array, "m k"]:
        # At a low noise the coefficients are large, and cancel here.
        return compensated_product(entries, self.coefficients)

    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        entries, lower = self._entries(points), as_local(self.lower)
        whitened = graded_solve(lower, entries.T)
        weights = solve_triangular(lower, whitened, lower=True, transpose=True)
        # The mean is a weighted sum of the targets, so the variance is at least that of
        # the same sum of their noise. The bound holds where the difference is round-off.
        least = self.observations.noise @ weights**2
        variance = jnp.maximum(prior - squared_norms(whitened.T), least)
        return Prediction(points, self._mean(entries), variance, whitened.T)

    def mean_function(self) -> Callable[[Points], Array]:
        return lambda points: self._mean(self._entries(points))

    @finer_distances()
    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        return kernel(a.points, b.points) - a.details @ b.details.T

    def method(self) -> str:
        return f"the exact GP on {self.source.tiling.n:,} rows"

    def with_room_for(self, count: int) -> AbstractPosterior:
        if not self.observations.stays_dense(count):
            return self.observations.refitted(count).with_room_for(count)
        known, grown = self.observations.with_room_for(count, _LEAST_CAPACITY)
        if known is self.observations:
            return self
        lower = grown(on_host(grown(on_host(self.lower).T)).T)
        return DensePosterior(known.K.source(), known, lower, grown(self.coefficients))

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        """The factor gains m rows, in O(m·n² + m³) time."""
        batch, points = self.source.evaluate(lambda p: p, new, sums_over_rows=False)
        known, rows = self.observations.appended(batch, points, y, noise)
        K, diagonal = known.K, known.K.padded_diagonal()
        # Room that was just made has no diagonal yet.
        lower = self.lower + jnp.diag(jnp.diagonal(self.lower) == 0)
        left = graded_solve(lower, batch.masked(self._entries(points)).T)
        with finer_distances():
            rest = K.block_at(rows, rows) - inner(left, left)
        corner = graded_cholesky(with_noise(rest, known.noise, rows))
        pivots = jnp.diagonal(corner) ** 2
        require_definite(
            exceed_round_off(pivots, rows, diagonal), K.tiling, known.noise, diagonal
        )
        lower = set_rows(lower, rows, set_rows(left, rows, corner.T).T)
        whitened = graded_solve(lower, known.targets)
        solved = _coefficients(lower, whitened)
        volume = jnp.sum(jnp.where(rows >= 0, jnp.log(2 * math.pi * pivots), 0))
        white = rows_of(whitened, rows)
        density = Density(inner(white, white), volume)
        return DensePosterior(K.source(), known, lower, solved), density
