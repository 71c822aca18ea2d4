"""A refined GP: the approximate one on the residual, with k(x, X)·a as its prior mean."""

from collections.abc import Callable

from jaxtyping import Array, Float

from ...approximations.system import AbstractPosterior, Density, Pairwise, Prediction
from ...kernels.points import Points
from ...matrices.expansion import RowExpansion
from ...matrices.sources import AbstractSource, NewPoints
from ...tiles.padding import first_rows


class RefinedPosterior(AbstractPosterior):
    """Its covariance is the approximate posterior's. A new point takes O(n) more time."""

    approximate: AbstractPosterior
    exact_part: RowExpansion
    """k(x, X)·a, on the rows that were refined. Those of an update have no part in it."""

    @property
    def source(self) -> AbstractSource:
        return self.approximate.source

    @property
    def sums_over_rows(self) -> bool:
        return True

    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        at = self.approximate.predict(points, prior)
        return at._replace(mean=at.mean + self.exact_part.block(points))

    def mean_function(self) -> Callable[[Points], Array]:
        approximate = self.approximate.mean_function()
        return lambda points: approximate(points) + self.exact_part.block(points)

    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        return self.approximate.leftovers(kernel, a, b)

    @property
    def has_seams(self) -> bool:
        return self.approximate.has_seams

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        return self.approximate.together(kernel, a)

    def shared_root(self, a: Prediction) -> Float[Array, "m r"]:
        return self.approximate.shared_root(a)

    def method(self) -> str:
        return self.approximate.method()

    def with_room_for(self, count: int) -> AbstractPosterior:
        return RefinedPosterior(self.approximate.with_room_for(count), self.exact_part)

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        prior_mean = self.exact_part.evaluate(self.exact_part.block, new)[1]
        centred = y - first_rows(prior_mean, len(y))
        approximate, density = self.approximate.updated(new, centred, noise)
        return RefinedPosterior(approximate, self.exact_part), density
