"""Kernel principal component analysis on an approximation's low-rank part."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation, basis_map, decomposition_of
from ..approximations.low_rank import AbstractLowRank
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_count
from ..linalg.dense import orientation
from ..linalg.spectral import leading_eigenpairs
from ..matrices.expansion import Predictor
from ..matrices.sources import NewPoints


class KernelPCA(eqx.Module):
    """What `kernel_pca` returns: an embedding, which extends to new points.

    **Attributes:**

    - `eigenvalues`: of the centred matrix, descending.
    - `embedding`: the rows' coordinates: unit eigenvectors times √eigenvalue.

    ```python
    pca = sp.kernel_pca(A, 3)
    assert pca.eigenvalues[0] >= pca.eigenvalues[1]
    ```
    """

    eigenvalues: Float[Array, " k"]
    embedding: Float[Array, "n k"]
    _predictor: Predictor
    _mean: Float[Array, "1 k"]

    def transform(self, x_new: Numeric) -> Float[Array, "m k"]:
        """Embed new points, in O(rank·components) time for each.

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
def kernel_pca(A: Approximation, components: int, *, center: bool = True) -> KernelPCA:
    """Kernel PCA on `A`'s low-rank part, scaled as scikit-learn's.

    Use it to embed points in a few dimensions. O(n·rank²) time.

    **Arguments:**

    - `A`: an `Approximation`.
    - `components`: how many, at most its number of columns.
    - `center`: whether to remove the features' mean first.

    **Returns:** a `KernelPCA`.

    ```python
    pca = sp.kernel_pca(A, 3)
    assert pca.embedding.shape == (200, 3)
    ```
    """
    part = decomposition_of(A).low_rank
    real = part.tiling.is_real().astype(A.dtype)
    mean = part.project(real[:, None]).T * (
        center / jnp.asarray(part.tiling.real_rows, A.dtype)
    )
    values, axes = principal_axes(part, part.scatter(mean), components, "components")
    A._resolution.require_rank(components, A.rank, "components")
    if center:
        A._resolution.require_centred(values, "components")
    source = basis_map(A).source
    A._resolution.require_clear(source, A.rank, components, "components", values[-1])
    embedding = part.tiling.masked(part.expand(axes) - mean @ axes)
    signs = orientation(embedding)
    axes, embedding = axes * signs, part.tiling.result(embedding * signs)
    predictor = Predictor(basis_map(A).times(axes))
    return KernelPCA(jnp.maximum(values, 0), embedding, predictor, mean @ axes)
