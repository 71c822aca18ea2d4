"""What the prototype and spectral shifting share: Q·T·Qᵀ + δ(I − QQᵀ), Q orthonormal."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation
from ..approximations.low_rank import DeflatedFactor, Factor
from ..approximations.residuals.scalar import ScalarResidual
from ..linalg.cholesky import beyond_round_off, factor_core
from ..linalg.compensated import compensated_product
from ..linalg.dense import magnitude
from ..linalg.smooth import triangular_rotation
from ..matrices.base import AbstractEntryMatrix, AbstractMatrix, with_entries
from ..matrices.definiteness import require_psd
from ..matrices.sketches import Sketch
from ..tall.basis import Basis
from ..tall.products import times_in_place


def core_on(K: AbstractMatrix, basis: Basis) -> Float[Array, "c c"]:
    """T = QᵀKQ, in one pass over `K`."""
    return basis.polished(K.compress(basis.nearly))


def from_core(
    K: AbstractMatrix,
    sketch: Sketch,
    basis: Basis,
    core: Float[Array, "c c"],
    shift: Float[Array, ""] | None = None,
    *,
    model: str,
) -> Approximation:
    """`model`'s approximation with T = `core`, and δ = `shift` if there is one.

    T is stored by a root, which keeps it PSD under round-off.
    """
    factor, scale = factor_core(core), magnitude(core)
    require_psd(factor.leftover, scale, "factoring it on the sketch's span leaves {}")
    root = basis.polish @ factor.root
    root = root @ triangular_rotation(basis.rough @ root, factor.live)
    if shift is None:
        low_rank = Factor(K.tiling, times_in_place(K.tiling, basis.nearly, root))
        transform = compensated_product(basis.rough, root)
        residual = ScalarResidual.zero(K)
    else:
        low_rank = DeflatedFactor(
            K.tiling, basis.nearly, root, basis.polish[None], shift[None]
        )
        transform, residual = basis.rough, ScalarResidual(K.tiling, shift)
    basis_map = sketch.expansion(K, transform)
    return Approximation(
        K, low_rank, residual, basis_map, sketch.indices, factor.rank, model
    )


def mean_left_out(
    K: AbstractMatrix, kept: Float[Array, ""], dimension: Array | int
) -> Float[Array, ""]:
    """The mean eigenvalue outside a subspace of `dimension` that holds trace `kept`."""
    trace = with_entries(K).psd_diagonal().sum()
    left, outside = trace - kept, K.sites.present.sum() - dimension
    require_psd(-left, magnitude(trace), "a subspace leaves it a trace of {}")
    left = jnp.where(outside > 0, beyond_round_off(left, trace), 0)
    return left / jnp.maximum(outside, 1).astype(left.dtype)


def require_trace_left(K: AbstractMatrix, core: Float[Array, "c c"]) -> None:
    """A core that outweighs K's trace shows that K is indefinite."""
    if isinstance(K, AbstractEntryMatrix):
        mean_left_out(K, jnp.trace(core), 0)
