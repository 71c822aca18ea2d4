"""Cholesky factorisation with pivoting, in static shapes.

Pivots at round-off are *dead*: they come last, and their columns are zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core.transforms import constant, differentiate_as
from .dense import (
    epsilon,
    identity_like,
    magnitude,
    nonzero,
    safe_sqrt,
    slice_at,
    symmetrised,
    times_upper,
    with_row,
)
from .lapack import solve_triangular

PIVOT_FLOOR = 10
"""A pivot below this many eps of the largest diagonal entry is round-off."""
RANK_FLOOR = 100
"""The same for the numerical rank: looser, so that no round-off pivot counts."""
INEXACT_PIVOT = 1000
"""A pivot below this many eps of its diagonal entry has few correct digits."""
_PANEL = 128

PivotRule = Callable[[Array, Any], tuple[Int[Array, ""], Bool[Array, ""]]]
"""Given the residual diagonal and `side`: the next pivot, and whether there is one."""


class Elimination(NamedTuple):
    """The pivots that `eliminate` took, and what they left."""

    pivots: Int[Array, " steps"]
    live: Bool[Array, " steps"]
    rows: Float[Array, "steps m"]
    """The factor, transposed."""
    residual: Float[Array, " m"]
    """The diagonal that is left: exactly zero at the pivots."""
    inverse: Float[Array, "steps steps"]
    """L⁻¹, for the triangle L that is the factor at the live pivots."""


def beyond_round_off(residual: Array, diagonal: Array) -> Array:
    """What is left of a `diagonal`, or zero where that is round-off.

    A residual made of round-off would pass a singular matrix off as definite.
    """
    floor = PIVOT_FLOOR * epsilon(residual) * jnp.abs(diagonal)
    return jnp.where(residual > floor, residual, 0)


def eliminate(
    matrix: Float[Array, "m m"],
    residual: Float[Array, " m"],
    steps: int,
    rule: PivotRule,
    side: PyTree[Float[Array, "_ m"]] = None,
    most: Int[Array, ""] | None = None,
) -> Elimination:
    """Take up to `steps` pivots by `rule`, from `matrix`, whose diagonal is `residual`.

    The rows of `side` are further rows of the matrix: eliminated, but never pivots.
    `most` is a further limit on the pivots, which may be traced.
    """
    last = steps if most is None else jnp.minimum(most, steps)

    def step(state: tuple[Elimination, Any, Array]) -> tuple[Elimination, Any, Array]:
        (pivots, live, rows, residual, inverse), side, t = state
        j, found = rule(residual, side)
        found &= t < last
        scale = jnp.where(found, jax.lax.rsqrt(slice_at(residual, j)), 0)
        is_pivot, now = found & (jnp.arange(len(residual)) == j), jnp.arange(steps) == t
        earlier = slice_at(rows, j, 1)
        row = (
            jnp.where(is_pivot, residual, slice_at(matrix, j) - earlier @ rows) * scale
        )
        side = jax.tree.map(
            lambda s: s - jnp.outer(slice_at(s, j, 1) * scale, row), side
        )
        done = Elimination(
            jnp.where(now, j.astype(jnp.int32), pivots),
            live | (now & found),
            with_row(rows, t, row),
            jnp.where(is_pivot | (residual == 0), 0, residual - row * row),
            with_row(inverse, t, jnp.where(now, 1, -(earlier @ inverse)) * scale),
        )
        return done, side, jnp.where(found, t + 1, steps)

    start = Elimination(
        jnp.zeros(steps, jnp.int32),
        jnp.zeros(steps, bool),
        jnp.zeros((steps, len(residual)), matrix.dtype),
        residual,
        jnp.zeros((steps, steps), matrix.dtype),
    )
    # A GPU waits for the host at each turn of a loop that may stop early. So there it takes
    # all the steps, and those after the last pivot change nothing.
    return jax.lax.platform_dependent(
        (start, side, jnp.int32(0)),
        cpu=lambda state: jax.lax.while_loop(lambda s: s[2] < last, step, state)[0],
        default=lambda state: jax.lax.fori_loop(0, steps, lambda _, s: step(s), state)[
            0
        ],
    )


def invert_lower(
    lower: Float[Array, "c c"], live: Bool[Array, " c"]
) -> Float[Array, "c c"]:
    """The inverse of the live part of the lower triangle, and zero elsewhere."""
    both = live[:, None] & live[None, :]
    identity = jnp.eye(len(live), dtype=lower.dtype)
    inverse = solve_triangular(jnp.where(both, lower, identity), identity, lower=True)
    return jnp.where(both, inverse, 0)


def times_inverse(
    rows: Float[Array, "n c"], lower: Float[Array, "c c"], upper: Float[Array, "c c"]
) -> Float[Array, "n c"]:
    """`rows @ upper`, where `upper` is L⁻ᵀ, by substitution with the triangle L in `lower`.

    Small pivots make L⁻¹ large, and the product then errs by tens of eps in a row's squared
    norm, which is more than a narrow posterior's variance. Substitution errs by a few, and
    takes about twice as long on a CPU. The derivative is the product's.
    """
    fixed, lower = constant((rows, lower))
    # Not `jnp.diagonal`, which fails on an array that a `shard_map` closes over.
    dead = identity_like(lower) * (lower == 0)
    solved = solve_triangular(lower + dead, fixed.T, lower=True).T
    solved = jnp.where(dead.any(axis=0, keepdims=True), 0, solved)
    return differentiate_as(solved, lambda: times_upper(rows, upper))


@jax.custom_jvp
def inverse_root_of(
    matrix: Float[Array, "c c"], inverse: Float[Array, "c c"]
) -> Float[Array, "c c"]:
    """`inverse`, a known L⁻¹ for `matrix` = LLᵀ, as a differentiable function of it."""
    del matrix
    return inverse


@inverse_root_of.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = inverse_root_of(*primals)
    # The rule is traced outside the caller's precision context.
    with jax.default_matmul_precision("highest"):
        change = _lower_half(inverse @ symmetrised(tangents[0]) @ inverse.T)
        return inverse, -change @ inverse


def _lower_half(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """The lower triangle H for which H + Hᵀ is the symmetric `matrix`."""
    return jnp.tril(matrix) - jnp.diag(jnp.diagonal(matrix)) / 2


@jax.custom_jvp
def _factors_of(matrix: Array, order: Array, root: Array, inverse: Array) -> Any:
    """As `inverse_root_of`, for both results of a pivoted factorisation."""
    return root, inverse


@_factors_of.defjvp
def _(primals: Any, tangents: Any) -> Any:
    # Differentiating `matrix[:, order] @ inverse.T` instead would cancel at small pivots.
    order, (root, inverse) = primals[1], _factors_of(*primals)
    with jax.default_matmul_precision("highest"):
        image = symmetrised(tangents[0])[:, order] @ inverse.T
        change = _lower_half(symmetrised(inverse @ image[order]))
        return (root, inverse), (image - root @ change.T, -change @ inverse)


def numerical_rank(inverse: Float[Array, "c c"], scale: Array) -> Int[Array, ""]:
    """The pivots that stand clear of round-off, given L⁻¹.

    A pivot's error grows with the coefficients that eliminated it. The norm of its row
    of L⁻¹ accounts for them, so the count does not depend on the pivot order.
    """
    weight = jnp.sum(jnp.square(inverse * jnp.sqrt(scale)), axis=1)
    clear = (weight > 0) & (weight * RANK_FLOOR * epsilon(inverse) < 1)
    return jnp.sum(clear, dtype=jnp.int32)


class DenseCholesky(NamedTuple):
    """`matrix ≈ root @ root.T`, where `root[order]` is a lower triangle L."""

    order: Int[Array, " c"]
    live: Bool[Array, " c"]
    root: Float[Array, "c c"]
    inverse: Float[Array, "c c"]
    """L⁻¹."""
    rank: Int[Array, ""]
    leftover: Float[Array, ""]
    """The largest entry of `matrix - root @ root.T`: round-off if `matrix` is PSD."""

    @property
    def lower(self) -> Float[Array, "c c"]:
        return self.root[self.order]


def pivoted_factor(
    matrix: Float[Array, "c c"], floor: Array | float | None = None
) -> DenseCholesky:
    """Factor with the largest pivot first, down to pivots of size `floor`.

    The order and the live set are constants to the derivative.
    """
    scale = jnp.diagonal(jax.lax.stop_gradient(matrix)).max()
    least = PIVOT_FLOOR * epsilon(matrix) * scale if floor is None else floor

    def largest(residual: Array, _: None) -> tuple[Array, Array]:
        # A PSD matrix has no negative residual, so one shows the size of its errors.
        noise = jnp.maximum(jnp.maximum(least, 0), -residual.min())
        return jnp.argmax(residual), residual.max() > noise

    return _factor_by(largest, matrix)


def ordered_factor(matrix: Float[Array, "c c"]) -> DenseCholesky:
    """Factor in the given order, but put off the small pivots, and drop round-off.

    While no pivot is small, the factor is a smooth function of `matrix`. Each pivot is
    measured against its own diagonal entry.
    """
    unit = epsilon(matrix) * nonzero(
        jnp.abs(jnp.diagonal(jax.lax.stop_gradient(matrix)))
    )

    def first_large(residual: Array, _: None) -> tuple[Array, Array]:
        sizes = residual / unit
        noise = jnp.maximum(PIVOT_FLOOR, -sizes.min())
        large = jnp.maximum(INEXACT_PIVOT, noise)
        return jnp.argmax(jnp.minimum(sizes, large)), sizes.max() > noise

    return _factor_by(first_large, matrix)


def _factor_by(rule: PivotRule, matrix: Float[Array, "c c"]) -> DenseCholesky:
    fixed = jax.lax.stop_gradient(matrix)
    size, scale = len(fixed), jnp.diagonal(fixed).max()
    panels = -(-size // _PANEL)
    width = -(-size // panels)

    def panel(state: tuple[Array, Array], _: None) -> tuple[Any, Elimination]:
        trailing, residual = state
        done = eliminate(trailing, residual, width, rule)
        return (trailing - done.rows.T @ done.rows, done.residual), done

    start = (fixed, jnp.diagonal(fixed))
    (trailing, _), done = jax.lax.scan(panel, start, length=panels)
    live = done.live.reshape(-1)[:size]
    root = done.rows.reshape(-1, size)[:size].T
    position = jnp.arange(size, dtype=jnp.int32)
    pivots = jnp.where(live, done.pivots.reshape(-1)[:size], size)
    order = jnp.argsort((position + size).at[pivots].set(position, mode="drop"))

    inverse = invert_lower(root[order], live)
    rank = numerical_rank(inverse, scale)
    root, inverse = _factors_of(matrix, order, root, inverse)
    leftover = jnp.abs(trailing).max()
    return DenseCholesky(order, live, root, inverse, rank, leftover)


def factor_core(core: Float[Array, "c c"]) -> DenseCholesky:
    """`pivoted_factor` of a matrix compressed onto an orthonormal basis.

    Its largest entry is about n times the matrix's, so the usual floor would cut too deep.
    """
    return pivoted_factor(core, epsilon(core) * magnitude(core) / 16)


def root_with_diagonal(
    matrix: Float[Array, "c c"], diagonal: Float[Array, " c"], sizes: Float[Array, " c"]
) -> tuple[Float[Array, "c c"], Float[Array, " c"]]:
    """R and d ≥ 0 for which RRᵀ + diag(d) has this `diagonal`, and is `matrix` elsewhere.

    That holds to round-off if such a matrix is PSD. If it is not, the result still is.
    The matrix is a difference of two whose diagonals had these `sizes`. What is round-off
    beside those would be noise in a draw, so R's rows are stretched to cover it instead.
    """
    is_kept, on_diagonal = diagonal > 0, jnp.eye(len(diagonal), dtype=bool)
    matrix = jnp.where(is_kept[:, None] & is_kept[None, :], symmetrised(matrix), 0)
    matrix = jnp.where(on_diagonal, diagonal[:, None], matrix)
    units = nonzero(safe_sqrt(sizes))[:, None]
    floor = RANK_FLOOR * epsilon(matrix)
    root = units * pivoted_factor(matrix / units / units.T, floor).root
    squares = jnp.sum(root * root, axis=1)
    is_covered = (squares > diagonal / 2) & is_kept
    scales = safe_sqrt(
        jnp.where(is_covered, diagonal / jnp.where(is_covered, squares, 1), 1)
    )
    return root * scales[:, None], jnp.where(
        is_covered, 0, jnp.maximum(diagonal - squares, 0)
    )
