"""The prototype model: the best low-rank fit within the sketch's span."""

from jaxtyping import PRNGKeyArray

from ..approximations.approximation import Approximation
from ..core.entry import entry
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sketches import SketchLike, as_sketch
from ..tall.basis import orthonormal_basis
from .compressed import core_on, from_core, require_trace_left


@entry
def prototype(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """The best `C U Cᵀ` in Frobenius norm: `U = C⁺ K C⁺ᵀ`.

    Prefer it to `nystrom` when columns are few and n is moderate. It is more accurate on
    the same sketch, for one pass over `K`: O(n²c) time and O(nc) memory.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array; with a `Projection`, a lineax operator too.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: ignored. Every model takes one.

    **Returns:** an `Approximation` with no residual.

    ```python
    B = sp.prototype(K, columns)
    ```
    """
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    basis = orthonormal_basis(K.tiling, checked.of(K))
    core = core_on(K, basis)
    require_trace_left(K, core)
    return from_core(K, checked, basis, core, model="prototype")
