"""The largest eigenpairs of an approximation, for `Approximation.eigenpairs`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..inputs.checks import unchecked
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.conjugate import conjugate_gradients
from ..linalg.dense import epsilon, magnitude, nonzero, orientation, symmetrised
from ..linalg.spectral import constant_eigh, inverse_gaps
from ..linalg.whitening import polishing
from ..tall.basis import orthonormal_basis
from ..tiles.random import gaussian
from .decomposition import Decomposition
from .low_rank import AbstractLowRank
from .residuals.scalar import ScalarResidual

Eigenpairs = tuple[Float[Array, " k"], Float[Array, "padded k"]]

MAX_ITERATIONS = 1000


def eigen_tolerance(array: Array) -> float:
    """The bound on ‖K̃v − λv‖ over the largest eigenvalue: 2e-5, or 4e-11 in float64."""
    return epsilon(array) ** (2 / 3)


def _descending(matrix: Array, live: Bool[Array, " c"]) -> tuple[Array, Array]:
    """Eigenpairs of a small matrix, with those of its dead rows last."""
    unit = magnitude(matrix)
    below_all = -1 - jnp.abs(matrix / unit).sum(axis=1).max()
    dead = jnp.diag(jnp.where(live, 0, below_all))
    values, vectors = constant_eigh(symmetrised(matrix / unit) + dead)
    return unit * values[::-1], vectors[:, ::-1]


def _low_rank_eigenpairs(part: AbstractLowRank, k: int) -> Eigenpairs:
    """In closed form. The null space comes between positive and negative values."""
    transform, overlap, live = part.coordinates()
    values, vectors = _descending(overlap @ part.core_times(overlap.T), live)
    positive = jnp.sum((values > 0) & (jnp.arange(part.width) < live.sum()))
    null = part.tiling.real_rows - live.sum()
    slot = jnp.arange(k)
    is_null = (slot >= positive) & (slot < positive + null)
    source = jnp.where(slot < positive, slot, slot - null).clip(0, part.width - 1)

    def outside_span(rows: Array) -> Array:
        for _ in range(2):
            rows = rows - part.expand(transform @ (transform.T @ part.project(rows)))
        return rows

    # Any basis of the null space will do, so this key is no source of randomness.
    spare = gaussian(part.tiling, k, values.dtype, jax.random.key(0))
    inside = part.expand(transform @ vectors[:, source])
    chosen = jnp.where(is_null[None, :], outside_span(spare), inside)
    for _ in range(2):
        chosen = chosen @ polishing(chosen.T @ chosen)[0]
    return jnp.where(is_null, 0, values[source]), chosen


def _iterate(
    decomposition: Decomposition, k: int, block: int
) -> tuple[Eigenpairs, Array]:
    """LOBPCG, from the low-rank part's eigenvectors and the residual's largest rows."""
    tiling, diagonal = decomposition.tiling, decomposition.residual.diagonal()
    dtype = diagonal.dtype

    def unit_columns(rows: Array) -> Array:
        return rows / nonzero(jnp.linalg.norm(rows, axis=0, keepdims=True))

    def step(state: tuple) -> tuple:
        count, _, search, _ = state
        basis = orthonormal_basis(tiling, unit_columns(search))
        space = basis.vectors()
        image = decomposition.times(space)
        values, small = _descending(space.T @ image, basis.live)
        values, small = values[:block], small[:, :block]
        vectors, previous = space @ small, search[:, :block]
        residual = (image @ small - vectors * values[None, :]) / magnitude(values)
        motion = vectors - previous @ (previous.T @ vectors)
        error = jnp.linalg.norm(residual[:, :k], axis=0).max()
        return count + 1, values, jnp.hstack([vectors, residual, motion]), error

    def unfinished(state: tuple) -> Array:
        return (state[0] < MAX_ITERATIONS) & (state[-1] > eigen_tolerance(diagonal))

    values, vectors = _low_rank_eigenpairs(decomposition.low_rank, block)
    heaviest = tiling.top_k(diagonal, block)[1]
    spikes = (tiling.index()[:, None] == heaviest[None, :]).astype(dtype)
    spare = gaussian(tiling, block, dtype, jax.random.key(1))
    start = (0, values, jnp.hstack([vectors, spikes, spare]), jnp.array(jnp.inf, dtype))
    _, values, search, error = jax.lax.while_loop(unfinished, step, start)
    return (values[:k], search[:, :k]), error


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@unchecked()  # A NaN in the matrix shows in the results, and in their error.
def top_eigenpairs(
    decomposition: Decomposition, k: int
) -> tuple[Eigenpairs, Float[Array, ""]]:
    """The eigenpairs, descending, and the relative residual if they were iterated."""
    tiling, block = decomposition.tiling, k + max(k // 2, 4)
    error = jnp.zeros((), decomposition.low_rank.basis.dtype)
    if tiling.has_at_most(3 * block):
        dense = tiling.unpad(decomposition.columns(jnp.arange(tiling.n)))
        values, vectors = _descending(dense, jnp.ones(tiling.n, bool))
        values, vectors = values[:k], tiling.pad(vectors[:, :k])
    elif isinstance(decomposition.residual, ScalarResidual):
        values, vectors = _low_rank_eigenpairs(decomposition.low_rank, k)
        values = values + decomposition.residual.variance
    else:
        (values, vectors), error = _iterate(decomposition, k, block)
    return (jnp.maximum(values, 0), vectors * orientation(vectors)), error


@top_eigenpairs.defjvp
def _(k: int, primals: Any, tangents: Any) -> Any:
    """Perturbation theory, with no rotation among equal eigenvalues."""
    (decomposition,) = primals
    with jax.default_matmul_precision("highest"):
        (values, vectors), error = top_eigenpairs(decomposition, k)
        push = jax.jvp(lambda A: A.times(vectors), primals, tangents)[1]
        coupling = vectors.T @ push

        inside = vectors @ (coupling * inverse_gaps(values))
        unit, resolution = magnitude(values), RANK_FLOOR * epsilon(values)

        def gap_operator(rows: Array) -> Array:
            along = vectors @ (vectors.T @ rows)
            rest = rows - along
            gap = (rest * values[None, :] - decomposition.times(rest)) / unit
            return gap - vectors @ (vectors.T @ gap) + resolution * rest + along

        def solve(times: Callable[[Array], Array], rows: Array) -> Array:
            accuracy = eigen_tolerance(values)
            return conjugate_gradients(times, rows, None, accuracy, MAX_ITERATIONS)[0]

        outside = jax.lax.custom_linear_solve(
            gap_operator, push - vectors @ coupling, solve, symmetric=True
        )
    change = (jnp.diagonal(coupling), inside + outside / unit)
    return ((values, vectors), error), (change, jnp.zeros_like(error))
