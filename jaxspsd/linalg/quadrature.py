"""Conjugate gradients that also give Lanczos quadrature of the logarithm.

The iteration's coefficients are the LDLᵀ factors of Lanczos's tridiagonal matrix T. And
log T is an integral of (T + t)⁻¹ over t, whose first entry follows from those factors by a
recurrence. So T is never stored, and no eigenvalues are computed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .dense import epsilon, nonzero

# The trapezoidal rule in log t, whose error is about exp(−2π² / step).
_STEP = 0.6
_SHIFTS = np.exp(np.arange(-36, 24, _STEP))


class Quadrature(NamedTuple):
    solution: Float[Array, "n k"]
    logarithm: Float[Array, " k"]
    """uᵀ log(M) u, for the preconditioned matrix M and each column u as a unit vector."""
    converged: Bool[Array, ""]
    is_definite: Bool[Array, ""]


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    squared: Float[Array, " k"]
    """The residual's squared norm under the preconditioner."""
    first: Float[Array, " k"]
    """T's first entry, which is the unit of t."""
    excess: Float[Array, "t k"]
    """The next pivot of T + t, less that of T."""
    weight: Float[Array, "t k"]
    integrand: Float[Array, "t k"]
    is_active: Bool[Array, " k"]
    is_definite: Bool[Array, ""]
    steps: Int[Array, ""]


def solve_with_quadrature(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Float[Array, "n k"],
    max_steps: int,
) -> Quadrature:
    """Solve for all the columns of `rhs` together, with one call of `times` a step."""
    shifts = jnp.asarray(_SHIFTS, rhs.dtype)[:, None]
    tolerance, direction = epsilon(rhs) ** 0.8, precondition(rhs)
    initial = jnp.sum(rhs * direction, axis=0)

    def step(s: _State) -> _State:
        image, is_first = times(s.direction), s.steps == 0
        curvature = jnp.sum(s.direction * image, axis=0)
        is_definite = s.is_definite & jnp.all((curvature > 0) | ~s.is_active)
        pivot = jnp.where(s.is_active, curvature / nonzero(s.squared), 1)
        length = jnp.where(s.is_active, 1 / pivot, 0)[None]
        solution = s.solution + length * s.direction
        residual = s.residual - length * image
        whitened = precondition(residual)
        squared = jnp.sum(residual * whitened, axis=0)
        ratio = jnp.where(s.is_active, squared / nonzero(s.squared), 0)[None]

        first = jnp.where(is_first, pivot, s.first)
        pivot = (pivot / first)[None]
        shifted = pivot + s.excess
        # The first term is that of log T₁₁, which is known in closed form.
        term = jnp.where(s.is_active[None] & ~is_first, s.weight / shifted, 0)
        goal = tolerance * jnp.minimum(initial, jnp.sum(rhs * solution, axis=0))
        return _State(
            solution,
            residual,
            whitened + ratio * s.direction,
            squared,
            first,
            shifts + ratio * pivot * s.excess / shifted,
            s.weight * ratio * (pivot / shifted) ** 2,
            s.integrand + term,
            s.is_active & (squared > goal),
            is_definite,
            s.steps + 1,
        )

    def unfinished(s: _State) -> Array:
        return s.is_active.any() & s.is_definite & (s.steps < max_steps)

    ones = jnp.ones((len(shifts), rhs.shape[1]), rhs.dtype)
    iterates = jnp.zeros_like(rhs), rhs, direction, initial
    recurrence = ones[0], shifts * ones, ones, 0 * ones
    start = _State(*iterates, *recurrence, initial != 0, jnp.array(True), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, start)
    logarithm = jnp.log(end.first) - _STEP * jnp.sum(shifts * end.integrand, axis=0)
    return Quadrature(end.solution, logarithm, ~end.is_active.any(), end.is_definite)
