"""lineax's conjugate gradients, stopping on the residual alone, at any scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Int

from .dense import magnitude

# lineax also wants a small last update, and gives up on a curvature below 100·n·eps.
# With the operator this much larger than 1, neither test binds.
_GAIN = 2.0**24


def conjugate_gradients(
    times: Callable[[Array], Array],
    rhs: Array,
    precondition: Callable[[Array], Array] | None,
    tolerance: Array | float,
    max_steps: Array | int,
) -> tuple[Array, Int[Array, ""]]:
    """Solve `times(x) = rhs` to a relative residual, and count the steps.

    `times` must be positive definite, with eigenvalues not far below 1. It has no
    derivative: call it inside `custom_linear_solve`.
    """
    unit = magnitude(rhs)
    rhs, shape = rhs / unit, jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    goal = tolerance * jnp.maximum(jnp.linalg.norm(rhs), 1)

    def definite(function: Callable[[Array], Array]) -> lx.AbstractLinearOperator:
        return lx.FunctionLinearOperator(function, shape, lx.positive_semidefinite_tag)

    solver = lx.CG(
        rtol=0.0,
        atol=1.0,
        norm=lambda scaled: jnp.linalg.norm(scaled) / goal,
        stabilise_every=None,
        max_steps=max_steps,  # pyright: ignore[reportArgumentType]
    )
    options = {} if precondition is None else {"preconditioner": definite(precondition)}
    # `linear_solve` would add its own derivative, which holds a host callback.
    state = solver.init(definite(lambda v: _GAIN * times(v)), options)
    x, _, statistics = solver.compute(state, rhs, options)
    return x * _GAIN * unit, jnp.asarray(statistics["num_steps"], jnp.int32)
