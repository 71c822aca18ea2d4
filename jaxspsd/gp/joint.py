"""The posterior at many points jointly: its covariance, and draws from it.

The function is its mean, plus a low-rank part that all points share, plus each point's
leftover. The leftovers' covariance goes through a root, which keeps it PSD for any
posterior, with the variances that `predict` gives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.system import AbstractPosterior, Pairwise, Prediction
from ..core.transforms import constant
from ..kernels.base import KernelLike, vectorised
from ..kernels.points import Points
from ..linalg.cholesky import root_with_diagonal
from ..linalg.dense import safe_sqrt, symmetrised
from ..matrices.groups import embedding_of
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sources import NewPoints, with_kernel
from ..tiles.memory import require_room
from ..tiles.random import gaussian
from ..tiles.tiling import Tiling
from .sequential import Sequence

DENSE_UP_TO = 2048
"""The most points whose draws come from their whole covariance, if that has no seams."""


class _Joint(NamedTuple):
    """The posterior on row arrays of new points."""

    posterior: AbstractPosterior
    kernel: KernelLike
    tiling: Tiling
    at: Prediction
    priors: Float[Array, " padded"]

    @staticmethod
    def of(posterior: AbstractPosterior, new: NewPoints, name: str) -> "_Joint":
        source = with_kernel(posterior.source, name)

        def tile(points: Points) -> tuple[Prediction, Array]:
            priors = source.prior_variance(points)
            return posterior.predict(points, priors), priors

        tiling, (at, priors) = source.evaluate(
            tile, new, sums_over_rows=posterior.sums_over_rows
        )
        return _Joint(posterior, source.kernel, tiling, at, priors)

    @property
    def pairwise(self) -> Pairwise:
        return vectorised(self.kernel).pairwise

    def root(self) -> tuple[Float[Array, "padded _"], Float[Array, " padded"]]:
        """R and d, for which the covariance is RRᵀ + diag(d)."""
        posterior, at = self.posterior, self.at
        root, rest = root_with_diagonal(
            posterior.leftovers(self.pairwise, at, at),
            self.tiling.masked(at.leftover),
            constant(self.priors),
        )
        return jnp.hstack([posterior.shared_root(at), root]), rest


def covariance(
    posterior: AbstractPosterior, new: NewPoints, finish: Callable[[Array], Array]
) -> Float[Array, "m padded ..."]:
    """For an entry point to return. The columns beyond the mth are padding."""
    m = len(new.points.value)
    require_room((m, 3 * m), posterior.source.schema.dtype)
    joint = _Joint.of(posterior, new, "`covariance`")
    root, rest = joint.root()
    return joint.tiling.result(finish(symmetrised(root @ root.T) + jnp.diag(rest)))


def sampler(
    posterior: AbstractPosterior, new: NewPoints
) -> tuple[Tiling, Callable[[int, PRNGKeyArray], Array]]:
    """The points' tiling; and from a count and a key, draws of shape (padded, k, count)."""
    joint = _Joint.of(posterior, new, "`sample`")
    is_dense = joint.tiling.has_at_most(DENSE_UP_TO) and not posterior.has_seams

    def draw(count: int, key: PRNGKeyArray) -> Array:
        mean, centred = joint.at.mean, _densely if is_dense else _in_sequence
        draws = centred(joint, count * mean.shape[1], key)
        return mean[..., None] + draws.reshape(*mean.shape, count)

    return joint.tiling, draw


def _densely(
    joint: _Joint, count: int, key: PRNGKeyArray
) -> Float[Array, "padded count"]:
    (root, rest), (shared_key, key) = joint.root(), jax.random.split(key)
    pivots, own = jnp.split(
        gaussian(joint.tiling, 2 * count, root.dtype, key), 2, axis=1
    )
    shared = jax.random.normal(
        shared_key, (root.shape[1] - len(root), count), root.dtype
    )
    return root @ jnp.vstack([shared, pivots]) + safe_sqrt(rest)[:, None] * own


def _in_sequence(
    joint: _Joint, count: int, key: PRNGKeyArray
) -> Float[Array, "padded count"]:
    points = constant(joint.at.points)
    embedding = embedding_of(KernelMatrix(joint.kernel, points.value), joint.priors)
    sequence = Sequence.of(
        functools.partial(joint.posterior.together, joint.pairwise),
        joint.tiling,
        joint.at,
        joint.priors,
        joint.tiling.map(constant(embedding), points),
    )
    return sequence.draws(gaussian(joint.tiling, count, joint.priors.dtype, key))
