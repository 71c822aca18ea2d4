"""Exact solves with K, with an approximation as the preconditioner."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Bool, Float, Int

from ..approximations.approximation import Approximation
from ..core.entry import entry
from ..core.transforms import constant, solved_implicitly
from ..inputs.arguments import Numeric, PerRow, as_count, as_scalar
from ..inputs.checks import require, require_positive, with_finite_entries
from ..inputs.display import described
from ..linalg.conjugate import conjugate_gradients
from ..linalg.dense import epsilon, magnitude, nonzero
from ..matrices.base import AbstractMatrix, require_same_size
from ..matrices.operator import OperatorMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..systems.reading import as_preconditioner_of
from ..systems.vecchia.result import Vecchia
from ..tiles.rows import as_columns, as_noise, shaped_like

Preconditioner = Approximation | Vecchia | lx.AbstractLinearOperator | None


class Solution(eqx.Module):
    """What `pcg` returns: a solution, and how far it can be trusted.

    **Attributes:**

    - `value`: the solution, shaped like `y`.
    - `steps`: the iterations that the slowest column took.
    - `residual`: the largest ‖y − (K + noise)·value‖/‖y‖ of a column, computed afresh.
    - `converged`: whether that is within `rtol`. If not, `value` is the last iterate.

    ```python
    solution = sp.pcg(K, y, 0.1, preconditioner=A)
    assert solution.residual < 1e-3 and solution.steps < 20
    ```
    """

    value: Float[Array, "n ..."]
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        return described(
            "Solution",
            value=self.value,
            steps=self.steps,
            residual=self.residual,
            converged=self.converged,
        )


@entry
def pcg(
    K: MatrixLike,
    y: PerRow,
    noise: PerRow,
    *,
    preconditioner: Preconditioner,
    rtol: Numeric | None = None,
    max_steps: int = 1000,
) -> Solution:
    """The exact (K + diag(noise))⁻¹y, by preconditioned conjugate gradients.

    Prefer it to `Approximation.solve` where the answer must be K's own. Each step is a
    pass over `K`, in O(n²) time. Derivatives are implicit, and take one more solve with
    the same settings.

    **Arguments:**

    - `K`: a `KernelMatrix`, a square array, or a lineax operator.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row.
    - `preconditioner`: an `Approximation` or a `Vecchia` of `K`, a lineax operator that
        applies an approximate inverse, or `None`.
    - `rtol`: the bound on the relative residual: by default √eps, which is 3e-4 in
        float32 and 1e-8 in float64.
    - `max_steps`: the most iterations.

    **Returns:** a `Solution`. Check its `.converged`.

    ```python
    solution = sp.pcg(K, y, 0.1, preconditioner=A)
    assert solution.converged
    ```
    """
    K = as_matrix(K)
    solved = solve_exactly(K, y, noise, preconditioner, rtol, max_steps)
    return dataclasses.replace(
        solved, value=K.tiling.result(shaped_like(solved.value, y))
    )


def solve_exactly(
    K: AbstractMatrix,
    y: PerRow,
    noise: PerRow,
    preconditioner: Preconditioner,
    rtol: Numeric | None,
    max_steps: int,
) -> Solution:
    """`pcg`, with the value as a row array of columns."""
    columns = as_columns(y, "y", K.tiling, K.dtype)
    rtol = as_scalar(epsilon(columns) ** 0.5 if rtol is None else rtol, "rtol", K.dtype)
    require_positive(rtol, "rtol")
    max_steps = as_count(max_steps, "max_steps")
    diagonal = as_noise(noise, K.tiling, K.dtype).reshape(-1, 1)
    inverse = _as_inverse(K, preconditioner, noise)
    if isinstance(K, OperatorMatrix):
        K.probe_symmetry()

    def solve(columns: Array) -> tuple[Array, tuple[Array, ...]]:
        def one(column: Array) -> tuple[Array, tuple[Array, ...]]:
            return _restarted(
                lambda v: times(v[:, None])[:, 0],
                column,
                lambda v: inverse(v[:, None])[:, 0],
                constant(rtol),
                max_steps,
            )

        x, (steps, residual, broke_down) = jax.vmap(one, 1, (1, 0))(columns)
        return x, (steps.max(), residual.max(), broke_down.any())

    def times(rows: Array) -> Array:
        return K.times(rows) + diagonal * rows

    x, (steps, residual, broke_down) = solved_implicitly(times, columns, solve, 3)
    with_finite_entries(residual)
    require(
        ~(broke_down > 0),
        "`K` + `noise` must be positive definite, but it is singular or indefinite in "
        f"{K.dtype}: the iteration broke down, with `noise` as low as {{}}. Raise `noise`.",
        jnp.where(K.tiling.is_real(), diagonal[:, 0], jnp.inf).min(),
    )
    return Solution(x, steps.astype(jnp.int32), residual, residual <= rtol)


def _as_inverse(
    K: AbstractMatrix, preconditioner: Preconditioner, noise: PerRow
) -> Callable[[Array], Array]:
    if preconditioner is None:
        return lambda rows: rows
    if isinstance(preconditioner, lx.AbstractLinearOperator):
        inverse = OperatorMatrix(constant(preconditioner), "preconditioner")
        require_same_size(K, inverse.tiling, "preconditioner")
        tiling, apply, dtype = inverse.tiling, inverse.times, inverse.dtype
    else:
        system = as_preconditioner_of(K, *constant((noise, preconditioner)))
        tiling, apply, dtype = system.tiling, system.precondition, system.schema.dtype

    def on_rows_of_K(rows: Array) -> Array:
        solved = apply(tiling.adopt(rows, K.tiling).astype(dtype))
        return K.tiling.adopt(solved, tiling).astype(K.dtype)

    return on_rows_of_K


def _restarted(
    times: Callable[[Array], Array],
    y: Float[Array, " padded"],
    inverse: Callable[[Array], Array],
    rtol: Array,
    max_steps: int,
) -> tuple[Array, tuple[Array, ...]]:
    """The solution, its steps, its true relative residual, and whether it broke down.

    The residual that the iteration tracks drifts from the true one. So it starts again
    from the true one, for as long as that helps.
    """
    unit = magnitude(y)
    y = y / unit
    length = nonzero(jnp.linalg.norm(y))

    def run(state: tuple) -> tuple:
        x, left, steps, error, _, _ = state
        goal, allowed = 0.9 * rtol / error, max_steps - steps
        change, more = conjugate_gradients(times, left, inverse, goal, allowed)
        # With a finite iterate, a residual that is not finite can only be K's fault.
        broke_down = ~jnp.isfinite(change).all()
        x += jnp.where(broke_down, 0, change)
        left = y - times(x)
        return x, left, steps + more, jnp.linalg.norm(left) / length, error, broke_down

    def unfinished(state: tuple) -> Array:
        _, _, steps, error, before, _ = state
        return (error > rtol) & (steps < max_steps) & (error < before / 2)

    error = jnp.linalg.norm(y) / length
    never = jnp.full_like(error, jnp.inf)
    start = (jnp.zeros_like(y), y, jnp.int32(0), error, never, jnp.array(False))
    x, _, steps, error, _, broke_down = jax.lax.while_loop(unfinished, run, start)
    return x * unit, (steps, error, broke_down)
