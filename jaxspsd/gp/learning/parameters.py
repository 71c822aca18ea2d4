"""A kernel's and the noise's values, as a function of one unconstrained vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...kernels.base import KernelLike
from ...kernels.elementary import is_elementary
from .held import learnt_places


def arrays_of(kernel: Any, places: tuple[int, ...] | None = None) -> list[Any]:
    """The leaves that are learnt, which are at `places` if some are fixed."""
    leaves = jax.tree.leaves(kernel)
    return [leaves[i] for i in (learnt_places(kernel) if places is None else places)]


class Parameters(eqx.Module):
    """At position θ, the values are `initial`·exp(s), or else `initial` + s.

    They are the learnt arrays' entries and then the noise, and s = `step_scales`·θ[`ties`].
    The library's kernels and the noise take the first form, and the arrays of a user's
    module the second.
    """

    kernel: KernelLike
    """A template, whose learnt arrays are replaced."""
    places: tuple[int, ...] = eqx.field(static=True)
    """Which of its leaves are learnt."""
    size: int = eqx.field(static=True)
    """The length of θ."""
    initial: Float[Array | np.ndarray, " p"]
    step_scales: Float[Array | np.ndarray, " p"]
    ties: Int[np.ndarray | Array, " p"]
    is_positive: Bool[np.ndarray | Array, " p"]

    def __init__(
        self,
        kernel: Any,
        initial: Any,
        step_scales: Any,
        ties: np.ndarray,
        places: tuple[int, ...] | None = None,
    ):
        leaves = jax.tree.leaves(kernel)
        is_ours = [
            is_elementary(part)
            for part in jax.tree.leaves(kernel, is_elementary)
            for _ in jax.tree.leaves(part)
        ]
        self.places = learnt_places(kernel) if places is None else places
        self.kernel, self.initial, self.step_scales = kernel, initial, step_scales
        self.ties, self.size = ties, int(ties.max()) + 1
        marks = [np.full(leaves[i].size, is_ours[i]) for i in self.places]
        self.is_positive = np.concatenate([*marks, [True]])

    def values_of(self, kernel: Any, noise: Any) -> Float[Array, " p"]:
        arrays = (*arrays_of(kernel, self.places), noise)
        return jnp.concatenate([jnp.ravel(array) for array in arrays])

    def __call__(
        self, position: Float[Array, " q"]
    ) -> tuple[KernelLike, Float[Array, ""]]:
        step = self.step_scales * position[self.ties]
        scaled = self.initial * jnp.exp(jnp.where(self.is_positive, step, 0))
        values = jnp.where(self.is_positive, scaled, self.initial + step)
        leaves, structure = jax.tree.flatten(self.kernel)
        ends = np.cumsum([leaves[place].size for place in self.places], dtype=int)
        *parts, noise = jnp.split(values, ends)
        for place, part in zip(self.places, parts, strict=True):
            leaves[place] = part.reshape(leaves[place].shape).astype(
                leaves[place].dtype
            )
        return structure.unflatten(leaves), noise[0]
