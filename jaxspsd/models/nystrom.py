"""The Nyström method, computed as a partial Cholesky factorisation of K."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..approximations.approximation import Approximation, with_residual
from ..approximations.handoff import PartialCholesky, factor_left_for
from ..approximations.low_rank import Factor
from ..approximations.residuals.diagonal import DiagonalResidual
from ..approximations.residuals.scalar import ScalarResidual
from ..core.entry import entry
from ..core.programs import may_be_differentiated
from ..core.transforms import constant, deferring, differentiate_as
from ..inputs.checks import with_finite_entries
from ..linalg.cholesky import (
    beyond_round_off,
    inverse_root_of,
    numerical_rank,
    pivoted_factor,
)
from ..linalg.dense import inner, magnitude, symmetrised, times_upper
from ..linalg.smooth import InverseRoot, in_given_order
from ..matrices.array import require_symmetric
from ..matrices.base import AbstractEntryMatrix, AbstractMatrix, with_entries
from ..matrices.definiteness import (
    Tally,
    require_bounded,
    require_psd,
    require_psd_residual,
)
from ..matrices.expansion import RowExpansion, SiteExpansion
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sites import Sites
from ..matrices.sketches import ProjectionSketch, SketchLike, as_sketch
from ..tall.products import times_in_place
from ..tiles.random import is_among


@entry
def nystrom(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """The Nyström approximation `C W⁺ Cᵀ`, where W is the sketch's own intersection.

    Prefer it for features and preconditioners. It is the cheapest model: it reads only C,
    in O(nc²) time. W goes through a pivoted Cholesky factorisation that stops at
    round-off, so float32 needs no jitter.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array; with a `Projection`, a lineax operator too.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: ignored. Every model takes one.

    **Returns:** an `Approximation` with no residual.

    ```python
    B = sp.nystrom(K, columns)
    assert B.shift == 0
    ```
    """
    return _nystrom(as_matrix(K), sketch)[0]


@entry
def diagonal_nystrom(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """`nystrom` plus the diagonal of its residual: the default model.

    It costs no more, matches K's diagonal, and is never less accurate. Its shift is zero
    at the selected columns, so a solve needs a positive `noise`.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: ignored. Every model takes one.

    **Returns:** an `Approximation` with a shift for each row.

    ```python
    B = sp.diagonal_nystrom(K, columns)
    assert B.shift.shape == (200,)
    ```
    """
    K = with_entries(as_matrix(K))
    A, unexplained = _nystrom(K, sketch)
    variances = beyond_round_off(unexplained, K.padded_diagonal())
    residual = DiagonalResidual(K.tiling, variances)
    return with_residual(A, residual, "diagonal_nystrom", is_rowwise=True)


def _nystrom(K: AbstractMatrix, sketch: SketchLike) -> tuple[Approximation, Array]:
    """The approximation with no residual, and the diagonal that it leaves of K's."""
    if (sampled := factor_left_for(K, sketch)) is not None:
        done = _made_differentiable(with_entries(K), sampled)
        scale = magnitude(with_entries(K).diagonal_at(done.pivots))
        return _from_cholesky(K, done, numerical_rank(done.inverse, scale), sketch)
    checked = as_sketch(K, sketch)
    if isinstance(checked, ProjectionSketch):
        return _from_projection(K, checked)
    return _from_cholesky(
        K, *_on_sites(with_entries(K), checked.sites), checked.indices
    )


def _on_sites(
    K: AbstractEntryMatrix, sites: Sites
) -> tuple[PartialCholesky, Int[Array, ""]]:
    """The factor, and its numerical rank."""
    diagonal = K.psd_diagonal()
    W = _factor_intersection(K.block(sites, sites))
    # The inverse ignores dead columns, but their entries are still evidence about K.
    sites = sites[W.order]
    factor, explained, tally = _columns_times(K, sites, W.inverse, with_progress=True)
    require_bounded(tally)
    unexplained = diagonal - with_finite_entries(explained)
    require_psd_residual(K.tiling, unexplained, factor, W.inverse, magnitude(diagonal))
    pivots = sites.where(W.live)
    unexplained = jnp.where(is_among(K.tiling, pivots.index), 0, unexplained)
    return PartialCholesky(pivots, factor, W.inverse, unexplained), W.rank


def _made_differentiable(
    K: AbstractEntryMatrix, done: PartialCholesky
) -> PartialCholesky:
    """A sampler's constant factor, with the derivative of the formula on its pivots."""

    def formula(K: AbstractEntryMatrix, done: PartialCholesky) -> tuple[Array, ...]:
        pivots = K.sites_at(done.pivots.index)
        inverse = inverse_root_of(K.block(pivots, pivots), done.inverse)

        def columns() -> tuple[Array, Array]:
            factor, explained, _ = _columns_times(
                K, pivots, inverse, with_progress=False
            )
            return factor, K.padded_diagonal() - explained

        factor, unexplained = differentiate_as((done.factor, done.unexplained), columns)
        return factor, inverse, unexplained

    # Deferring the formula needs all that it depends on as arguments, which a user's
    # callable kernel may hide in a closure.
    if K.is_self_contained or not may_be_differentiated():
        parts = deferring(formula, lambda _, done: done[1:], K, done)
    else:
        parts = formula(K, done)
    return PartialCholesky(K.sites_at(done.pivots.index), *parts)


def _factor_intersection(W: Float[Array, "c c"]) -> InverseRoot:
    W = symmetrised(with_finite_entries(W))
    factor = pivoted_factor(constant(W))
    require_psd(factor.leftover, magnitude(W), "factoring its sketch leaves {}")
    return in_given_order(W, factor)


def _columns_times(
    K: AbstractEntryMatrix,
    pivots: Sites,
    inverse: Float[Array, "c c"],
    with_progress: bool,
) -> tuple[Float[Array, "padded c"], Float[Array, " padded"], Tally]:
    """F = C·L⁻ᵀ, the diagonal of FFᵀ, and C's offending entries. C is never stored."""
    inspect = K.inspector()

    def tile(rows: Sites) -> tuple[Array, Array, Tally]:
        block = K.block(rows, pivots)
        factor = times_upper(block, inverse.T)
        return factor, jnp.sum(factor * factor, axis=1), inspect(rows, pivots, block)

    return K.tiling.map(tile, K.sites, with_progress=with_progress)


def _from_cholesky(
    K: AbstractMatrix,
    done: PartialCholesky,
    rank: Int[Array, ""],
    indices: Int[Array, " c"] | None,
) -> tuple[Approximation, Array]:
    A = Approximation(
        K,
        Factor(K.tiling, done.factor),
        ScalarResidual.zero(K),
        SiteExpansion(K.source(), done.pivots, done.inverse.T),
        indices,
        rank,
        "nystrom",
        is_rowwise=True,
    )
    return A, done.unexplained


def _from_projection(
    K: AbstractMatrix, sketch: ProjectionSketch
) -> tuple[Approximation, Array]:
    C = constant(sketch.of(K))
    intersection = with_finite_entries(inner(constant(sketch.directions), C))
    require_symmetric(intersection)
    W = _factor_intersection(intersection)
    transform = W.inverse.T[jnp.argsort(W.order)]
    weights = times_in_place(K.tiling, sketch.directions, transform)
    factor = times_in_place(K.tiling, C, transform)

    def formula() -> tuple[Array, Array]:
        image = differentiate_as(factor, lambda: K.times(weights))
        # In these coordinates W is the identity. Differentiating its root here, and not
        # `transform`, spares a gradient from storing C and the directions.
        root = inverse_root_of(inner(weights, image), jnp.diag(W.live).astype(K.dtype))
        return image @ root.T, weights @ root.T

    factor, weights = differentiate_as((factor, weights), formula)
    unexplained = -jnp.sum(factor * factor, axis=1)
    if isinstance(K, AbstractEntryMatrix):
        unexplained += (diagonal := K.psd_diagonal())
        require_psd_residual(
            K.tiling, unexplained, factor, W.inverse, magnitude(diagonal)
        )
    low_rank, basis_map = Factor(K.tiling, factor), RowExpansion.of(K, weights)
    parts = low_rank, ScalarResidual.zero(K), basis_map, None, W.rank
    return Approximation(K, *parts, "nystrom", is_rowwise=True), unexplained
