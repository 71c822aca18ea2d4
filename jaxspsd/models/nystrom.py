"""The Nyström method."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.low_rank import Factor
from ..core.entry import entry
from ..linalg.cholesky import PivotedCholesky, pivoted_factor
from ..linalg.dense import magnitude, symmetrised, times_upper
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.definiteness import checked_diagonal, require_psd, require_psd_residual
from ..matrices.sites import Sites
from ..matrices.sketches import ProjectionSketch, SiteSketch, SketchLike, as_sketch
from ..matrices.stored import MatrixLike, as_matrix, require_symmetric


@entry
def nystrom(
    K: MatrixLike, sketch: SketchLike, *, key: PRNGKeyArray | None = None
) -> Approximation:
    """`C W⁺ Cᵀ`, where W is the sketch's intersection with itself.

    The cheapest model: it reads only C, in O(nc²) time. W goes through a pivoted
    Cholesky factorisation that stops at round-off, so float32 needs no jitter.
    """
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    if isinstance(checked, ProjectionSketch):
        return _from_projection(K, checked)
    return _from_sites(K, checked)


def _factor_intersection(W: Float[Array, "c c"]) -> PivotedCholesky:
    factor = pivoted_factor(symmetrised(with_finite_entries(W)))
    require_psd(factor.leftover, magnitude(W), "factoring its sketch leaves {}")
    return factor


def cholesky_columns(
    K: Matrix, pivots: Sites, inverse: Float[Array, "c c"]
) -> tuple[Float[Array, "padded c"], Float[Array, " padded"]]:
    """F = C·L⁻ᵀ and the diagonal of FFᵀ. C is never stored."""

    def tile(rows: Sites) -> tuple[Array, Array]:
        factor = times_upper(K.block(rows, pivots), inverse.T)
        return factor, jnp.sum(factor * factor, axis=1)

    return K.tiling.map(tile, K.sites)


def _from_sites(K: Matrix, sketch: SiteSketch) -> Approximation:
    diagonal = checked_diagonal(K)
    W = _factor_intersection(K.block(sketch.sites, sketch.sites))
    pivots = sketch.sites[W.order].where(W.live)
    factor, explained = cholesky_columns(K, pivots, W.inverse)
    residual = diagonal - with_finite_entries(explained)
    require_psd_residual(K, residual, factor, W.inverse, magnitude(diagonal))
    basis_map = SiteSketch(pivots, None).expansion(K, W.inverse.T)
    return Approximation(
        Factor(K.tiling, factor), None, basis_map, sketch.indices, W.rank
    )


def _from_projection(K: Matrix, sketch: ProjectionSketch) -> Approximation:
    C = sketch.of(K)
    intersection = sketch.directions.T @ C
    require_symmetric(intersection)
    W = _factor_intersection(intersection)
    transform = W.inverse.T[jnp.argsort(W.order)]
    low_rank = Factor(K.tiling, C @ transform)
    return Approximation(low_rank, None, sketch.expansion(K, transform), None, W.rank)
