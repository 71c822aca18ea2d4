"""Spectral clustering."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..approximations.approximation import Approximation, basis_map, operator_of
from ..core.arguments import Numeric, as_key
from ..core.entry import entry
from ..kernels.points import Points
from ..linalg.dense import magnitude, nonzero, orientation, safe_sqrt
from ..matrices.expansion import Fitted
from .kmeans import kmeans, nearest
from .pca import principal_axes


class Clustering(eqx.Module):
    """What `spectral_clustering` returns.

    **Attributes:**

    - `labels`: each row's cluster.
    - `embedding`: the unit rows that were clustered.
    """

    labels: Int[Array, " n"]
    embedding: Float[Array, "n k"]
    _fitted: Fitted
    _centres: Float[Array, "k k"]

    def predict(self, x_new: Numeric) -> Int[Array, " m"]:
        """The clusters of new points. If K was an array, pass the cross block."""
        return _predict(self, self._fitted.convert(x_new))


@entry
def _predict(clustering: Clustering, points: Points) -> Int[Array, " m"]:
    return nearest(
        _unit_rows(clustering._fitted.expansion()(points)), clustering._centres
    )


def _unit_rows(rows: Float[Array, "m k"]) -> Float[Array, "m k"]:
    rows /= nonzero(jax.lax.stop_gradient(jnp.abs(rows)).max(axis=1, keepdims=True))
    return rows / nonzero(safe_sqrt(jnp.sum(rows * rows, axis=1, keepdims=True)))


@entry
def spectral_clustering(
    A: Approximation, clusters: int, *, key: PRNGKeyArray
) -> Clustering:
    """k-means on the leading eigenvectors of D^(−1/2) ΦΦᵀ D^(−1/2), as unit rows.

    ΦΦᵀ is `A`'s low-rank part, and D its row sums. Those of an approximation can be too
    small, or negative, so each is at least its diagonal entry of `A`, as a non-negative
    kernel's are. O(n·rank²) time. Ng, Jordan and Weiss (2001).
    """
    operator = operator_of(A)
    part, tiling, root = operator.low_rank, operator.tiling, operator.low_rank.root()
    total = part.project(tiling.is_real().astype(A.dtype)[:, None])
    degrees = part.expand(total if root is None else root @ (root.T @ total))[:, 0]
    degrees = jnp.maximum(degrees, operator.diagonal())
    usable = degrees > 1e-20 * magnitude(degrees)
    weights = jnp.where(usable, 1 / jnp.where(usable, degrees, 1), 0)
    values, axes = principal_axes(part, part.gram(weights), clusters, "clusters")
    A._resolution.require_rank(clusters, A.rank, "clusters")
    # Eigenvectors of unit norm. Scaling the rows then cancels their degrees.
    is_real = values > 1e-6 * values[0]
    axes *= jnp.where(is_real, jax.lax.rsqrt(jnp.where(is_real, values, 1)), 0)[None]
    vectors = part.expand(axes)
    signs = orientation(vectors)
    axes, embedding = axes * signs, _unit_rows(vectors * signs)
    centres = kmeans(tiling, jax.lax.stop_gradient(embedding), clusters, as_key(key))
    labels, embedding = map(tiling.unpad, (nearest(embedding, centres), embedding))
    return Clustering(labels, embedding, Fitted(basis_map(A).times(axes)), centres)
