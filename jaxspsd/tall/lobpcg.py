"""A symmetric matrix's largest eigenpairs, by LOBPCG (Knyazev, 2001).

Each step multiplies one block of columns by the matrix: the residuals of the Ritz vectors.
The products of those vectors, and of their last motion, are kept from earlier steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg.dense import inner, magnitude
from ..linalg.lapack import qr
from ..linalg.spectral import descending_eigenpairs, inverse_root, orthonormalised
from ..linalg.whitening import polishing

# A new direction that keeps less than this share of its square length was round-off.
_LEAST_NEW_SHARE = 0.25


class Ritz(NamedTuple):
    """The best eigenpairs in a subspace, descending."""

    values: Float[Array, " b"]
    vectors: Float[Array, "padded c"]
    """Orthonormal or zero: the b Ritz vectors, and then the directions of their motion."""
    images: Float[Array, "padded c"]
    """The matrix times `vectors`."""
    steps: Int[Array, ""]

    @staticmethod
    def within(vectors: Array, images: Array) -> "Ritz":
        """A start, from 2b orthonormal or zero columns and their products."""
        values = jnp.zeros(vectors.shape[1] // 2, vectors.dtype)
        return Ritz(values, vectors, images, jnp.int32(0))

    def residuals(self) -> Float[Array, "padded b"]:
        """Kv − λv, over the largest eigenvalue."""
        width = len(self.values)
        residuals = self.images[:, :width] - self.vectors[:, :width] * self.values[None]
        return residuals / magnitude(self.values)

    def error(self, k: int) -> Float[Array, ""]:
        """The longest of the first `k` residuals."""
        return jnp.linalg.norm(self.residuals()[:, :k], axis=0).max()

    def may_miss_one(self, k: int, tolerance: Array) -> Bool[Array, ""]:
        """Whether a later pair is so rough that it may yet belong among the first `k`."""
        values = self.values / magnitude(self.values)
        reach = values + jnp.linalg.norm(self.residuals(), axis=0)
        return reach[k:].max() > values[k - 1] + tolerance

    def widened(self, directions: Array, times: Callable[[Array], Array]) -> "Ritz":
        """The best pairs once b more `directions` have joined the subspace."""
        width, fresh = len(self.values), _beyond(self.vectors, directions)
        space = jnp.hstack([self.vectors, fresh])
        images = jnp.hstack([self.images, times(fresh)])
        polish, live = polishing(inner(space, space))
        values, axes = descending_eigenpairs(
            polish.T @ inner(space, images) @ polish, live
        )
        # The motion is what the new Ritz vectors leave out of the old ones.
        motion = axes[:, width:] @ qr(axes[:width, width:].T)[0]
        is_live = jnp.arange(2 * width) < live.sum()
        kept = polish @ jnp.where(
            is_live[None], jnp.hstack([axes[:, :width], motion]), 0
        )
        values = jnp.where(is_live[:width], values[:width], 0)
        return Ritz(values, space @ kept, images @ kept, self.steps + 1)


def _beyond(basis: Array, directions: Array) -> Array:
    """Orthonormal or zero columns, which span what `directions` add to `basis`."""
    directions = orthonormalised(directions - basis @ inner(basis, directions))
    directions -= basis @ inner(basis, directions)
    return directions @ inverse_root(inner(directions, directions), _LEAST_NEW_SHARE)


def lobpcg(
    times: Callable[[Array], Array],
    start: Ritz,
    directions: Float[Array, "padded b"],
    is_unfinished: Callable[[Ritz], Array],
    watch: Callable[[Ritz], None] = lambda _: None,
) -> Ritz:
    """Widen `start` by `directions`, then by the residuals, while it `is_unfinished`."""

    def step(state: tuple[Ritz, Array]) -> tuple[Ritz, Array]:
        found = state[0].widened(state[1], times)
        watch(found)
        return found, found.residuals()

    return jax.lax.while_loop(
        lambda state: (state[0].steps == 0) | is_unfinished(state[0]),
        step,
        (start, directions),
    )[0]
