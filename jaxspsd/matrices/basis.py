"""Orthonormal bases of tall matrices, from products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg.dense import magnitude
from ..linalg.whitening import polishing, rough_whitening
from .random import signs
from .tiling import Tiling

_FINGERPRINTS = 4


class Basis(NamedTuple):
    """`vectors = tall @ transform`: each is orthonormal if live, and else zero."""

    vectors: Float[Array, "padded c"]
    transform: Float[Array, "c c"]
    live: Bool[Array, " c"]


def gram(tall: Float[Array, "n c"]) -> Float[Array, "c c"]:
    return tall.T @ tall


def remove_span(
    nearly: Float[Array, "padded c"], rows: Float[Array, "padded k"]
) -> Float[Array, "padded k"]:
    """`rows` without its part in the span of some nearly orthonormal columns."""
    return jax.lax.fori_loop(0, 3, lambda _, r: r - nearly @ (nearly.T @ r), rows)


def whitening(tiling: Tiling, tall: Float[Array, "padded c"]) -> Float[Array, "c c"]:
    """A constant T that makes `tall @ T` nearly orthonormal, with the same span."""
    tall = jax.lax.stop_gradient(tall)
    unit = magnitude(tall)

    def gram_after(transform: Array) -> Array:
        scaled = transform / unit
        return tiling.sum(lambda rows: gram(rows @ scaled), tall)

    first = tiling.sum(lambda rows: gram(rows / unit), tall)
    keep = ~_repeated_columns(tiling, tall)
    first = jnp.where(keep[:, None] & keep[None, :], first, 0)
    return rough_whitening(first, gram_after) / unit


def _repeated_columns(tiling: Tiling, tall: Array) -> Bool[Array, " c"]:
    """Copies of an earlier column, as repeated points give.

    Gram matrices would need every pass to tell them from near copies.
    """
    probes = signs(tiling.padded, _FINGERPRINTS, tall.dtype, jax.random.key(0))
    # Unequal weights, or columns of zeros and ones would collide by chance.
    weights = jax.random.uniform(jax.random.key(1), (tiling.padded, 1), tall.dtype, 1, 2)
    prints = (probes * weights).T @ tall
    equal = jnp.all(prints[:, :, None] == prints[:, None, :], axis=0)
    return jnp.tril(equal, -1).any(axis=1)


def orthonormal_basis(tiling: Tiling, tall: Float[Array, "padded c"]) -> Basis:
    """A basis for the span of `tall`, down to singular values of about 10·eps.

    It is several times faster than a tall QR, finds the rank, and has a derivative at
    any rank.
    """
    rough = whitening(tiling, tall)
    nearly = tall @ rough
    polish, live = polishing(gram(nearly))
    return Basis(nearly @ polish, rough @ polish, live)
