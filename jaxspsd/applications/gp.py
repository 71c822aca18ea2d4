"""Gaussian process regression with the approximation as the prior covariance."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import (
    Approximation,
    factorise,
    feature_map,
    operator_of,
)
from ..approximations.woodbury import Woodbury
from ..core.arguments import Numeric, PerRow
from ..core.checks import require
from ..core.entry import entry
from ..kernels.base import evaluator
from ..kernels.points import Points
from ..matrices.expansion import Expansion, Fitted
from ..matrices.rows import as_columns, as_variances, shaped_like
from ..matrices.sketches import SketchLike
from ..matrices.stored import MatrixLike, as_matrix
from ..models.nystrom import nystrom


class GaussianProcess(eqx.Module):
    """What `gp_regression` returns.

    **Attributes:**

    - `log_marginal_likelihood`: log N(y | 0, K̃ + diag(noise)), summed over the outputs.
    """

    log_marginal_likelihood: Float[Array, ""]
    _features: Fitted
    _mean: Float[Array, "r ..."]
    _covariance: Float[Array, "r r"]

    def predict(
        self, x_new: Numeric, *, prior_variance: Numeric | None = None
    ) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
        """The latent function's mean and variance. The outputs share one variance.

        If K was an array, pass the m × n cross block. Unless K's diagonal is constant,
        also pass `prior_variance`: k(x, x) at the new points.
        """
        return _predict(self, self._features.convert(x_new), prior_variance)

    def mean(self, x_new: Numeric) -> Float[Array, "m ..."]:
        """The mean alone, in O(rank) for each point where `predict` takes O(rank²)."""
        return _mean(self, self._features.convert(x_new))


@entry
def _mean(gp: GaussianProcess, points: Points) -> Float[Array, "m ..."]:
    mean = gp._features.expansion().times(gp._mean.reshape(len(gp._mean), -1))(points)
    return shaped_like(mean, gp._mean)


@entry
def _predict(
    gp: GaussianProcess, points: Points, prior_variance: Numeric | None
) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
    features = gp._features.expansion()

    def tile(points: Points) -> tuple[Array, Array, Array]:
        phi = features.block(points)
        within = jnp.sum((phi @ gp._covariance) * phi, axis=1)
        return phi @ gp._mean, jnp.sum(phi * phi, axis=1), within

    mean, explained, within = features.stream(tile, points)
    prior = _prior_variance(features, points, prior_variance)
    # Two parts, each a variance itself: what the features miss, and their uncertainty.
    return mean, jnp.maximum(prior - explained, 0) + jnp.maximum(within, 0)


def _prior_variance(
    features: Expansion, points: Points, given: Numeric | None
) -> Array:
    if given is not None:
        m, dtype = len(points.value), features.weights.dtype
        return as_variances(given, "prior_variance", m, dtype)
    if features.kernel is not None:
        return features.stream(evaluator(features.kernel).diagonal, points)
    stored = features.stored_variance
    prior = jnp.array(-1.0) if stored is None else stored
    require(
        prior >= 0,
        "`prior_variance` is needed: `K` has no kernel, and no constant diagonal, to "
        "give k(x, x) at the new points. Pass it, or call `mean`.",
    )
    return prior


def _log_likelihood(system: Woodbury, y: Float[Array, "padded k"]) -> Float[Array, ""]:
    constant = system.logdet() + system.tiling.n * math.log(2 * math.pi)
    return -(jnp.sum(y * system.solve(y)) + y.shape[1] * constant) / 2


@entry
def gp_regression(A: Approximation, y: PerRow, noise: PerRow) -> GaussianProcess:
    """The posterior of a zero-mean GP whose prior covariance on the rows is `A`.

    New points covary with the rows through `A.features`, so the approximate kernel is on
    both sides, and keep their exact prior variance. With `nystrom` this is DTC, and with
    `diagonal_nystrom` FITC. `y` is a vector, or has a column for each output. `noise` is a
    variance: a scalar, or one per row. O(n·rank²) time.
    """
    system = factorise(A, noise)
    columns = as_columns(y, "y", system.tiling, A.dtype)
    mean, root = system.projected_solve(columns), system.operator.low_rank.root()
    mean = mean if root is None else root.T @ mean
    return GaussianProcess(
        _log_likelihood(system, columns),
        Fitted(feature_map(A)),
        shaped_like(mean, y),
        system.posterior_covariance(),
    )


@entry
def gp_elbo(
    K: MatrixLike, sketch: SketchLike, y: PerRow, noise: PerRow
) -> Float[Array, ""]:
    """Titsias's (2009) lower bound on the exact log marginal likelihood, in O(nc²).

    It is log N(y | 0, Q + noise) − Σ (K − Q)ᵢᵢ/(2·noiseᵢ), where Q is `nystrom(K, sketch)`.
    Maximise it to learn hyperparameters, the noise and `Landmarks`.
    """
    K = as_matrix(K)
    A = nystrom(K, sketch)
    system, columns = factorise(A, noise), as_columns(y, "y", K.tiling, K.dtype)
    missed = jnp.maximum(K.padded_diagonal() - operator_of(A).diagonal(), 0)
    penalty = columns.shape[1] * jnp.sum(missed * system.weights) / 2
    return _log_likelihood(system, columns) - penalty
