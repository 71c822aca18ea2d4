"""Universal kriging: the posterior of a GP plus a trend whose weights have a flat prior.

It conditions the GP on the trend's basis H as on further outputs. At a new point, let r be
the basis less the GP's prediction of it. Any change in the weights moves the mean along r,
and their covariance (HᵀS⁻¹H)⁻¹ adds to the variance along it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.system import AbstractPosterior, Density, Pairwise, Prediction
from ...inputs.modules import with_fields
from ...kernels.points import Points
from ...linalg.compensated import compensated_sum
from ...linalg.dense import nonzero, squared_norms
from ...matrices.sources import NewPoints
from ..wrapper import AbstractWrapper
from .basis import Basis
from .estimate import least_squares, weights_root


class TrendPosterior(AbstractWrapper):
    gp: AbstractPosterior
    """On the outputs [y − H·`first_weights`, H]."""
    basis: Basis
    first_weights: Float[Array, "p k"]
    """Near the first fit's estimate. Any would serve, but for round-off."""
    products: Float[Array, "p w"]
    """HᵀS⁻¹ times those outputs, for S = K + noise."""
    products_error: Float[Array, "p w"]
    """What rounding took off them, as updates add to them."""

    @property
    def _outputs(self) -> int:
        return self.first_weights.shape[1]

    def explained(self) -> Float[Array, "k k"]:
        """What the best weights take off the first ones' residuals' rᵀS⁻¹r."""
        whitened = weights_root(self.products).T @ self.products[:, : self._outputs]
        return whitened.T @ whitened

    def estimates(self) -> tuple[Float[Array, "p k"], Float[Array, " p"]]:
        """The coefficients of 1 and of the raw columns, and their standard errors."""
        weights = self.first_weights + least_squares(self.products)
        root = self.basis.in_own_units(weights_root(self.products))
        unit = nonzero(jnp.abs(root).max(axis=1))
        errors = unit * jnp.linalg.norm(root / unit[:, None], axis=1)
        return self.basis.in_own_units(weights), errors

    def _mean(self, points: Points, means: Array, step: Array) -> tuple[Array, Array]:
        """From the GP's `means`, and the weights' `step` from the first ones; and r."""
        basis = self.basis(points)
        missed = basis - means[:, self._outputs :]
        mean = basis @ self.first_weights + means[:, : self._outputs] + missed @ step
        return mean, missed

    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        at = self.gp.predict(points, prior)
        mean, missed = self._mean(points, at.mean, least_squares(self.products))
        root = missed @ weights_root(self.products)
        shared = squared_norms(root) + (0 if at.shared is None else at.shared)
        return Prediction(points, mean, at.leftover, (at, root), shared)

    def mean_function(self) -> Callable[[Points], Array]:
        means, step = self.gp.mean_function(), least_squares(self.products)
        return lambda points: self._mean(points, means(points), step)[0]

    def inner(self, a: Prediction) -> Prediction:
        return a.details[0]

    def shared_root(self, a: Prediction) -> Float[Array, "m r"]:
        return jnp.hstack([super().shared_root(a), a.details[1]])

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        return super().together(kernel, a) + a.details[1] @ a.details[1].T

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        """The weights are estimated again, from all the rows."""
        basis, k = self.basis(self.source.read(new, "x_new")), self._outputs
        outputs = jnp.hstack([y - basis @ self.first_weights, basis])
        gp, density = self.gp.updated(new, outputs, noise)
        products, error = compensated_sum(
            self.products, self.products_error, density.products[k:]
        )
        grown = with_fields(self, gp=gp, products=products, products_error=error)
        own = density.products[:k, :k] - grown.explained() + self.explained()
        return grown, Density(own, density.volume)
