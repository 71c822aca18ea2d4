"""Telling whether a matrix is the one that was approximated, which is no longer held.

A result keeps the matrix's source, and so its kernel, and a *signature* of the rest: the
sum of its points, each with a sign that depends on its place.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import constant
from ..inputs.checks import require
from ..linalg.dense import epsilon, inner, magnitude, nonzero
from ..tiles.random import signs
from .array import ArrayMatrix
from .base import AbstractMatrix
from .groups import evenly_spread
from .kernel_matrix import KernelMatrix
from .sources import AbstractSource, KernelSource

Signature = Float[Array, " d"] | None
"""An operator has none, and nor has an approximation from a file that lacks it."""

# The same points may differ by round-off, if they were computed twice: by this many eps.
_POINTS_ROUND_OFF = 16
# The rows on which two kernels are compared, and by what share of an entry they may differ.
_COMPARED_ROWS, _SAME_ENTRIES = 8, 1e-4


def _rows(K: KernelMatrix | ArrayMatrix) -> Float[Array, "padded d"]:
    """The points, and an array's rows of entries."""
    return K.tiling.masked(constant(jnp.asarray(K.sites.points.flat().value)))


def signature_of(K: AbstractMatrix) -> Signature:
    """The signed sum of the points, and then the added diagonal."""
    if not isinstance(K, KernelMatrix | ArrayMatrix):
        return None
    # Unequal weights, or swapping two rows would go unseen half of the time.
    weights = signs(K.tiling.padded, 1, K.dtype, 0)
    weights *= 1 + (K.tiling.index() % 8191).astype(K.dtype)[:, None] * 0.618 % 1
    added = jnp.zeros((), K.dtype) if K.added_diagonal is None else K.added_diagonal
    return jnp.append(inner(weights, _rows(K))[0], constant(added))


def require_same_matrix(
    K: AbstractMatrix, source: AbstractSource, signature: Signature
) -> None:
    """Refuse a `K` of the right size, unless it has this `source` and this `signature`."""
    must, own = "`refine` must be the matrix that was approximated, but", K.source()
    for what, mine, theirs in [
        ("dtype", K.dtype, source.schema.dtype),
        ("kind", _kind(own), _kind(source)),
        ("points' shape", own.point_shape, source.point_shape),
    ]:
        if mine != theirs:
            raise ValueError(
                f"{must} its {what} is {mine}, and that one's was {theirs}."
            )
    if signature is not None and isinstance(K, KernelMatrix | ArrayMatrix):
        gaps, rows = jnp.abs(signature_of(K) - signature), _rows(K)  # pyright: ignore[reportOptionalOperand]
        largest = nonzero(jnp.abs(rows).max(axis=0, keepdims=True))
        lengths = largest[0] * jnp.linalg.norm(rows / largest, axis=0)
        parts = "points" if isinstance(K, KernelMatrix) else "entries"
        require(
            jnp.all(gaps[:-1] <= _POINTS_ROUND_OFF * epsilon(rows) * lengths),
            f"{must} its {parts} are others, or in another order.",
        )
        require(
            gaps[-1] <= _SAME_ENTRIES * jnp.abs(signature[-1]),
            f"{must} that one was `shifted` by {{}}, and this one is not.",
            signature[-1],
        )
    if isinstance(K, KernelMatrix):
        few = K.sites_at(evenly_spread(_COMPARED_ROWS, K.tiling)).points

        def entries(source: AbstractSource) -> Array:
            return K.tiling.map(lambda rows: source.block(few, rows).T, K.sites)

        found = constant(entries(own))
        gap = jnp.abs(found - constant(entries(source))).max()
        require(
            ~(gap > _SAME_ENTRIES * magnitude(found)),
            f"{must} its kernel is another: their entries differ by {{}}.",
            gap,
        )


def _kind(source: AbstractSource) -> str:
    return "a `KernelMatrix`" if isinstance(source, KernelSource) else "a stored one"
