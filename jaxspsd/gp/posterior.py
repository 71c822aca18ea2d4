"""The posterior inside a `GaussianProcess`, and its predictions for single points."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.entry import entry
from ..inputs.arguments import Numeric
from ..kernels.distances import finer_distances
from ..kernels.points import Points
from ..matrices.expansion import AbstractExpansion, Predictor
from ..matrices.sources import NewPoints
from ..tiles.rows import as_variances
from .local import AbstractLocalPosterior, Conditioned, NoLocalPosterior


class Posterior(eqx.Module):
    """A Gaussian over the features' weights, and the rows that correct it locally."""

    features: Predictor
    local: AbstractLocalPosterior
    weights: Float[Array, "r k"]
    covariance: Float[Array, "r r"]
    prior_mean: Float[Array, " k"]
    is_vector: bool = eqx.field(static=True)
    """Whether `y` was a vector, and not a column."""

    def shaped(self, columns: Float[Array, "m k ..."]) -> Float[Array, "m ..."]:
        return columns[:, 0] if self.is_vector else columns

    @finer_distances()
    def conditioned(self, features: AbstractExpansion, points: Points) -> Conditioned:
        return self.local.condition(points, features.block(points))

    def mean_at(self, at: Conditioned) -> Float[Array, "m k"]:
        return self.prior_mean[None] + (at.corrected @ self.weights + at.gain)

    def weight_variance(self, at: Conditioned) -> Float[Array, " m"]:
        """The variance that the uncertain weights give."""
        return jnp.maximum(
            jnp.sum((at.corrected @ self.covariance) * at.corrected, 1), 0
        )


@entry
def mean(posterior: Posterior, new: NewPoints) -> Float[Array, "m ..."]:
    features = posterior.features.expansion()
    directly = features.times(posterior.weights)

    def tile(points: Points) -> Array:
        if isinstance(posterior.local, NoLocalPosterior):
            return posterior.prior_mean[None] + directly.block(points)
        return posterior.mean_at(posterior.conditioned(features, points))

    return features.stream(tile, new, posterior.shaped)


@entry
def predict(
    posterior: Posterior, new: NewPoints, prior_variance: Numeric | None
) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
    features = posterior.features.expansion()
    source, m = features.source, len(new.points.value)
    if prior_variance is None:
        source.require_prior_variance()

    def tile(points: Points) -> tuple[Array, ...]:
        at = posterior.conditioned(features, points)
        return (
            posterior.shaped(posterior.mean_at(at)),
            source.prior_variance(points),
            at.explained(),
            posterior.weight_variance(at),
        )

    def finish(rows: tuple[Array, ...]) -> tuple[Array, Array]:
        mean, prior, explained, within = rows
        if prior_variance is not None:
            given = as_variances(prior_variance, "prior_variance", m, prior.dtype)
            prior = jnp.resize(given, prior.shape)
        return mean, posterior.local.leftover_variances(prior, explained) + within

    return features.stream(tile, new, finish)
