"""A kernel's and the noise's values, as a function of one unconstrained vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...kernels.base import Constant, KernelLike
from ...kernels.dot_product import AbstractDotProduct
from ...kernels.stationary import AbstractStationary

Elementary = AbstractStationary | AbstractDotProduct | Constant
"""The library's kernels that hold parameters, none of which may be negative."""


def arrays_of(kernel: Any) -> list[Any]:
    """The leaves that are learnt."""
    return list(filter(eqx.is_inexact_array, jax.tree.leaves(kernel)))


def flattened(kernel: Any, noise: Any) -> Float[Array, " p"]:
    return jnp.concatenate([jnp.ravel(array) for array in (*arrays_of(kernel), noise)])


class Parameters(eqx.Module):
    """At position θ, the values are `origin`·exp(s), or else `origin` + s.

    They are those of `flattened`, and s = `pace`·θ[`ties`].
    """

    kernel: KernelLike
    """Its structure alone counts."""
    places: tuple[int, ...] = eqx.field(static=True)
    """Which of its leaves are learnt."""
    origin: Float[Array | np.ndarray, " p"]
    pace: Float[Array | np.ndarray, " p"]
    ties: Int[np.ndarray | Array, " p"]
    is_positive: Bool[np.ndarray | Array, " p"]

    def __init__(self, kernel: Any, origin: Any, pace: Any, ties: Any):
        def mark(node: Any) -> Any:
            is_ours = isinstance(node, Elementary)
            return jax.tree.map(lambda leaf: is_ours, node)

        leaves = jax.tree.leaves(kernel)
        marks = jax.tree.map(mark, kernel, is_leaf=lambda n: isinstance(n, Elementary))
        self.places = tuple(i for i, a in enumerate(leaves) if eqx.is_inexact_array(a))
        self.kernel, self.origin, self.pace, self.ties = kernel, origin, pace, ties
        marks = [
            np.full(leaves[i].size, jax.tree.leaves(marks)[i]) for i in self.places
        ]
        self.is_positive = np.concatenate([*marks, [True]])

    def __call__(
        self, position: Float[Array, " q"]
    ) -> tuple[KernelLike, Float[Array, ""]]:
        step = self.pace * position[self.ties]
        scaled = self.origin * jnp.exp(jnp.where(self.is_positive, step, 0))
        values = jnp.where(self.is_positive, scaled, self.origin + step)
        leaves, structure = jax.tree.flatten(self.kernel)
        ends = np.cumsum([leaves[place].size for place in self.places], dtype=int)
        *parts, noise = jnp.split(values, ends)
        for place, part in zip(self.places, parts, strict=True):
            leaves[place] = part.reshape(leaves[place].shape).astype(
                leaves[place].dtype
            )
        return structure.unflatten(leaves), noise[0]
