"""Spectral clustering on an approximation's low-rank part."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..approximations.approximation import (
    Approximation,
    basis_map,
    decomposition_of,
    request_for,
)
from ..approximations.refined_spectrum import (
    Normalised,
    leading_features,
    refined_spectrum,
)
from ..approximations.refinement import Refinement, Request
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_key
from ..inputs.checks import with_finite_entries
from ..inputs.display import described
from ..linalg.dense import magnitude, nonzero, orientation, safe_sqrt
from ..matrices.expansion import AbstractExpansion, Predictor
from ..matrices.reading import MatrixLike
from ..matrices.sources import NewPoints
from ..tall.kmeans import kmeans, nearest
from ..tiles.rows import as_row_count
from .pca import principal_axes


class Clustering(eqx.Module):
    """What `spectral_clustering` returns: clusters, which extend to new points.

    **Attributes:**

    - `labels`: each row's cluster.
    - `embedding`: the unit rows that were clustered.
    - `refinement`: a `Refinement`, or `None` without `refine`.

    ```python
    clustering = sp.spectral_clustering(A, 2, key=key)
    assert clustering.embedding.shape == (200, 2)
    ```
    """

    labels: Int[Array, " n"]
    embedding: Float[Array, "n k"]
    _predictor: Predictor
    _centres: Float[Array, "k k"]
    refinement: Refinement | None = None

    def __repr__(self) -> str:
        return described(
            "Clustering",
            labels=self.labels,
            embedding=self.embedding,
            refinement=self.refinement,
        )

    def predict(self, x_new: Numeric) -> Int[Array, " m"]:
        """Assign new points to clusters, in O(rank·clusters) time each; if refined, O(n).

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
    A: Approximation,
    clusters: int,
    *,
    key: PRNGKeyArray,
    refine: MatrixLike | None = None,
    tolerance: Numeric | None = None,
    passes: Numeric | None = None,
) -> Clustering:
    """k-means on the leading eigenvectors of D^(−1/2) ΦΦᵀ D^(−1/2), as unit rows.

    Prefer it to plain k-means for clusters that are not round. ΦΦᵀ is `A`'s low-rank
    part, and D its row sums. Those of an approximation can be too small, or negative, so
    each is at least its diagonal entry of `A`, as a non-negative kernel's are.
    O(n·rank²) time. Ng, Jordan and Weiss (2001).

    **Arguments:**

    - `A`: an `Approximation` of the affinities.
    - `clusters`: how many: at most its number of columns, unless it is refined.
    - `key`: a PRNG key.
    - `refine`, `tolerance`, `passes`: as for `Approximation.eigenpairs`. K then takes the
        place of ΦΦᵀ, and its row sums one more pass. Check the result's `.refinement`.

    **Returns:** a `Clustering`.

    ```python
    clustering = sp.spectral_clustering(A, 2, key=key)
    assert clustering.labels.max() == 1
    ```
    """
    tiling, key = decomposition_of(A).tiling, as_key(key)
    if (request := request_for(A, refine, tolerance, passes)) is None:
        vectors, expansion, refinement = *_approximate(A, clusters), None
    else:
        clusters = as_row_count(clusters, "clusters", tiling)
        vectors, expansion, refinement = _refined(A, request, clusters, key)
    A._resolution.require_rank(clusters, A.rank, "clusters")
    A._resolution.require_clear(basis_map(A).source, A.rank, clusters, "clusters")
    embedding = _unit_rows(vectors)
    centres = kmeans(tiling, jax.lax.stop_gradient(embedding), clusters, key)
    labels, embedding = map(tiling.result, (nearest(embedding, centres), embedding))
    return Clustering(labels, embedding, Predictor(expansion), centres, refinement)


def _inverse_degrees(A: Approximation, row_sums: Array) -> Float[Array, " padded"]:
    degrees = jnp.maximum(row_sums[:, 0], decomposition_of(A).diagonal())
    usable = degrees > 1e-20 * magnitude(degrees)
    return jnp.where(usable, 1 / jnp.where(usable, degrees, 1), 0)


def _approximate(A: Approximation, count: int) -> tuple[Array, AbstractExpansion]:
    """The unit eigenvectors, on the rows and at new points, but for a factor on each row.

    Scaling the rows to unit length removes that factor.
    """
    part = decomposition_of(A).low_rank
    total, root = (
        part.project(part.tiling.is_real().astype(A.dtype)[:, None]),
        part.root(),
    )
    weights = _inverse_degrees(A, part.expand(root @ (root.T @ total)))
    values, axes = principal_axes(part, part.gram(weights), count, "clusters")
    is_real = values > 1e-6 * values[0]
    axes *= jnp.where(is_real, jax.lax.rsqrt(jnp.where(is_real, values, 1)), 0)[None]
    signs = orientation(vectors := part.expand(axes))
    return vectors * signs, basis_map(A).times(axes * signs)


def _refined(
    A: Approximation, request: Request, count: int, key: PRNGKeyArray
) -> tuple[Array, AbstractExpansion, Refinement]:
    """As `_approximate`, for K itself."""
    part = decomposition_of(A).low_rank
    ones = part.tiling.is_real().astype(A.dtype)[:, None]
    weights = _inverse_degrees(A, with_finite_entries(request.times(ones)))
    matrix = Normalised(request, safe_sqrt(weights)[:, None])
    start = matrix.weights(leading_features(part, part.gram(weights), count))
    found = refined_spectrum(matrix, start, count, jax.random.fold_in(key, 1))
    found = found.scaled(found.power(-1))
    return (
        found.images,
        request.expansion(matrix.weights(found.vectors)),
        found.refinement,
    )
