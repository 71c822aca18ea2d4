"""Telling whether a matrix is the one that was approximated, which is no longer held.

A result keeps the matrix's source, and so its kernel, and a *signature* of the rest: three
numbers that would change with any point, or with their order. An array's points are its
rows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.transforms import constant
from ..inputs.checks import require
from ..linalg.dense import epsilon, magnitude
from .array import ArrayMatrix
from .base import AbstractMatrix
from .groups import evenly_spread
from .kernel_matrix import KernelMatrix
from .sources import AbstractSource, KernelSource

Signature = Float[Array, " 3"] | None
"""An operator has none, and nor has an approximation from a file that lacks it."""

# The same points may differ by round-off, if they were computed twice: by this many eps.
_POINTS_ROUND_OFF = 64
# The rows on which two kernels are compared.
_COMPARED_ROWS = 8
# The share by which their entries may differ, and the sizes of the points.
_SAME_SIZE = 1e-4
# 2³² over the golden ratio, as an int32.
_GOLDEN = -1640531527


def _scrambled(places: Any) -> Any:
    """From int32 places, ones that seem random. It takes few operations to compile."""
    return places * places * _GOLDEN


def signature_of(K: AbstractMatrix) -> Signature:
    """Signed sums of the points and of their columns' sizes; and the added diagonal."""
    if not isinstance(K, KernelMatrix | ArrayMatrix):
        return None
    rows = constant(jnp.asarray(K.sites.points.flat().value))
    # The padding's number is −1, so its weight is zero.
    weights = _scrambled(~K.sites.index).astype(K.dtype)[:, None] * 2.0**-31
    terms, least = weights * rows, np.finfo(K.dtype).tiny
    sizes = jax.lax.reduce(jnp.abs(terms), least, jax.lax.add, (0,))
    across = _scrambled(np.arange(1, len(sizes) + 1, dtype=np.int32)) * 2.0**-31
    found = jnp.stack([terms.sum(axis=0) / sizes, jnp.log(sizes)]) @ across.astype(
        K.dtype
    )
    added = np.zeros(1, K.dtype) if K.added_diagonal is None else K.added_diagonal[None]
    return jnp.concatenate([found, constant(added)])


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
    if signature is not None and (found := signature_of(K)) is not None:
        sums, sizes, added = jnp.abs(found - signature)
        # Their round-off grows as the root of the columns. That of `sums` falls likewise
        # with the rows.
        columns = math.prod(own.point_shape) ** 0.5
        sums *= jnp.sqrt(jnp.asarray(K.tiling.real_rows, K.dtype)) / columns
        parts = "points" if isinstance(K, KernelMatrix) else "entries"
        require(
            (sums <= _POINTS_ROUND_OFF * epsilon(sums))
            & (sizes <= _SAME_SIZE * columns),
            f"{must} its {parts} are others, or in another order.",
        )
        require(
            added <= _SAME_SIZE * jnp.abs(signature[2]),
            f"{must} it is `shifted` by {{}}, and that one was by {{}}.",
            found[2],
            signature[2],
        )
    if isinstance(K, KernelMatrix):
        few = K.sites_at(evenly_spread(_COMPARED_ROWS, K.tiling)).points

        def entries(source: AbstractSource) -> Array:
            return K.tiling.map(lambda rows: source.block(few, rows).T, K.sites)

        found = constant(entries(own))
        gap = jnp.abs(found - constant(entries(source))).max()
        require(
            ~(gap > _SAME_SIZE * magnitude(found)),
            f"{must} its kernel is another: their entries differ by {{}}.",
            gap,
        )


def _kind(source: AbstractSource) -> str:
    return "a `KernelMatrix`" if isinstance(source, KernelSource) else "a stored one"
