"""Whether a callable kernel is exact on integers that are too wide for a float.

It is if it only compares them, or subtracts them before any other arithmetic. Any other
callable is given floats, in which nothing wraps around, unless it fails on them: see
`discrete.py`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

# What a variable holds: nothing that could overflow or round, the difference of two
# points, or the points themselves.
_HARMLESS, _DIFFERENCE, _POINT = range(3)

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_WITHIN_RANGE = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "reshape"),
    *("rev", "slice", "split", "squeeze", "stop_gradient", "transpose", "unstack"),
    *("abs", "max", "min", "neg", "reduce_max", "reduce_min", "select_n", "sign"),
    *("and", "or", "xor", "population_count"),
}


def is_exact_on_integers(
    function: Callable[[Any, Any], Any], point: jax.ShapeDtypeStruct
) -> bool:
    """Whether `function` of two such integer points neither rounds nor overflows them."""
    try:
        jaxpr = jax.make_jaxpr(function)(point, point).jaxpr
    except (TypeError, ValueError):
        return False
    return _follow(jaxpr, [_POINT, _POINT]) == [_HARMLESS]


def _follow(jaxpr: jax.extend.core.Jaxpr, inputs: list[int]) -> list[int] | None:
    """What each output holds, or `None` if an operation on the way is unsafe."""
    holds = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> int:
        is_literal = isinstance(variable, jax.extend.core.Literal)
        return _HARMLESS if is_literal else holds.get(variable, _HARMLESS)

    for equation in jaxpr.eqns:
        outputs = _outputs(equation, [read(variable) for variable in equation.invars])
        if outputs is None:
            return None
        holds.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _outputs(equation: jax.extend.core.JaxprEqn, inputs: list[int]) -> list[int] | None:
    name, held = equation.primitive.name, max(inputs, default=_HARMLESS)
    if held == _HARMLESS or name in _COMPARISONS:
        return [_HARMLESS] * len(equation.outvars)
    if name in _WITHIN_RANGE:
        return [held] * len(equation.outvars)
    if name == "sub" and inputs == [_POINT, _POINT]:
        return [_DIFFERENCE]
    if name == "convert_element_type" and held == _DIFFERENCE:
        is_integer = jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
        return None if is_integer else [_HARMLESS]
    if name == "jit":
        return _follow(equation.params["jaxpr"].jaxpr, inputs)
    return None
