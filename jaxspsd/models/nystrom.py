"""The Nyström method."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.low_rank import Factor
from ..core.entry import entry
from ..core.transforms import constant, differentiate_as
from ..linalg.cholesky import (
    PIVOT_FLOOR,
    PivotedCholesky,
    inverse_root_of,
    numerical_rank,
    pivoted_factor,
)
from ..linalg.dense import epsilon, inner, magnitude, symmetrised, times_upper
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.definiteness import checked_diagonal, require_psd, require_psd_residual
from ..matrices.evidence import Tally, require_bounded
from ..matrices.expansion import Expansion
from ..matrices.products import times_in_place
from ..matrices.random import is_among
from ..matrices.sites import Sites
from ..matrices.sketches import ProjectionSketch, SiteSketch, SketchLike, as_sketch
from ..matrices.stored import MatrixLike, OperatorMatrix, as_matrix, require_symmetric


@entry
def nystrom(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """`C W⁺ Cᵀ`, where W is the sketch's intersection with itself.

    The cheapest model: it reads only C, in O(nc²) time. W goes through a pivoted
    Cholesky factorisation that stops at round-off, so float32 needs no jitter.
    """
    return _nystrom(K, sketch, keep_diagonal=False)


@entry
def diagonal_nystrom(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """`nystrom` plus the diagonal of its residual: the default model.

    It costs no more, matches K's diagonal, and is never less accurate. Its shift is zero
    at the selected columns, so a solve needs a positive `noise`.
    """
    return _nystrom(K, sketch, keep_diagonal=True)


def _nystrom(K: MatrixLike, sketch: SketchLike, keep_diagonal: bool) -> Approximation:
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    if isinstance(checked, ProjectionSketch):
        return _from_projection(K, checked, keep_diagonal)
    diagonal = checked_diagonal(K)
    W = _factor_intersection(K.block(checked.sites, checked.sites))
    pivots = SiteSketch(checked.sites[W.order].where(W.live), checked.indices)
    # The inverse ignores dead columns, but their entries are still evidence about K.
    sites = checked.sites[W.order]
    factor, explained, tally = cholesky_columns(K, sites, W.inverse, shown=True)
    require_bounded(tally)
    residual = diagonal - with_finite_entries(explained)
    require_psd_residual(K, residual, factor, W.inverse, magnitude(diagonal))
    return from_cholesky(
        K, pivots, factor, W.inverse, residual if keep_diagonal else None
    )


def _factor_intersection(W: Float[Array, "c c"]) -> PivotedCholesky:
    factor = pivoted_factor(symmetrised(with_finite_entries(W)))
    require_psd(factor.leftover, magnitude(W), "factoring its sketch leaves {}")
    return factor


def cholesky_columns(
    K: Matrix, pivots: Sites, inverse: Float[Array, "c c"], shown: bool = False
) -> tuple[Float[Array, "padded c"], Float[Array, " padded"], Tally]:
    """F = C·L⁻ᵀ, the diagonal of FFᵀ, and C's offending entries. C is never stored."""
    inspect = K.inspector()

    def tile(rows: Sites) -> tuple[Array, Array, Tally]:
        block = K.block(rows, pivots)
        factor = times_upper(block, inverse.T)
        return factor, jnp.sum(factor * factor, axis=1), inspect(rows, pivots, block)

    return K.tiling.map(tile, K.sites, shown=shown)


def from_cholesky(
    K: Matrix,
    pivots: SiteSketch,
    factor: Float[Array, "padded c"],
    inverse: Float[Array, "c c"],
    residual: Float[Array, " padded"] | None,
) -> Approximation:
    """FFᵀ for F = C·L⁻ᵀ, plus the `residual` diagonal if it is given."""
    sites = pivots.sites
    if residual is not None:
        residual = jnp.where(
            is_among(K.tiling, sites.index), 0, _above_round_off(K, residual)
        )
    rank = numerical_rank(inverse, magnitude(K.diagonal_at(sites)))
    basis_map = pivots.expansion(K, inverse.T)
    return Approximation(
        K, Factor(K.tiling, factor), residual, basis_map, pivots.indices, rank
    )


def _above_round_off(
    K: Matrix, residual: Float[Array, " padded"]
) -> Float[Array, " padded"]:
    # A shift made of round-off would pass a singular matrix off as definite.
    floor = PIVOT_FLOOR * epsilon(residual) * jnp.abs(K.padded_diagonal())
    return jnp.where(residual > floor, residual, 0)


def _from_projection(
    K: Matrix, sketch: ProjectionSketch, keep_diagonal: bool
) -> Approximation:
    C = constant(sketch.of(K))
    intersection = with_finite_entries(inner(constant(sketch.directions), C))
    require_symmetric(intersection)
    W = _factor_intersection(intersection)
    transform = W.inverse.T[jnp.argsort(W.order)]
    weights = times_in_place(K.tiling, sketch.directions, transform)
    factor = differentiate_as(times_in_place(K.tiling, C, transform), K.times(weights))
    # In these coordinates W is the identity. Differentiating its root here, and not
    # `transform`, spares a gradient from storing C and the directions.
    root = inverse_root_of(inner(weights, factor), jnp.diag(W.live).astype(K.dtype))
    factor, weights = (differentiate_as(a, a @ root.T) for a in (factor, weights))
    low_rank, shift = Factor(K.tiling, factor), None
    if keep_diagonal or not isinstance(K, OperatorMatrix):
        diagonal = checked_diagonal(K)
        residual = diagonal - jnp.sum(factor * factor, axis=1)
        require_psd_residual(
            K, residual, low_rank.basis, W.inverse, magnitude(diagonal)
        )
        shift = _above_round_off(K, residual) if keep_diagonal else None
    return Approximation(
        K, low_rank, shift, Expansion.over_rows(K, weights), None, W.rank
    )
