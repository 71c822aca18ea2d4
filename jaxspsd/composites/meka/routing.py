"""Sending new points to their clusters, down a tree of hyperplanes.

The node that holds clusters `low` to `high` splits at cluster `(low + high) // 2`, which
also numbers its hyperplane.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...kernels.points import Points
from ...matrices.expansion import AbstractExpansion
from ...matrices.sites import Sites
from ...matrices.sources import AbstractSource
from ...tall.tree import descend


class Router(eqx.Module):
    """The hyperplanes that send a point to its cluster."""

    centre: Float[Array, " d"]
    normals: Float[Array, "b d"]
    thresholds: Float[Array, " b"]

    def __call__(self, points: Points) -> Int[Array, " m"]:
        clusters = len(self.thresholds)
        heights = points.flat().relative_to(self.centre) @ self.normals.T
        above = heights > self.thresholds[None, :]
        low, high = (jnp.full(len(above), end) for end in (0, clusters))
        for _ in range((clusters - 1).bit_length()):
            middle = (low + high) // 2
            low, high = descend(low, high, above[jnp.arange(len(above)), middle])
        return low


class RoutedExpansion(AbstractExpansion):
    """One expansion for each cluster, of which a point sees only its own.

    As built, the clusters' outputs are `separate`: each has its own k of the r columns.
    Only `times` joins them, so apply it before `block`.
    """

    source: AbstractSource
    anchors: Sites
    weights: Float[Array, "clusters anchors k"]
    router: Router
    separate: bool = eqx.field(static=True)
    sums_over_rows: ClassVar[bool] = False

    def times(self, matrix: Float[Array, "r k"]) -> "RoutedExpansion":
        clusters = len(self.weights) if self.separate else 1
        weights = self.weights @ matrix.reshape(clusters, -1, matrix.shape[1])
        return RoutedExpansion(self.source, self.anchors, weights, self.router, False)

    def block(self, points: Points) -> Float[Array, "m r"]:
        assert not self.separate
        clusters, anchors, _ = self.weights.shape
        owners = jnp.arange(clusters * anchors) // anchors
        block = self.source.block(points, self.anchors)
        block = jnp.where(self.router(points)[:, None] == owners[None, :], block, 0)
        return block @ self.weights.reshape(clusters * anchors, -1)
