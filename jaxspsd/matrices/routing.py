"""Sending new points to their clusters, down a tree of hyperplanes.

The node that holds clusters `low` to `high` splits at cluster `(low + high) // 2`, which
also numbers its hyperplane.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..kernels.points import Points
from .expansion import Expansion
from .sites import Sites, entries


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


def descend(low: Array, high: Array, right: Array) -> tuple[Array, Array]:
    middle = (low + high) // 2
    right = right | (middle == low)
    return jnp.where(right, middle, low), jnp.where(right, high, middle)


class RoutedExpansion(Expansion):
    """One expansion for each cluster, of which a point sees only its own.

    As built, each cluster has its own outputs, so apply `times` before evaluating it.
    """

    router: Router
    separate: bool = eqx.field(static=True)

    @staticmethod
    def of(
        plain: Expansion, router: Router, separate: bool = True
    ) -> "RoutedExpansion":
        shared = (plain.kernel, plain.anchors, plain.weights, plain.tiling)
        return RoutedExpansion(
            *shared, plain.stored_variance, False, plain.schema, router, separate
        )

    def times(self, matrix: Float[Array, "r k"]) -> "RoutedExpansion":
        clusters = len(self.weights) if self.separate else 1
        each = matrix.reshape(clusters, -1, matrix.shape[1])
        plain = self.with_weights(self.weights @ each)
        return self.of(plain, self.router, separate=False)

    def block(self, points: Points) -> Float[Array, "m r"]:
        assert not self.separate
        clusters, anchors, _ = self.weights.shape
        owners = jnp.arange(clusters * anchors) // anchors
        block = entries(self.kernel, Sites.outside(points), self.anchors)
        block = jnp.where(self.router(points)[:, None] == owners[None, :], block, 0)
        return block @ self.weights.reshape(clusters * anchors, -1)
