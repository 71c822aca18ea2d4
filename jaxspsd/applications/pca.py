"""Kernel principal component analysis."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation, basis_map, operator_of
from ..approximations.low_rank import LowRank
from ..core.arguments import Numeric, as_count
from ..core.entry import entry
from ..kernels.points import Points
from ..linalg.dense import orientation
from ..linalg.spectral import leading_eigenpairs
from ..matrices.expansion import Fitted


class KernelPCA(eqx.Module):
    """What `kernel_pca` returns.

    **Attributes:**

    - `eigenvalues`: of the centred matrix, descending.
    - `embedding`: the rows' coordinates: unit eigenvectors times √eigenvalue.
    """

    eigenvalues: Float[Array, " k"]
    embedding: Float[Array, "n k"]
    _fitted: Fitted
    _mean: Float[Array, "1 k"]

    def transform(self, x_new: Numeric) -> Float[Array, "m k"]:
        """The coordinates of new points. If K was an array, pass the cross block."""
        return _transform(self, self._fitted.convert(x_new))


@entry
def _transform(pca: KernelPCA, points: Points) -> Float[Array, "m k"]:
    return pca._fitted.expansion()(points) - pca._mean


def principal_axes(
    part: LowRank, scatter: Float[Array, "r r"], count: int, name: str
) -> tuple[Float[Array, " k"], Float[Array, "r k"]]:
    """The features' leading variances and axes, from a scatter matrix of the basis.

    The axes are given as weights on the basis.
    """
    count = as_count(count, name, most=min(part.width, part.tiling.n))
    root = part.root()
    if root is None:
        return leading_eigenpairs(scatter, count)
    values, axes = leading_eigenpairs(root.T @ scatter @ root, count)
    return values, root @ axes


@entry
def kernel_pca(A: Approximation, components: int, *, center: bool = True) -> KernelPCA:
    """The leading `components` of `A`'s low-rank part, scaled as scikit-learn's.

    With `center`, the features' mean is removed first. O(n·rank²) time.
    """
    part = operator_of(A).low_rank
    real, n = part.tiling.is_real().astype(A.dtype), part.tiling.n
    mean = part.project(real[:, None]).T * (center / n)
    values, axes = principal_axes(part, part.scatter(mean), components, "components")
    A._resolution.require_rank(components, A.rank, "components")
    if center:
        A._resolution.require_centred(values, "components")
    embedding = part.tiling.masked(part.expand(axes) - mean @ axes)
    signs = orientation(embedding)
    axes, embedding = axes * signs, part.tiling.unpad(embedding * signs)
    fitted = Fitted(basis_map(A).times(axes))
    return KernelPCA(jnp.maximum(values, 0), embedding, fitted, mean @ axes)
