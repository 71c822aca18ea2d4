"""Dense factorisations and triangular solves that cannot hang a CPU, in place of JAX's.

JAX 0.10 shares a batch of LAPACK calls among XLA's threads, and blocks one of them to wait.
Batches that run at once, in one program or in several, can block them all for ever. A
single matrix is safe. So on a CPU the members of any `vmap` take turns, and derivatives are
written with these same functions, since JAX's own rules would batch again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float, Int

from ..core.programs import may_be_differentiated
from .dense import identity_like, panels_of, symmetrised

T = TypeVar("T")

# Derivatives are traced outside the caller's precision context.
_times = functools.partial(jnp.matmul, precision="highest")


def in_turn(routine: Callable[[Any], T]) -> Callable[[Any], T]:
    """`routine`, which a CPU applies to one problem at a time. It has no derivative."""
    single = custom_vmap(routine)

    @single.def_vmap
    def _(size: int, is_batched: Any, given: Any) -> tuple[T, Any]:
        def stacked(array: Array, is_stack: bool) -> Array:
            return array if is_stack else jnp.broadcast_to(array, (size, *array.shape))

        results = _each(single, routine, jax.tree.map(stacked, given, is_batched[0]))
        return results, jax.tree.map(lambda _: True, results)

    return single


def _each(single: Callable[..., T], routine: Callable[..., T], *stacks: Array) -> T:
    """A loop over `single` on a CPU, and elsewhere one batch of the equal `routine`."""
    return jax.lax.platform_dependent(
        *stacks,
        cpu=lambda *stacks: jax.lax.map(lambda member: single(*member), stacks),
        default=jax.vmap(routine),
    )


def _substitute(
    triangle: Float[Array, "c c"], columns: Float[Array, "c k"], **options: bool
) -> Float[Array, "c k"]:
    """`solve_triangular`, with no derivative."""

    def routine(triangle: Array, columns: Array) -> Array:
        return jax.lax.linalg.triangular_solve(
            triangle, columns, left_side=True, **options
        )

    single = custom_vmap(routine)

    @single.def_vmap
    def _(size: int, is_batched: Any, triangle: Array, columns: Array) -> Any:
        if not is_batched[0]:  # One triangle takes all the members' columns at once.
            solved = single(triangle, jax.lax.collapse(columns.swapaxes(0, 1), 1))
            solved = solved.reshape(len(triangle), size, columns.shape[2])
            return solved.swapaxes(0, 1), True
        columns = jnp.broadcast_to(columns, (size, *columns.shape[-2:]))
        return _each(single, routine, triangle, columns), True

    return single(triangle, columns)


def solve_triangular(
    triangle: Float[Array, "c c"],
    rhs: Float[Array, "c ..."],
    *,
    lower: bool,
    transpose: bool = False,
    unit_diagonal: bool = False,
) -> Float[Array, "c ..."]:
    """T⁻¹·`rhs`, or T⁻ᵀ·`rhs`, for the lower or upper triangle T of `triangle`."""
    dtype = jnp.result_type(triangle, rhs)
    triangle, columns = triangle.astype(dtype), rhs.astype(dtype).reshape(len(rhs), -1)
    substitute = functools.partial(
        _substitute, triangle, lower=lower, unit_diagonal=unit_diagonal
    )
    if not may_be_differentiated():
        return substitute(columns, transpose_a=transpose).reshape(rhs.shape)

    def times(columns: Array) -> Array:
        matrix = jnp.tril(triangle) if lower else jnp.triu(triangle)
        if unit_diagonal:
            matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 1, matrix)
        return _times(matrix.T if transpose else matrix, columns)

    return jax.lax.custom_linear_solve(
        times,
        columns,
        solve=lambda _, columns: substitute(columns, transpose_a=transpose),
        transpose_solve=lambda _, columns: substitute(
            columns, transpose_a=not transpose
        ),
    ).reshape(rhs.shape)


@jax.custom_jvp
def cholesky(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """The lower triangle L for which `matrix` = LLᵀ, or NaN if it is not definite."""
    return in_turn(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    return lower, cholesky_tangent(lower, *tangents)


def cholesky_tangent(
    lower: Float[Array, "c c"], tangent: Float[Array, "c c"]
) -> Float[Array, "c c"]:
    """How the factor `lower` changes when its matrix changes by `tangent`."""
    half = solve_triangular(lower, symmetrised(tangent), lower=True)
    change = solve_triangular(lower, half.T, lower=True)
    return _times(lower, jnp.tril(change) / (1 + identity_like(lower)))


def cholesky_solve(
    lower: Float[Array, "c c"], rhs: Float[Array, "c ..."]
) -> Float[Array, "c ..."]:
    half = solve_triangular(lower, rhs, lower=True)
    return solve_triangular(lower, half, lower=True, transpose=True)


def half_inverse(lower: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """An H for which H + Hᵀ = (LLᵀ)⁻¹, in panels that skip most of one triangle."""

    def panel(a: int, b: int) -> Array:
        # A trailing block of the inverse depends on that block of L alone.
        units = jnp.eye(len(lower) - a, b - a, dtype=lower.dtype)
        shares = jnp.where(jnp.arange(a, len(lower)) < b, 0.5, 1).astype(lower.dtype)
        solved = shares[:, None] * cholesky_solve(lower[a:, a:], units)
        return jnp.pad(solved, ((a, 0), (0, 0)))

    return jnp.hstack([panel(a, b) for a, b in panels_of(len(lower))])


@jax.custom_jvp
def lu_factor(
    matrix: Float[Array, "c c"],
) -> tuple[Float[Array, "c c"], Int[Array, " c"]]:
    """As SciPy's: both triangles in one array, and the row that each was swapped with."""
    factors, swaps, _ = in_turn(jax.lax.linalg.lu)(matrix)
    return factors, swaps


@lu_factor.defjvp
def _(primals: Any, tangents: Any) -> Any:
    factors, swaps = lu_factor(*primals)
    half = _eliminated(factors, swaps, tangents[0])
    change = solve_triangular(factors, half.T, lower=False, transpose=True).T
    lower, upper = jnp.tril(factors, -1) + identity_like(factors), jnp.triu(factors)
    change = _times(lower, jnp.tril(change, -1)) + _times(jnp.triu(change), upper)
    return (factors, swaps), (change, zero_from_primal(swaps))


def _eliminated(factors: Array, swaps: Array, rhs: Array) -> Array:
    """L⁻¹P·`rhs`, where P·matrix = LU."""
    order = jax.lax.linalg.lu_pivots_to_permutation(swaps, len(swaps))
    return solve_triangular(factors, rhs[order], lower=True, unit_diagonal=True)


def lu_solve(
    factorisation: tuple[Float[Array, "c c"], Int[Array, " c"]],
    rhs: Float[Array, "c ..."],
) -> Float[Array, "c ..."]:
    half = _eliminated(*factorisation, rhs)
    return solve_triangular(factorisation[0], half, lower=False)


def eigh(matrix: Float[Array, "c c"]) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
    """Ascending eigenpairs of a constant matrix. `spectral.py` has their derivatives."""
    return in_turn(lambda one: tuple(jnp.linalg.eigh(one)))(matrix)


def qr(matrix: Float[Array, "m c"]) -> tuple[Float[Array, "m c"], Float[Array, "c c"]]:
    """The orthogonal and the upper triangular factor of a constant matrix."""
    # `custom_vmap` would trace the default of `mode`, which is a string.
    return in_turn(lambda one: jnp.linalg.qr(one))(matrix)
