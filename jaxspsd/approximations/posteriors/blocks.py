"""The posterior of `block_nystrom`: a new point joins its nearest row's group (PIC)."""

import functools
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.meshes import as_local
from ...core.row_axes import PER_ROW
from ...kernels.points import Points
from ...linalg.whitener import solved_by
from ...matrices.groups import Groups
from ...tall.batches import for_each
from ..system import Pairwise, Prediction, refuse_update
from .features import AbstractFeaturePosterior, Conditioned, conditioned_on


class AbstractBlockPosterior(AbstractFeaturePosterior):
    """A point's rows N are a group, whose S is already factorised."""

    groups: Groups
    whiteners: Float[Array, "groups size size"]
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    share: Float[Array, ""]
    """The residual is `share`·K − FFᵀ. It is 1, or the sum of an ensemble's weights."""

    def condition(self, points: Points, features: Float[Array, "m r"]) -> Conditioned:
        members, training = self.groups.members, (self.factor, self.targets)

        def one(point: Points, features: Array, group: Array) -> Conditioned:
            # A constant group keeps `vmap` from copying the one block for every point.
            place = group if len(members) > 1 else 0
            rows, whitener = as_local(members)[place], as_local(self.whiteners)[place]
            solve = functools.partial(solved_by, whitener)
            return conditioned_on(
                self.groups, training, point, features, rows, solve, self.share
            )

        size = members.shape[1]
        entries = size * (max(size, features.shape[1]) if len(members) > 1 else 1)
        groups = self.groups.nearest(points, 1)[1]
        return for_each(one, points, features, groups, entries=entries)

    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        left, right = a.details, b.details
        residual = (
            self.share * kernel(a.points, b.points) - left.features @ right.features.T
        )
        together = left.rows[:, :1] == right.rows[:, :1].T
        return jnp.where(together, residual - left.whitened @ right.whitened.T, 0)


class BlockPosterior(AbstractBlockPosterior):
    model: str = eqx.field(static=True)
    """Its name, for messages."""
    noise: Float[Array, "..."] | None = eqx.field(metadata=PER_ROW)
    """`None` if it was loaded from a file that lacks it."""

    def leftover(
        self, at: Conditioned, prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        noise = jnp.zeros((), prior.dtype) if self.noise is None else self.noise
        return at.leftover(prior, noise)

    def method(self) -> str:
        return f"{self.model} at rank {len(self.weights.mean)}"

    def with_room_for(self, count: int) -> NoReturn:
        refuse_update(self.model)
