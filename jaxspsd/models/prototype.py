"""The prototype model."""

from jaxtyping import PRNGKeyArray

from ..approximations.approximation import Approximation
from ..core.entry import entry
from ..matrices.basis import orthonormal_basis
from ..matrices.sketches import SketchLike, as_sketch
from ..matrices.stored import MatrixLike, as_matrix
from .core import from_core, require_trace_left


@entry
def prototype(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """The best `C U Cᵀ` in Frobenius norm: `U = C⁺ K C⁺ᵀ`.

    More accurate than `nystrom` on the same sketch, for one pass over `K`: O(n²c)
    time and O(nc) memory.
    """
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    basis = orthonormal_basis(K.tiling, checked.of(K))
    core = basis.compress(K)
    require_trace_left(K, core)
    return from_core(K, checked, basis, core)
