"""What a fitted GP remembers of its search."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..inputs.host import on_device


class Learning(eqx.Module):
    """How `fit_gp`'s search went."""

    converged: Bool[Array, ""]
    values: Float[Array, " room"]
    """The log likelihood at each step, and then the last one, repeated."""
    steps: Int[Array, ""]
    """How many values count. As a shape, this would make the user's `jit` recompile."""
    noise_factor: Float[Array, ""] | None = None
    """What multiplies the user's noise, if the rows had one each."""
    left_out: Float[Array, "2 k"] | None = None
    """Each output's leave-one-out error, and the coverage of its 95% intervals."""
    score: Float[Array, ""] | None = None
    """With a likelihood, the observations' mean leave-one-out log density."""

    @staticmethod
    def without_steps(dtype: np.dtype, converged: bool) -> "Learning":
        parts = np.bool_(converged), np.zeros(0, dtype), np.int32(0)
        return Learning(*map(on_device, parts))
