"""Spectral clustering on an approximation's low-rank part."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..approximations.approximation import Approximation, basis_map, decomposition_of
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_key
from ..linalg.dense import magnitude, nonzero, orientation, safe_sqrt
from ..matrices.expansion import Predictor
from ..matrices.sources import NewPoints
from ..tall.kmeans import kmeans, nearest
from .pca import principal_axes


class Clustering(eqx.Module):
    """What `spectral_clustering` returns: clusters, which extend to new points.

    **Attributes:**

    - `labels`: each row's cluster.
    - `embedding`: the unit rows that were clustered.

    ```python
    clustering = sp.spectral_clustering(A, 2, key=key)
    assert clustering.embedding.shape == (200, 2)
    ```
    """

    labels: Int[Array, " n"]
    embedding: Float[Array, "n k"]
    _predictor: Predictor
    _centres: Float[Array, "k k"]

    def predict(self, x_new: Numeric) -> Int[Array, " m"]:
        """Assign new points to clusters, in O(rank·clusters) time for each.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** a label for each point.

        ```python
        clustering = sp.spectral_clustering(A, 2, key=key)
        assert clustering.predict(x_new).shape == (5,)
        ```
        """
        return _predict(self._predictor, self._predictor.convert(x_new), self._centres)


@entry
def _predict(
    predictor: Predictor, new: NewPoints, centres: Numeric
) -> Int[Array, " m"]:
    return predictor.expansion()(new, lambda rows: nearest(_unit_rows(rows), centres))


def _unit_rows(rows: Float[Array, "m k"]) -> Float[Array, "m k"]:
    rows /= nonzero(jax.lax.stop_gradient(jnp.abs(rows)).max(axis=1, keepdims=True))
    return rows / nonzero(safe_sqrt(jnp.sum(rows * rows, axis=1, keepdims=True)))


@entry
def spectral_clustering(
    A: Approximation, clusters: int, *, key: PRNGKeyArray
) -> Clustering:
    """k-means on the leading eigenvectors of D^(−1/2) ΦΦᵀ D^(−1/2), as unit rows.

    Prefer it to plain k-means for clusters that are not round. ΦΦᵀ is `A`'s low-rank
    part, and D its row sums. Those of an approximation can be too small, or negative, so
    each is at least its diagonal entry of `A`, as a non-negative kernel's are.
    O(n·rank²) time. Ng, Jordan and Weiss (2001).

    **Arguments:**

    - `A`: an `Approximation` of the affinities.
    - `clusters`: how many, at most its number of columns.
    - `key`: a PRNG key, for k-means.

    **Returns:** a `Clustering`.

    ```python
    clustering = sp.spectral_clustering(A, 2, key=key)
    assert clustering.labels.max() == 1
    ```
    """
    decomposition = decomposition_of(A)
    part = decomposition.low_rank
    tiling, root = part.tiling, part.root()
    total = part.project(tiling.is_real().astype(A.dtype)[:, None])
    degrees = part.expand(root @ (root.T @ total))[:, 0]
    degrees = jnp.maximum(degrees, decomposition.diagonal())
    usable = degrees > 1e-20 * magnitude(degrees)
    weights = jnp.where(usable, 1 / jnp.where(usable, degrees, 1), 0)
    values, axes = principal_axes(part, part.gram(weights), clusters, "clusters")
    A._resolution.require_rank(clusters, A.rank, "clusters")
    A._resolution.require_clear(basis_map(A).source, A.rank, clusters, "clusters")
    # These axes give unit eigenvectors, but for a factor √degree on each row, which
    # scaling the rows to unit length removes anyway.
    is_real = values > 1e-6 * values[0]
    axes *= jnp.where(is_real, jax.lax.rsqrt(jnp.where(is_real, values, 1)), 0)[None]
    vectors = part.expand(axes)
    signs = orientation(vectors)
    axes, embedding = axes * signs, _unit_rows(vectors * signs)
    centres = kmeans(tiling, jax.lax.stop_gradient(embedding), clusters, as_key(key))
    labels, embedding = map(tiling.result, (nearest(embedding, centres), embedding))
    return Clustering(labels, embedding, Predictor(basis_map(A).times(axes)), centres)
