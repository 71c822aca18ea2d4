"""What every refinement shares: its arguments, and the report on how it went."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.transforms import constant
from ..inputs.arguments import Numeric, as_scalar
from ..inputs.checks import require, require_positive
from ..inputs.display import shown
from ..matrices.base import AbstractMatrix, require_same_size
from ..matrices.expansion import RowExpansion
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..tiles.progress import draw_pass
from ..tiles.tiling import Tiling

MOST_PASSES = 32


class Refinement(eqx.Module):
    """How far a result that was given `refine=K` is from the exact one.

    **Attributes:**

    - `passes`: how many passes over K it made.
    - `error`: an estimate of what is left, in the units of `tolerance`.
    - `converged`: whether that is within `tolerance`. If not, the result is the best pass.

    ```python
    refinement = sp.gp_regression(A, y, noise=0.1, refine=K).refinement
    assert refinement.converged and refinement.error <= 0.1
    ```
    """

    passes: Int[Array, ""]
    error: Float[Array, ""]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        parts = {
            "passes": self.passes,
            "error": self.error,
            "converged": self.converged,
        }
        facts = (f"{name}={shown(value, 2)}" for name, value in parts.items())
        return f"Refinement({', '.join(facts)})"


class Request(eqx.Module):
    """The exact matrix, and when to stop. Its row arrays are the approximation's."""

    K: AbstractMatrix
    tiling: Tiling
    """The approximation's, which may have other tiles than K's, or another mesh."""
    tolerance: Float[Array, ""]
    passes: Int[Array, ""]

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """One pass."""
        product = self.K.times(self.K.tiling.adopt(rows, self.tiling))
        return self.tiling.adopt(product, self.K.tiling)

    def expansion(self, weights: Float[Array, "padded k"]) -> RowExpansion:
        """The function x ↦ k(x, X)·`weights`."""
        K = self.K
        return RowExpansion.of(
            K.laid_out(self.tiling) if isinstance(K, KernelMatrix) else K, weights
        )

    def show(self, passes: Array, error: Array) -> None:
        if self.K.tiling.progress:
            draw_pass(passes, error)

    def report(self, passes: Array, error: Array) -> Refinement:
        return constant(Refinement(passes, error, error <= self.tolerance))


def read_request(
    refine: MatrixLike | None,
    tolerance: Numeric | None,
    passes: Numeric | None,
    default_tolerance: float,
    tiling: Tiling,
) -> Request | None:
    """A user's arguments, for an approximation with this `tiling`."""
    if refine is None:
        for name, value in [("tolerance", tolerance), ("passes", passes)]:
            if value is not None:
                raise TypeError(f"`{name}` is for refinement, so it needs `refine=K`.")
        return None
    if eqx.is_array(refine) and refine.ndim == 0:
        raise TypeError("`refine` must be the matrix itself, as in `refine=K`.")
    K = as_matrix(refine, "refine")
    require_same_size(K, tiling, "A", "refine")
    tolerance = default_tolerance if tolerance is None else tolerance
    require_positive(
        tolerance := as_scalar(tolerance, "tolerance", K.dtype), "tolerance"
    )
    # The count is traced, so that every count shares one program.
    passes = jnp.asarray(MOST_PASSES if passes is None else passes)
    if passes.ndim or not jnp.issubdtype(passes.dtype, jnp.integer):
        raise TypeError(
            f"`passes` must be an integer, but has dtype {passes.dtype} and shape "
            f"{passes.shape}."
        )
    require(passes >= 1, "`passes` must be at least 1, but got {}.", passes)
    return Request(K, tiling, constant(tolerance), passes.astype(jnp.int32))
