"""The randomized SVD of a symmetric matrix K, given the product `times` with it."""

from collections.abc import Callable

from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from ..linalg.dense import magnitude
from ..linalg.spectral import constant_eigh
from ..tiles.memory import require_memory
from ..tiles.random import gaussian
from ..tiles.tiling import Tiling
from .basis import orthonormal_basis
from .products import gram


def leading_directions(
    tiling: Tiling,
    times: Callable[[Array], Array],
    dtype: DTypeLike,
    k: int,
    probes: int,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "padded k"], Float[Array, ""]]:
    """The top `k` right singular vectors of QᵀK, for Q = orth(KΩ), and a unit.

    Each vector's norm is its singular value in that unit. Taken as norms, the small
    values keep their digits, and `eigh` stays off the derivative's path.
    """
    probes = tiling.at_most(probes)
    require_memory(tiling.local, probes, dtype)
    sketch = times(gaussian(tiling, probes, dtype, key))
    image = times(orthonormal_basis(tiling, sketch).vectors())
    unit = magnitude(image)
    _, axes = constant_eigh(gram(tiling, image, of=lambda rows: rows / unit))
    return image @ (axes[:, -k:] / unit), unit
