"""The posterior at many points jointly: its covariance, and draws from it.

The function is its mean, plus the features times their weights' error, plus each point's
leftover. The leftovers' covariance goes through a root, which keeps it PSD for any
model, with the variances that `predict` gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.entry import entry
from ..core.transforms import constant
from ..kernels.base import KernelLike, vectorised
from ..kernels.points import Points
from ..linalg.cholesky import (
    beyond_round_off,
    pivoted_factor,
    root_with_diagonal,
    shortened,
)
from ..linalg.dense import magnitude, nonzero, safe_sqrt, symmetrised
from ..matrices.groups import Groups
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sources import NewPoints, with_kernel
from ..tall.batches import for_each, rows_of
from ..tiles.memory import require_room
from ..tiles.random import draws_of, gaussian
from ..tiles.tiling import Tiling
from .local import Conditioned
from .posterior import Posterior

DENSE_UP_TO = 2048
"""The most points whose draws come from their whole covariance."""
# Above that, the leftovers have this rank, plus what is left within groups of this size.
_RANK = _GROUP = 256
# Smaller pivots than this share of the largest would magnify the covariance's errors.
_LEAST_PIVOT = 1e-3


class _Joint(NamedTuple):
    """The posterior on row arrays of new points."""

    posterior: Posterior
    kernel: KernelLike
    tiling: Tiling
    at: Conditioned
    variances: Float[Array, " padded"]
    """The leftovers'."""

    @staticmethod
    def of(posterior: Posterior, new: NewPoints, name: str) -> "_Joint":
        features = posterior.features.expansion()
        source = with_kernel(features.source, name)

        def tile(points: Points) -> tuple[Conditioned, Array]:
            at = posterior.conditioned(features, points)
            prior = source.prior_variance(points)
            return at, posterior.local.leftover_variances(prior, at.explained())

        tiling, (at, variances) = features.evaluate(tile, new)
        return _Joint(posterior, source.kernel, tiling, at, tiling.masked(variances))

    def leftovers(self, others: Conditioned) -> Float[Array, "padded others"]:
        kernel = vectorised(self.kernel).pairwise
        return self.posterior.local.leftovers(kernel, self.at, others)

    def weight_root(self) -> Float[Array, "padded r"]:
        """A root of the covariance that the uncertain weights give."""
        covariance = self.posterior.covariance
        # The variances span many orders of magnitude, and the correlations do not.
        scales = nonzero(safe_sqrt(constant(jnp.diagonal(covariance))))[:, None]
        # Equal pivots would leave their order, and so each key's draw, to round-off.
        scales *= jnp.linspace(1, 2, len(scales), dtype=scales.dtype)[:, None]
        root = pivoted_factor(symmetrised(covariance / scales / scales.T)).root
        return self.at.corrected @ (scales * root)


@entry
def covariance(posterior: Posterior, new: NewPoints) -> Float[Array, "m padded"]:
    """The columns beyond the mth are padding."""
    m = len(new.points.value)
    require_room((m, 3 * m), posterior.weights.dtype)
    joint = _Joint.of(posterior, new, "`covariance`")
    root, rest = root_with_diagonal(joint.leftovers(joint.at), joint.variances)
    root = jnp.hstack([joint.weight_root(), root])
    return joint.tiling.result(symmetrised(root @ root.T) + jnp.diag(rest))


@entry
def sample(
    posterior: Posterior,
    new: NewPoints,
    shape: int | tuple[int, ...],
    key: PRNGKeyArray,
) -> Float[Array, "..."]:
    joint = _Joint.of(posterior, new, "`sample`")
    mean = posterior.mean_at(joint.at)
    leftovers = _densely if len(new.points.value) <= DENSE_UP_TO else _by_groups

    def draw(count: int, key: PRNGKeyArray) -> Array:
        weight_key, key = jax.random.split(key)
        root, width = joint.weight_root(), count * mean.shape[1]
        draws = root @ jax.random.normal(weight_key, (root.shape[1], width), root.dtype)
        draws += leftovers(joint, width, key)
        return posterior.shaped(mean[..., None] + draws.reshape(*mean.shape, count))

    return draws_of(draw, joint.tiling, shape, key)


def _coloured(matrix: Array, variances: Array, white: Float[Array, "m twice"]) -> Array:
    root, rest = root_with_diagonal(matrix, variances)
    shared, own = jnp.split(white, 2, axis=1)
    # The root of a rest that is only round-off would move a draw by √eps.
    return root @ shared + safe_sqrt(beyond_round_off(rest, variances))[:, None] * own


def _densely(
    joint: _Joint, count: int, key: PRNGKeyArray
) -> Float[Array, "padded count"]:
    white = gaussian(joint.tiling, 2 * count, joint.variances.dtype, key)
    return _coloured(joint.leftovers(joint.at), joint.variances, white)


def _by_groups(
    joint: _Joint, count: int, key: PRNGKeyArray
) -> Float[Array, "padded count"]:
    """Draws from `block_nystrom`'s approximation of the leftovers' covariance."""
    m, at, kernel = joint.tiling.n, joint.at, vectorised(joint.kernel).pairwise
    groups = Groups(KernelMatrix(joint.kernel, constant(at.points.value[:m])), _GROUP)
    # Even steps through the tree's order spread the pivots over the points.
    pivots = groups.members.ravel()[np.linspace(0, m - 1, _RANK, dtype=np.int32)]
    columns = joint.leftovers(at.at(pivots))
    floor = _LEAST_PIVOT * magnitude(joint.variances)
    core = pivoted_factor(symmetrised(columns[pivots]), floor)
    root, left = shortened(columns[:, core.order] @ core.inverse.T, joint.variances)
    shared_key, own_key = jax.random.split(key)
    white = gaussian(joint.tiling, 2 * count, root.dtype, own_key)

    def within(rows: Array) -> Array:
        matrix = joint.posterior.local.close_leftovers(kernel, at.at(rows))
        matrix -= root[rows] @ root[rows].T
        return _coloured(matrix, rows_of(left, rows), white[rows])

    entries = _GROUP * max(_GROUP, 2 * count) * 8
    own = jax.lax.collapse(for_each(within, groups.members, entries=entries), 0, 2)
    own = joint.tiling.pad(rows_of(own, groups.places()[:m]))
    return own + root @ jax.random.normal(shared_key, (_RANK, count), root.dtype)
