"""Approximations of the form Q·T·Qᵀ + δ(I − QQᵀ), for an orthonormal Q."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation
from ..approximations.low_rank import Deflated, Factor
from ..linalg.cholesky import PIVOT_FLOOR, factor_core
from ..linalg.compensated import compensated_product
from ..linalg.dense import epsilon, magnitude
from ..matrices.base import Matrix
from ..matrices.basis import Basis
from ..matrices.definiteness import checked_diagonal, require_psd
from ..matrices.products import times_in_place
from ..matrices.sketches import Sketch
from ..matrices.stored import OperatorMatrix


def from_core(
    K: Matrix,
    sketch: Sketch,
    basis: Basis,
    core: Float[Array, "c c"],
    shift: Float[Array, ""] | None = None,
) -> Approximation:
    """Store T = `core` by a root, which keeps it PSD under round-off."""
    factor, scale = factor_core(core), magnitude(core)
    require_psd(factor.leftover, scale, "factoring it on the sketch's span leaves {}")
    root = basis.polish @ factor.root
    if shift is None:
        low_rank = Factor(K.tiling, times_in_place(K.tiling, basis.nearly, root))
        transform = compensated_product(basis.rough, root)
    else:
        low_rank = Deflated(
            K.tiling, basis.nearly, root, basis.polish[None], shift[None]
        )
        transform = basis.rough
    basis_map = sketch.expansion(K, transform)
    return Approximation(K, low_rank, shift, basis_map, sketch.indices, factor.rank)


def mean_left_out(
    K: Matrix, kept: Float[Array, ""], dimension: Array | int
) -> Float[Array, ""]:
    """The mean eigenvalue outside a subspace of `dimension` that holds trace `kept`."""
    trace = checked_diagonal(K).sum()
    left, outside = trace - kept, K.sites.present.sum() - dimension
    require_psd(-left, magnitude(trace), "a subspace leaves it a trace of {}")
    # A shift made of round-off would pass a singular matrix off as definite.
    is_real = (outside > 0) & (left > PIVOT_FLOOR * epsilon(trace) * trace)
    return jnp.where(is_real, left / jnp.maximum(outside, 1).astype(left.dtype), 0)


def require_trace_left(K: Matrix, core: Float[Array, "c c"]) -> None:
    """A core that outweighs K's trace shows that K is indefinite."""
    if not isinstance(K, OperatorMatrix):
        mean_left_out(K, jnp.trace(core), 0)
