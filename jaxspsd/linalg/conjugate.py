"""Preconditioned conjugate gradients, a step at a time, on a block of right-hand sides.

The columns of a block share their search directions (O'Leary, 1980), so each converges
sooner than it would alone. Nothing here has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .cholesky import PIVOT_FLOOR
from .dense import epsilon, inner, magnitude, nonzero, symmetrised
from .spectral import constant_eigh, orthonormalised

Linear = Callable[[Array], Array]


class Iterate(NamedTuple):
    solution: Float[Array, "n k"]
    residual: Float[Array, "n k"]
    preconditioned: Float[Array, "n k"]
    """The preconditioner times the residual."""
    directions: Float[Array, "n k"]

    @staticmethod
    def first(rhs: Float[Array, "n k"], precondition: Linear) -> "Iterate":
        preconditioned = precondition(rhs)
        return Iterate(jnp.zeros_like(rhs), rhs, preconditioned, preconditioned)

    def next(self, times: Linear, precondition: Linear) -> "Iterate":
        """The iterate after one more product with the matrix."""
        # Directions that cancel each other would magnify the product's round-off.
        directions = orthonormalised(self.directions)
        images = times(directions)
        inverse = _pseudo_inverse(inner(directions, images))
        steps = inverse @ inner(directions, self.residual)
        residual = self.residual - images @ steps
        preconditioned = precondition(residual)
        return Iterate(
            self.solution + directions @ steps,
            residual,
            preconditioned,
            preconditioned - directions @ (inverse @ inner(images, preconditioned)),
        )

    def squared_lengths(self) -> Float[Array, " k"]:
        """The residuals', in the preconditioner's norm."""
        return jnp.sum(self.residual * self.preconditioned, axis=0)

    def split(self, width: int) -> tuple["Iterate", "Iterate"]:
        """The first `width` columns, and the others."""
        first, rest = zip(
            *(jnp.split(part, [width], axis=1) for part in self), strict=True
        )
        return Iterate(*first), Iterate(*rest)

    def blended(self, other: "Iterate") -> tuple["Iterate", Float[Array, " k"]]:
        """The point toward `other` with the least residual; and its share of the way.

        The residuals of conjugate gradients rise and fall. Blending each iterate into the
        last blend gives those of MINRES, which only fall (Zhou and Walker, 1994).
        """
        way = Iterate(*map(jnp.subtract, other, self))
        slope = -jnp.sum(self.residual * way.preconditioned, axis=0)
        share = jnp.clip(slope / nonzero(way.squared_lengths()), 0, 1)
        moved = (a + share[None] * b for a, b in zip(self, way, strict=True))
        return Iterate(*moved), share


def _pseudo_inverse(curvatures: Float[Array, "k k"]) -> Float[Array, "k k"]:
    if len(curvatures) == 1:
        return 1 / curvatures
    values, vectors = constant_eigh(symmetrised(curvatures))
    is_live = jnp.abs(values) > PIVOT_FLOOR * epsilon(values) * magnitude(values)
    return (vectors * (is_live / nonzero(values))[None]) @ vectors.T


def conjugate_gradients(
    times: Linear,
    rhs: Array,
    precondition: Linear | None,
    tolerance: Array | float,
    max_steps: Array | int,
) -> tuple[Array, Int[Array, ""]]:
    """Solve `times(x) = rhs` to a relative residual, and count the steps.

    `rhs` is one vector, whatever its shape. If the iteration breaks down, x is not finite.
    """
    column = (rhs / (unit := magnitude(rhs))).reshape(-1, 1)
    goal = tolerance * jnp.linalg.norm(column)

    def on_column(function: Linear | None) -> Linear:
        if function is None:
            return lambda column: column
        return lambda column: function(column.reshape(rhs.shape)).reshape(-1, 1)

    def is_unfinished(state: tuple[Iterate, Array]) -> Array:
        return (jnp.linalg.norm(state[0].residual) > goal) & (state[1] < max_steps)

    product, inverse = on_column(times), on_column(precondition)
    last, steps = jax.lax.while_loop(
        is_unfinished,
        lambda state: (state[0].next(product, inverse), state[1] + 1),
        (Iterate.first(column, inverse), jnp.int32(0)),
    )
    return last.solution.reshape(rhs.shape) * unit, steps
