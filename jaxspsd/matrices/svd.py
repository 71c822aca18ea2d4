"""The randomized SVD of a symmetric matrix."""

from jaxtyping import Array, Float, PRNGKeyArray

from ..core.memory import require_memory
from ..linalg.dense import magnitude
from ..linalg.spectral import constant_eigh
from .base import Matrix
from .basis import orthonormal_basis
from .products import gram
from .random import gaussian


def leading_directions(
    K: Matrix, k: int, probes: int, key: PRNGKeyArray
) -> tuple[Float[Array, "padded k"], Float[Array, ""]]:
    """The top `k` right singular vectors of QᵀK, for Q = orth(KΩ), and a unit.

    Each vector's norm is its singular value in that unit. Taken as norms, the small
    values keep their digits, and `eigh` stays off the derivative's path.
    """
    probes = min(probes, K.tiling.n)
    require_memory(K.tiling.local, probes, K.dtype)
    sketch = K.times(gaussian(K.tiling, probes, K.dtype, key))
    image = K.times(orthonormal_basis(K.tiling, sketch).vectors())
    unit = magnitude(image)
    _, axes = constant_eigh(gram(K.tiling, image, of=lambda rows: rows / unit))
    return image @ (axes[:, -k:] / unit), unit
