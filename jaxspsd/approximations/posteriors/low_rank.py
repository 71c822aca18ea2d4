"""The posterior of a model whose residual ties no row to a new point: DTC or FITC."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...inputs.modules import with_fields
from ...kernels.points import Points
from ...linalg.cholesky import beyond_round_off
from ...linalg.dense import squared_norms
from ...matrices.sources import NewPoints
from ..system import AbstractPosterior, Density, Pairwise, Prediction, refuse_update
from .features import AbstractFeaturePosterior, Conditioned


class LowRankPosterior(AbstractFeaturePosterior):
    """It holds nothing of size n, unless its features do."""

    has_diagonal_residual: bool = eqx.field(static=True)
    """Whether a row's variance includes what the features miss of it, as in FITC."""
    model: str = eqx.field(static=True)
    """Its name, for messages."""

    def condition(self, points: Points, features: Float[Array, "m r"]) -> Conditioned:
        none, zero = features[:, :0], jnp.zeros_like(features[:, :1])
        return Conditioned(features, features, zero, none.astype(int), none, none)

    def leftover(
        self, at: Conditioned, prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        return jnp.maximum(prior - squared_norms(at.features), 0)

    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        return kernel(a.points, b.points) - a.details.features @ b.details.features.T

    def mean_function(self) -> Callable[[Points], Array]:
        return self.features.times(self.weights.mean).block

    def method(self) -> str:
        return f"{self.model} at rank {len(self.weights.mean)}"

    def with_room_for(self, count: int) -> Self:
        return refuse_update(self.model) if self.weights.sums is None else self

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        def tile(points: Points) -> tuple[Array, Array]:
            features = self.features.block(points)
            prior = self.source.prior_variance(points)
            return features, beyond_round_off(prior - squared_norms(features), prior)

        batch, (features, missed) = self.features.evaluate(tile, new)
        variances = batch.pad(noise) if noise.ndim else noise
        if self.has_diagonal_residual:
            self.source.require_prior_variance()
            variances += missed
        weights, density = self.weights.observed(
            batch.is_real(), batch, features, batch.pad(y), variances
        )
        return with_fields(self, weights=weights), density
