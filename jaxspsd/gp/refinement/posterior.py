"""A refined GP: the approximate one on the residual, with k(x, X)·a as its prior mean."""

from collections.abc import Callable

from jaxtyping import Array, Float

from ...approximations.system import AbstractPosterior, Density, Prediction
from ...kernels.points import Points
from ...matrices.expansion import RowExpansion
from ...matrices.sources import NewPoints
from ...tiles.padding import first_rows
from ..wrapper import AbstractWrapper


class RefinedPosterior(AbstractWrapper):
    """Its covariance is the approximate posterior's. A new point takes O(n) more time."""

    gp: AbstractPosterior
    """The approximate one."""
    exact_part: RowExpansion
    """k(x, X)·a, on the rows that were refined. Those of an update have no part in it."""

    @property
    def sums_over_rows(self) -> bool:
        return True

    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        at = self.gp.predict(points, prior)
        return at._replace(mean=at.mean + self.exact_part.block(points))

    def mean_function(self) -> Callable[[Points], Array]:
        approximate = self.gp.mean_function()
        return lambda points: approximate(points) + self.exact_part.block(points)

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        prior_mean = self.exact_part.evaluate(self.exact_part.block, new)[1]
        gp, density = self.gp.updated(new, y - first_rows(prior_mean, len(y)), noise)
        return RefinedPosterior(gp, self.exact_part), density
