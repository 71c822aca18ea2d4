"""Gaussian process regression with the approximation as the prior covariance."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.approximation import Approximation, feature_map, noisy_system
from ...approximations.woodbury import AbstractWoodbury
from ...composites.vecchia.result import Vecchia, system_for
from ...core.arguments import Numeric, PerRow
from ...core.blas import serial_blas
from ...core.entry import entry
from ...kernels.points import Points
from ...matrices.expansion import Predictor
from ...matrices.sources import NewPoints
from ...tiles.rows import as_columns, as_variances, shaped_like, shaped_variances
from .local import AbstractLocalPosterior, NoLocalPosterior, local_posterior


class GaussianProcess(eqx.Module):
    """What `gp_regression` returns: a posterior, to predict with.

    **Attributes:**

    - `log_marginal_likelihood`: log N(y | 0, K̃ + diag(noise)), summed over the outputs.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    assert jnp.isfinite(gp.log_marginal_likelihood)
    ```
    """

    log_marginal_likelihood: Float[Array, ""]
    _features: Predictor
    _local: AbstractLocalPosterior | NoLocalPosterior
    _mean: Float[Array, "r ..."]
    _covariance: Float[Array, "r r"]

    def predict(
        self, x_new: Numeric, *, prior_variance: Numeric | None = None
    ) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
        """The latent function at new points, each on its own.

        A point takes O(rank²) time; with groups of b rows, O((rank + b)²); and with a
        `Vecchia`'s m neighbours, O(m²·(m + rank)).

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.
        - `prior_variance`: k(x, x) at the new points. It is needed if K was an array
            whose diagonal is not constant.

        **Returns:** the mean, and the variance without the noise. The outputs share one
        variance.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        mean, variance = gp.predict(x_new)
        assert variance.min() >= 0
        ```
        """
        new = self._features.convert(x_new)
        if prior_variance is not None and new.batch is not None:
            given = shaped_variances(prior_variance, "prior_variance", new.count)
            prior_variance = new.batch.pad(given) if given.ndim else given
        return _predict(self, new, prior_variance)

    def mean(self, x_new: Numeric) -> Float[Array, "m ..."]:
        """The mean alone: in O(rank) time for each point, if the residual is diagonal.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** an array with a row for each point.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        assert jnp.allclose(gp.mean(x), y, atol=0.3)
        ```
        """
        return _mean(self, self._features.convert(x_new))


@serial_blas()
@entry
def _mean(gp: GaussianProcess, new: NewPoints) -> Float[Array, "m ..."]:
    features, weights = gp._features.expansion(), gp._mean.reshape(len(gp._mean), -1)

    def tile(points: Points) -> Array:
        if isinstance(gp._local, NoLocalPosterior):
            return mean.block(points)
        phi = features.block(points)
        return phi @ weights + gp._local.correct(points, phi)[0]

    mean = features.times(weights)
    return features.stream(tile, new, lambda rows: shaped_like(rows, gp._mean))


@serial_blas()
@entry
def _predict(
    gp: GaussianProcess, new: NewPoints, prior_variance: Numeric | None
) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
    features = gp._features.expansion()
    source, m = features.source, len(new.points.value)
    if prior_variance is None:
        source.require_prior_variance()

    def tile(points: Points) -> tuple[Array, ...]:
        phi = features.block(points)
        gain, loss, uncertain = gp._local.correct(points, phi)
        mean = phi @ gp._mean.reshape(len(gp._mean), -1) + gain
        within = jnp.sum((uncertain @ gp._covariance) * uncertain, axis=1)
        explained = jnp.sum(phi * phi, axis=1) + loss
        return (
            shaped_like(mean, gp._mean),
            source.prior_variance(points),
            explained,
            within,
        )

    def finish(rows: tuple[Array, ...]) -> tuple[Array, Array]:
        mean, prior, explained, within = rows
        if prior_variance is not None:
            given = as_variances(prior_variance, "prior_variance", m, prior.dtype)
            prior = jnp.resize(given, prior.shape)
        # Two parts, each a variance itself: what the features miss, and their uncertainty.
        return mean, jnp.maximum(prior - explained, 0) + jnp.maximum(within, 0)

    return features.stream(tile, new, finish)


def log_density(
    system: AbstractWoodbury, y: Float[Array, "padded k"]
) -> Float[Array, ""]:
    """log N(y | 0, system), summed over the columns of `y`."""
    normaliser = system.logdet() + jnp.asarray(
        system.tiling.real_rows, y.dtype
    ) * math.log(2 * math.pi)
    return -(jnp.sum(y * system.solve(y)) + y.shape[1] * normaliser) / 2


@entry
def gp_regression(
    A: Approximation | Vecchia, y: PerRow, noise: PerRow | None = None
) -> GaussianProcess:
    """The posterior of a zero-mean GP whose prior covariance on the rows is `A`.

    The approximate kernel is on both sides of a prediction, and new points keep their
    exact prior variance. With `nystrom` this is DTC, with `diagonal_nystrom` FITC, and
    with `block_nystrom` PIC. With a `Vecchia`, which is the most accurate, each new point
    is conditioned on its own nearest rows. O(n·rank²) time.

    **Arguments:**

    - `A`: an `Approximation` or a `Vecchia`.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row. Leave it out for a `Vecchia`.

    **Returns:** a `GaussianProcess`.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    mean, variance = gp.predict(x_new)
    ```
    """
    system = system_for(A, noise, noisy_system)
    columns = as_columns(y, "y", system.tiling, A.dtype)
    mean = system.low_rank.root().T @ system.projected_solve(columns)
    return GaussianProcess(
        log_density(system, columns),
        Predictor(A._system.features if isinstance(A, Vecchia) else feature_map(A)),
        local_posterior(system, columns, mean),
        shaped_like(mean, y),
        system.posterior_covariance(),
    )
