"""Functions of a small symmetric matrix, with derivatives at repeated eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.transforms import differentiate_as
from ..inputs.checks import poison
from .cholesky import PIVOT_FLOOR, RANK_FLOOR
from .dense import epsilon, inner, magnitude, nonzero, symmetrised
from .lapack import eigh


def constant_eigh(
    matrix: Float[Array, "c c"],
) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
    """Ascending eigenpairs, at any scale, with no derivative."""
    unit = magnitude(matrix)
    scaled = jax.lax.stop_gradient(matrix) / unit
    # Bad input under a trace arrives as NaN, on which a TPU's `eigh` would never end.
    is_finite = jnp.isfinite(scaled).all()
    values, vectors = eigh(jnp.where(is_finite, scaled, 0))
    return poison((unit * values, vectors), is_finite)


def descending_eigenpairs(
    matrix: Float[Array, "c c"], live: Bool[Array, " c"]
) -> tuple[Float[Array, " c"], Float[Array, "c c"]]:
    """With no derivative, and with those of the dead rows last."""
    unit = magnitude(matrix)
    below_all = -1 - jnp.abs(matrix / unit).sum(axis=1).max()
    dead = jnp.diag(jnp.where(live, 0, below_all))
    values, vectors = constant_eigh(symmetrised(matrix / unit) + dead)
    return unit * values[::-1], vectors[:, ::-1]


def inverse_root(gram: Float[Array, "c c"], floor: float) -> Float[Array, "c c"]:
    """A constant T for which Tᵀ·`gram`·T is I, or zero for eigenvalues up to `floor`."""
    values, vectors = constant_eigh(gram)
    scales = jnp.where(values <= floor, 0, jax.lax.rsqrt(jnp.maximum(values, floor)))
    return vectors * scales[None]


def orthonormalised(columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Nearly orthonormal or zero columns with the same span, to about √eps of each."""
    columns /= nonzero(jnp.abs(columns).max(axis=0, keepdims=True))
    columns /= nonzero(jnp.linalg.norm(columns, axis=0, keepdims=True))
    if (width := columns.shape[1]) == 1:
        return columns
    floor = PIVOT_FLOOR * width * epsilon(columns)
    return columns @ inverse_root(inner(columns, columns), floor)


def inverse_gaps(values: Float[Array, " c"]) -> Float[Array, "c c"]:
    """1/(λⱼ − λᵢ), and zero where the two are equal to round-off."""
    gaps = values[None, :] - values[:, None]
    distinct = jnp.abs(gaps) > RANK_FLOOR * epsilon(values) * magnitude(values)
    return jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1), 0)


def spectral_part(
    matrix: Float[Array, "c c"],
    values: Float[Array, " c"],
    vectors: Float[Array, "c c"],
    keep: Bool[Array, " c"],
) -> Float[Array, "c c"]:
    """Σ λvvᵀ over the kept eigenpairs, differentiated by divided differences."""
    kept, share = jnp.where(keep, values, 0), keep.astype(values.dtype)
    inverse = inverse_gaps(values)
    slopes = jnp.where(
        (inverse == 0) | (keep[:, None] == keep[None, :]),
        (share[:, None] + share[None, :]) / 2,
        (kept[None, :] - kept[:, None]) * inverse,
    )
    change = (
        vectors @ (slopes * (vectors.T @ symmetrised(matrix) @ vectors)) @ vectors.T
    )
    return differentiate_as((vectors * kept[None, :]) @ vectors.T, lambda: change)


def positive_part(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    """The nearest PSD matrix in Frobenius norm."""
    values, vectors = constant_eigh(matrix)
    # Subtracting leaves a matrix that is PSD already exactly as it is.
    negative = values < -epsilon(values) * magnitude(values)
    return symmetrised(matrix - spectral_part(matrix, values, vectors, negative))


def leading_eigenpairs(
    matrix: Float[Array, "c c"], k: int
) -> tuple[Float[Array, " k"], Float[Array, "c k"]]:
    """The `k` largest, descending. The derivative mixes no equal eigenvalues."""
    values, vectors = constant_eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    coupling = vectors.T @ (symmetrised(matrix) @ vectors[:, :k])
    turn = vectors @ (inverse_gaps(values)[:, :k] * coupling)
    return differentiate_as(
        (values[:k], vectors[:, :k]), lambda: (jnp.diagonal(coupling), turn)
    )
