"""Prediction from the features of a low-rank part, corrected by the rows near a point.

Let f be the point's features, N some rows near it, S the residual plus noise on N, and k
the residual between the point and N. With a = S⁻¹k, the mean gains a·y[N], the variance
loses a·k, and the features' weights act on f − F[N]ᵀa in place of f. What neither they
nor N explain of the function is the point's *leftover*.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.transforms import constant
from ...kernels.distances import finer_distances
from ...kernels.points import Points
from ...linalg.cholesky import pivoted_factor
from ...linalg.dense import nonzero, safe_sqrt, squared_norms, symmetrised
from ...linalg.whitener import Solved
from ...matrices.expansion import AbstractExpansion
from ...matrices.groups import Groups
from ...matrices.sources import AbstractSource
from ...tall.batches import rows_of
from ..residuals.block import significance
from ..system import AbstractPosterior, Pairwise, Prediction
from .weights import Weights


class Conditioned(NamedTuple):
    """New points, each conditioned on its rows N."""

    features: Float[Array, "m r"]
    corrected: Float[Array, "m r"]
    """f − F[N]ᵀa."""
    local_mean: Float[Array, "m k"]
    """a·y[N]."""
    rows: Int[Array, "m count"]
    weights: Float[Array, "m count"]
    """a."""
    whitened: Float[Array, "m count"]
    """L⁻¹k, for S = LLᵀ."""

    def leftover(
        self, prior: Float[Array, " m"], noise: Float[Array, "..."]
    ) -> Float[Array, " m"]:
        """The leftover's variance, given the training rows' `noise`.

        It is a difference, which round-off can swamp. But it is never less than the noise
        that a·y[N] brings in, and that is a sum of squares.
        """
        captured = squared_norms(self.features)
        left = prior - captured - squared_norms(self.whitened)
        noise = rows_of(noise, self.rows) if noise.ndim else noise
        brought = jnp.sum(self.weights**2 * noise, axis=1)
        return jnp.maximum(significance(prior, captured) ** 2 * left, brought)


def conditioned_on(
    groups: Groups,
    training: tuple[Float[Array, "padded r"], Float[Array, "padded k"]],
    point: Points,
    features: Array,
    rows: Array,
    solve: Callable[[Array], Solved],
    share: Any = 1,
) -> Conditioned:
    """One point, given F and y, its `rows` N, and how to `solve` with S.

    The residual is `share`·K − FFᵀ.
    """
    theirs, targets = (rows_of(part, rows) for part in training)
    residual = share * groups.entries(point, rows) - theirs @ features
    diagonal = share * rows_of(groups.diagonal, rows)
    whitened, weights = solve(significance(diagonal, squared_norms(theirs)) * residual)
    corrected = features - weights @ theirs
    return Conditioned(features, corrected, weights @ targets, rows, weights, whitened)


class AbstractFeaturePosterior(AbstractPosterior):
    """A kind says which rows N a point has, in `condition`."""

    features: AbstractExpansion
    weights: Weights

    @abc.abstractmethod
    def condition(
        self, points: Points, features: Float[Array, "m r"]
    ) -> Conditioned: ...

    @abc.abstractmethod
    def leftover(
        self, at: Conditioned, prior: Float[Array, " m"]
    ) -> Float[Array, " m"]: ...

    @property
    def source(self) -> AbstractSource:
        return self.features.source

    @property
    def sums_over_rows(self) -> bool:
        return self.features.sums_over_rows

    @finer_distances()
    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        at = self.condition(points, self.features.block(points))
        mean = at.corrected @ self.weights.mean + at.local_mean
        shared = jnp.sum(
            (at.corrected @ self.weights.covariance) * at.corrected, axis=1
        )
        leftover = self.leftover(at, prior)
        return Prediction(points, mean, leftover, at, jnp.maximum(shared, 0))

    def shared(self, corrected: Float[Array, "m r"]) -> Float[Array, "m m"]:
        """The covariance that the weights give to points with `corrected` features."""
        return corrected @ self.weights.covariance @ corrected.T

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        return self.leftovers(kernel, a, a) + self.shared(a.details.corrected)

    def shared_root(self, a: Prediction) -> Float[Array, "m r"]:
        covariance = self.weights.covariance
        # The variances span many orders of magnitude, and the correlations do not.
        scales = nonzero(safe_sqrt(constant(jnp.diagonal(covariance))))[:, None]
        # Equal pivots would leave their order, and so each key's draw, to round-off.
        scales *= jnp.linspace(1, 2, len(scales), dtype=scales.dtype)[:, None]
        root = pivoted_factor(symmetrised(covariance / scales / scales.T)).root
        return a.details.corrected @ (scales * root)
