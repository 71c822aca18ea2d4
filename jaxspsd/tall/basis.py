"""Orthonormal bases of tall matrices, from products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.transforms import as_both_sides, constant, unless_differentiated
from ..inputs.checks import with_finite_entries
from ..linalg.cholesky import invert_lower
from ..linalg.dense import epsilon, inner, magnitude, symmetrised
from ..linalg.whitening import polishing, rough_whitening
from ..tiles.random import signs
from ..tiles.tiling import Tiling
from .products import gram, times_in_place

_FINGERPRINTS = 4
# A product may round two equal columns differently, by this many eps of their norm.
_PRODUCT_ROUND_OFF = 64


class Basis(NamedTuple):
    """Q = `nearly @ polish` = `tall @ rough @ polish`, orthonormal where live, else zero.

    Q is formed only on request: most uses fold `polish` into a small matrix instead.
    """

    nearly: Float[Array, "padded c"]
    rough: Float[Array, "c c"]
    polish: Float[Array, "c c"]
    live: Bool[Array, " c"]

    def vectors(self) -> Float[Array, "padded c"]:
        return self.nearly @ self.polish

    def coordinates(self, weights: Float[Array, "c k"]) -> Float[Array, "c k"]:
        """Qᵀ·`nearly @ weights`."""
        return invert_lower(self.polish.T, self.live).T @ weights

    def polished(self, core: Float[Array, "c c"]) -> Float[Array, "c c"]:
        """QᵀKQ, from `core` = `nearly.T @ K @ nearly`."""
        return symmetrised(self.polish.T @ core @ self.polish)


def span_remover(
    tiling: Tiling, tall: Float[Array, "padded c"]
) -> Callable[[Array], Array]:
    """The function that takes from some columns their part in the span of `tall`."""
    rough = whitening(tiling, tall)
    # A direction that takes large weights to reach leaves round-off in all the others,
    # which K may then magnify. So the last steps use ever fewer of those directions.
    weights = jnp.linalg.norm(rough * magnitude(tall), axis=0)
    limits = epsilon(tall) ** -jnp.array([jnp.inf, jnp.inf, 0.5, 0.25], tall.dtype)

    def step(rows: Array, limit: Array) -> tuple[Array, None]:
        along = jnp.where(weights[:, None] < limit, rough.T @ inner(tall, rows), 0)
        return rows - tall @ (rough @ along), None

    return lambda rows: jax.lax.scan(step, rows, limits)[0]


def whitening(
    tiling: Tiling,
    tall: Float[Array, "padded c"],
    check_finite: Callable[[Array], object] = with_finite_entries,
) -> Float[Array, "c c"]:
    """A constant T that makes `tall @ T` nearly orthonormal, with the same span."""
    tall = jax.lax.stop_gradient(tall)
    unit = magnitude(tall)

    def gram_after(transform: Array) -> Array:
        scaled = transform / unit
        return gram(tiling, tall, of=lambda rows: rows @ scaled)

    # The Gram matrix is checked, and not `tall`: a late reader of `tall` would stop
    # `times_in_place` from reusing its memory.
    first = gram(tiling, tall, of=lambda rows: rows / unit)
    check_finite(first)
    keep = ~_repeated_columns(tiling, tall, unit * jnp.sqrt(jnp.diagonal(first)))
    first = jnp.where(keep[:, None] & keep[None, :], first, 0)
    return rough_whitening(first, gram_after) / unit


def _repeated_columns(
    tiling: Tiling, tall: Array, norms: Float[Array, " c"]
) -> Bool[Array, " c"]:
    """Copies of an earlier column, as repeated points give.

    They are found by comparing a few random sums of each column. Left in, they would
    cost `rough_whitening` all its passes, to tell them from near copies.
    """
    probes = signs(tiling.padded, _FINGERPRINTS, tall.dtype, 0)
    # Unequal weights, or columns of zeros and ones would collide by chance.
    weights = jnp.sqrt(1 + jnp.arange(tiling.padded, dtype=tall.dtype) % 8191 / 2731)
    prints = inner(probes * weights[:, None], tall)
    apart = jnp.abs(prints[:, :, None] - prints[:, None, :]).max(axis=0)
    equal = apart <= _PRODUCT_ROUND_OFF * epsilon(tall) * norms[:, None]
    return jnp.tril(equal, -1).any(axis=1)


def orthonormal_basis(tiling: Tiling, tall: Float[Array, "padded c"]) -> Basis:
    """A basis for the span of `tall`, down to singular values of about 10·eps.

    It is several times faster than a tall QR, finds the rank, and has a derivative at
    any rank.
    """
    rough = whitening(tiling, tall)
    nearly = times_in_place(tiling, tall, rough)
    # Under a derivative, one whole product replaces the sum over tiles, whose gradient
    # would hold one more array of this size.
    overlap = unless_differentiated(
        gram(tiling, constant(nearly)),
        lambda: symmetrised(inner(*as_both_sides(nearly))),
    )
    return Basis(nearly, rough, *polishing(overlap))
