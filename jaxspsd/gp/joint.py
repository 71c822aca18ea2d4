"""The posterior at many points jointly: its covariance, and draws from it.

The function is its mean, plus a low-rank part that all points share, plus each point's
leftover. The leftovers' covariance goes through a root, which keeps it PSD for any
posterior, with the variances that `predict` gives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.system import AbstractPosterior, Prediction
from ..core.transforms import constant
from ..kernels.base import KernelLike, vectorised
from ..linalg.cholesky import (
    beyond_round_off,
    pivoted_factor,
    root_with_diagonal,
    shortened,
)
from ..linalg.dense import magnitude, safe_sqrt, symmetrised
from ..matrices.groups import Groups
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sources import NewPoints, with_kernel
from ..tall.batches import for_each, rows_of
from ..tiles.memory import require_room
from ..tiles.random import gaussian
from ..tiles.tiling import Tiling

DENSE_UP_TO = 2048
"""The most points whose draws come from their whole covariance."""
# Above that, the leftovers have this rank, plus what is left within groups of this size.
_RANK = _GROUP = 256
# Smaller pivots than this share of the largest would magnify the covariance's errors.
_LEAST_PIVOT = 1e-3


class _Joint(NamedTuple):
    """The posterior on row arrays of new points."""

    posterior: AbstractPosterior
    kernel: KernelLike
    tiling: Tiling
    at: Prediction
    variances: Float[Array, " padded"]
    """The leftovers'."""

    @staticmethod
    def of(posterior: AbstractPosterior, new: NewPoints, name: str) -> "_Joint":
        source = with_kernel(posterior.source, name)
        tiling, at = source.evaluate(
            lambda points: posterior.predict(points, source.prior_variance(points)),
            new,
            sums_over_rows=posterior.sums_over_rows,
        )
        return _Joint(posterior, source.kernel, tiling, at, tiling.masked(at.leftover))

    def leftovers(self, others: Prediction) -> Float[Array, "padded others"]:
        return self.posterior.leftovers(
            vectorised(self.kernel).pairwise, self.at, others
        )


def covariance(
    posterior: AbstractPosterior, new: NewPoints
) -> Float[Array, "m padded"]:
    """For an entry point to return. The columns beyond the mth are padding."""
    m = len(new.points.value)
    require_room((m, 3 * m), posterior.source.schema.dtype)
    joint = _Joint.of(posterior, new, "`covariance`")
    root, rest = root_with_diagonal(joint.leftovers(joint.at), joint.variances)
    root = jnp.hstack([posterior.shared_root(joint.at), root])
    return joint.tiling.result(symmetrised(root @ root.T) + jnp.diag(rest))


def sampler(
    posterior: AbstractPosterior, new: NewPoints
) -> tuple[Tiling, Callable[[int, PRNGKeyArray], Array]]:
    """The points' tiling; and from a count and a key, draws of shape (padded, k, count)."""
    joint = _Joint.of(posterior, new, "`sample`")
    leftovers = _densely if len(new.points.value) <= DENSE_UP_TO else _by_groups

    def draw(count: int, key: PRNGKeyArray) -> Array:
        (shared_key, key), mean = jax.random.split(key), joint.at.mean
        root, width = posterior.shared_root(joint.at), count * mean.shape[1]
        draws = root @ jax.random.normal(shared_key, (root.shape[1], width), root.dtype)
        draws += leftovers(joint, width, key)
        return mean[..., None] + draws.reshape(*mean.shape, count)

    return joint.tiling, draw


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
        matrix = joint.posterior.close_leftovers(kernel, at.at(rows))
        matrix -= root[rows] @ root[rows].T
        return _coloured(matrix, rows_of(left, rows), white[rows])

    entries = _GROUP * max(_GROUP, 2 * count) * 8
    own = jax.lax.collapse(for_each(within, groups.members, entries=entries), 0, 2)
    own = joint.tiling.pad(rows_of(own, groups.places()[:m]))
    return own + root @ jax.random.normal(shared_key, (_RANK, count), root.dtype)
