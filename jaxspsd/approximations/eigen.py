"""An approximation's own largest eigenpairs, and the derivative of any matrix's."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import constant
from ..inputs.checks import require, unchecked
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.conjugate import conjugate_gradients
from ..linalg.dense import epsilon, magnitude, orientation
from ..linalg.spectral import descending_eigenpairs, inverse_gaps, orthonormalised
from ..linalg.whitening import polishing
from ..tall.lobpcg import Ritz, lobpcg
from ..tiles.random import gaussian
from .decomposition import Decomposition
from .low_rank import AbstractLowRank
from .residuals.scalar import ScalarResidual

Eigenpairs = tuple[Float[Array, " k"], Float[Array, "padded k"]]

MAX_ITERATIONS = 1000


def eigen_tolerance(array: Array) -> float:
    """The bound on ‖K̃v − λv‖ over the largest eigenvalue: 2e-5, or 4e-11 in float64."""
    return epsilon(array) ** (2 / 3)


def _low_rank_eigenpairs(part: AbstractLowRank, k: int) -> Eigenpairs:
    """In closed form. The null space comes between positive and negative values."""
    transform, overlap, live = part.coordinates()
    values, vectors = descending_eigenpairs(overlap @ part.core_times(overlap.T), live)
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


@unchecked()  # A NaN in the matrix shows in the results, and in their error.
def _iterate(
    decomposition: Decomposition, k: int, block: int
) -> tuple[Eigenpairs, Array]:
    """From the low-rank part's eigenvectors, and the residual's largest rows."""
    tiling, diagonal = decomposition.tiling, decomposition.residual.diagonal()
    vectors = _low_rank_eigenpairs(decomposition.low_rank, block)[1]
    heaviest = tiling.top_k(diagonal, block)[1]
    spikes = (tiling.index()[:, None] == heaviest[None, :]).astype(diagonal.dtype)
    start = orthonormalised(jnp.hstack([vectors, spikes]))
    found = lobpcg(
        decomposition.times,
        Ritz.within(start, decomposition.times(start)),
        gaussian(tiling, block, diagonal.dtype, jax.random.key(1)),
        lambda found: (
            (found.steps < MAX_ITERATIONS)
            & (found.error(k) > eigen_tolerance(diagonal))
        ),
    )
    return (found.values[:k], found.vectors[:, :k]), found.error(k)


def own_eigenpairs(decomposition: Decomposition, k: int) -> Eigenpairs:
    """The approximation's `k` largest, descending."""
    fixed, block = constant(decomposition), k + max(k // 2, 4)
    tiling, error = fixed.tiling, jnp.zeros((), fixed.low_rank.basis.dtype)
    if tiling.has_at_most(3 * block):
        dense = tiling.unpad(fixed.columns(jnp.arange(tiling.n)))
        values, vectors = descending_eigenpairs(dense, jnp.ones(tiling.n, bool))
        values, vectors = values[:k], tiling.pad(vectors[:, :k])
    elif isinstance(fixed.residual, ScalarResidual):
        values, vectors = _low_rank_eigenpairs(fixed.low_rank, k)
        values = values + fixed.residual.variance
    else:
        (values, vectors), error = _iterate(fixed, k, block)
        require(
            error <= eigen_tolerance(error),
            f"The `k` = {k} eigenpairs did not converge in {MAX_ITERATIONS} iterations: "
            "the relative residual is {}. The eigenvalues may be tightly clustered.",
            error,
        )
    pairs = jnp.maximum(values, 0), vectors * orientation(vectors)
    return as_eigenpairs_of(decomposition, pairs, error)


class Symmetric(Protocol):
    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]: ...


@eqx.filter_custom_jvp
def as_eigenpairs_of(matrix: Symmetric, pairs: Eigenpairs, error: Array) -> Eigenpairs:
    """Constant `pairs`, differentiated as `matrix`'s largest, to about their `error`."""
    return pairs


@as_eigenpairs_of.def_jvp
def _(primals: Any, tangents: Any) -> Any:
    """Perturbation theory, with no rotation among equal eigenvalues."""
    matrix, _, error = primals
    with jax.default_matmul_precision("highest"), unchecked():
        values, vectors = as_eigenpairs_of(*primals)
        push = eqx.filter_jvp(lambda A: A.times(vectors), (matrix,), tangents[:1])[1]
        coupling = vectors.T @ push

        inside = vectors @ (coupling * inverse_gaps(values))
        unit, resolution = magnitude(values), RANK_FLOOR * epsilon(values)

        def gap_operator(rows: Array) -> Array:
            along = vectors @ (vectors.T @ rows)
            rest = rows - along
            gap = (rest * values[None, :] - matrix.times(rest)) / unit
            return gap - vectors @ (vectors.T @ gap) + resolution * rest + along

        def solve(times: Callable[[Array], Array], rows: Array) -> Array:
            accuracy = jnp.maximum(eigen_tolerance(values), error)
            return conjugate_gradients(times, rows, None, accuracy, MAX_ITERATIONS)[0]

        outside = jax.lax.custom_linear_solve(
            gap_operator, push - vectors @ coupling, solve, symmetric=True
        )
    return (values, vectors), (jnp.diagonal(coupling), inside + outside / unit)
