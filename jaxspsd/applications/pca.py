"""Kernel principal component analysis on an approximation's low-rank part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import (
    Approximation,
    basis_map,
    decomposition_of,
    request_for,
)
from ..approximations.low_rank import AbstractLowRank
from ..approximations.refined_spectrum import (
    Normalised,
    Spectrum,
    leading_features,
    refined_spectrum,
)
from ..approximations.refinement import Refinement
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_count
from ..inputs.display import described
from ..inputs.modules import with_fields
from ..linalg.dense import epsilon, nonzero, orientation
from ..linalg.spectral import leading_eigenpairs
from ..matrices.expansion import Predictor
from ..matrices.reading import MatrixLike
from ..matrices.sources import NewPoints
from ..tiles.rows import as_row_count


class KernelPCA(eqx.Module):
    """What `kernel_pca` returns: an embedding, which extends to new points.

    **Attributes:**

    - `eigenvalues`: of the centred matrix, descending.
    - `embedding`: the rows' coordinates: unit eigenvectors times √eigenvalue.
    - `refinement`: a `Refinement`, or `None` without `refine`.

    ```python
    pca = sp.kernel_pca(A, 3)
    assert pca.eigenvalues[0] >= pca.eigenvalues[1]
    ```
    """

    eigenvalues: Float[Array, " k"]
    embedding: Float[Array, "n k"]
    _predictor: Predictor
    _mean: Float[Array, "1 k"]
    refinement: Refinement | None = None

    def __repr__(self) -> str:
        return described(
            "KernelPCA",
            eigenvalues=self.eigenvalues,
            embedding=self.embedding,
            refinement=self.refinement,
        )

    def transform(self, x_new: Numeric) -> Float[Array, "m k"]:
        """Embed new points, in O(rank·components) time for each, or with `refine`, O(n).

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** an array with a row of coordinates for each point.

        ```python
        pca = sp.kernel_pca(A, 3)
        assert jnp.allclose(pca.transform(x), pca.embedding, atol=1e-3)
        ```
        """
        return _transform(self._predictor, self._predictor.convert(x_new), self._mean)


@entry
def _transform(
    predictor: Predictor, new: NewPoints, mean: Numeric
) -> Float[Array, "m k"]:
    return predictor.expansion()(new, lambda rows: rows - mean)


def principal_axes(
    part: AbstractLowRank, scatter: Float[Array, "r r"], count: int, name: str
) -> tuple[Float[Array, " k"], Float[Array, "r k"]]:
    """The features' leading variances and axes, from a scatter matrix of the basis.

    The axes are given as weights on the basis.
    """
    count = as_count(count, name, most=part.tiling.at_most(part.width))
    root = part.root()
    values, axes = leading_eigenpairs(root.T @ scatter @ root, count)
    return values, root @ axes


@entry
def kernel_pca(
    A: Approximation,
    components: int,
    *,
    center: bool = True,
    refine: MatrixLike | None = None,
    key: PRNGKeyArray | None = None,
    tolerance: Numeric | None = None,
    passes: Numeric | None = None,
) -> KernelPCA:
    """Kernel PCA on `A`'s low-rank part, or with `refine` on K, scaled as scikit-learn's.

    Use it to embed points in a few dimensions. O(n·rank²) time, plus O(n²) for each pass.

    **Arguments:**

    - `A`: an `Approximation`.
    - `components`: how many: at most its number of columns, unless it is refined.
    - `center`: whether to remove the features' mean first.
    - `refine`, `key`, `tolerance`, `passes`: as for `Approximation.eigenpairs`, on the
        centred matrix. Check the result's `.refinement`.

    **Returns:** a `KernelPCA`.

    ```python
    pca = sp.kernel_pca(A, 3, refine=K, key=key)
    assert pca.embedding.shape == (200, 3) and pca.refinement.converged
    ```
    """
    part = decomposition_of(A).low_rank
    real = part.tiling.is_real().astype(A.dtype)
    mean = part.project(real[:, None]).T * (
        center / jnp.asarray(part.tiling.real_rows, A.dtype)
    )
    if (request := request_for(A, refine, tolerance, passes)) is None:
        pca = _approximate(A, mean, components)
    else:
        components = as_row_count(components, "components", part.tiling)
        matrix = Normalised(request, is_centred=bool(center))
        start = leading_features(part, part.scatter(mean), components)
        found = refined_spectrum(matrix, matrix.weights(start), components, key)
        pca = refined_pca(matrix, found)
    A._resolution.require_rank(components, A.rank, "components")
    if center:
        A._resolution.require_centred(pca.eigenvalues, "components")
    source, last = basis_map(A).source, pca.eigenvalues[-1]
    A._resolution.require_clear(source, A.rank, components, "components", last)
    return with_fields(pca, embedding=part.tiling.result(pca.embedding))


def _approximate(A: Approximation, mean: Float[Array, "1 r"], count: int) -> KernelPCA:
    """The embedding is still a row array, here and in `refined_pca`."""
    part = decomposition_of(A).low_rank
    values, axes = principal_axes(part, part.scatter(mean), count, "components")
    embedding = part.tiling.masked(part.expand(axes) - mean @ axes)
    signs = orientation(embedding)
    axes, embedding = axes * signs, embedding * signs
    predictor = Predictor(basis_map(A).times(axes))
    return KernelPCA(jnp.maximum(values, 0), embedding, predictor, mean @ axes)


def refined_pca(matrix: Normalised, found: Spectrum) -> KernelPCA:
    request, found = matrix.request, found.scaled(found.power(-0.5))
    weights, tiling = matrix.weights(found.vectors), request.tiling
    mean, report = jnp.zeros((1, len(found.values)), weights.dtype), found.refinement
    if matrix.is_centred:
        shares = tiling.is_real().astype(weights.dtype)[:, None] / tiling.real_rows
        # Averaging K·weights over the rows averages its round-off too. Weighing K's row
        # means would magnify theirs.
        products = request.times(jnp.hstack([shares, weights]))
        row_means, mean = products[:, 0], tiling.mean(products[:, 1:])[None]
        # Centring takes off an eigenvalue of this size, but not its round-off in each
        # product. The passes see little of that, least of all if the rows are in order.
        removed = row_means.sum() / nonzero(found.values[0])
        rounding = epsilon(removed) / 2 * removed
        report = request.report(report.passes, jnp.maximum(report.error, rounding))
    predictor = Predictor(request.expansion(weights))
    return KernelPCA(found.values, found.images, predictor, mean, report)
