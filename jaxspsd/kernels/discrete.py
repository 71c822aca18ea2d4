"""The type in which a callable kernel that cannot take floats is given its points.

Points are held as floats, on which indexing and bitwise operations fail. The type follows
from the callable alone, so it is the same for new points, for some columns of a mixed
table, and after `load`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from ..inputs.checks import require
from .points import Points

# On integers, the results of these depend on the type's width.
_WIDTH_DEPENDENT = {"not", "clz", "bitcast_convert_type"}


class Domain(NamedTuple):
    """A type, and the whole numbers on which the callable does not wrap around in it."""

    dtype: np.dtype
    end: int
    """They are smaller than this in size, and negative only in a signed type."""

    def require_holds(self, points: Points, name: str) -> None:
        value, *rest = jax.lax.stop_gradient(jax.tree.leaves(points))
        least = 1 - self.end if self.dtype.kind == "i" else 0
        fits = (value >= float(least)) & (jnp.abs(value) < float(self.end))
        for part in (value, *rest):
            fits &= part == jnp.round(part)
        advice = (
            "`~` is taken for logical negation: to flip bits, use `^` with a mask"
            if self.dtype.kind == "b"
            else "Within it, cast to float before any arithmetic that could wrap around"
        )
        require(
            fits.all(),
            f"`{name}` must hold whole numbers from {least} to {self.end - 1}, but holds "
            f"{{}}: `kernel` fails on floats, so it is given {self.dtype}. {advice}. To "
            "give it only some columns, use `.on`, as in `(Constant() * kernel).on(0)`.",
            jnp.where(fits, -jnp.inf, value).max(),
        )


def point_types(point: jax.ShapeDtypeStruct) -> list[jax.ShapeDtypeStruct]:
    """A float `point`, and then what else a callable may need, in order of preference."""
    dtypes = (point.dtype, f"i{point.dtype.itemsize}", bool, np.uint8)
    return [jax.ShapeDtypeStruct(point.shape, np.dtype(dtype)) for dtype in dtypes]


def domain_of(
    function: Callable[[Any, Any], Any], point: jax.ShapeDtypeStruct
) -> Domain | None:
    """That of a `function` of two points, or `None` if it is to be given floats."""
    for typed in point_types(point):
        try:
            jaxpr = jax.make_jaxpr(function)(typed, typed).jaxpr
        except Exception:
            continue  # If no type will do, the error is raised when floats are given.
        dtype = np.dtype(typed.dtype)
        if dtype.kind == "f":
            return None
        if dtype.kind == "b":
            return Domain(dtype, 2)
        # `~` on the 0 and 1 of booleans would give −1 and −2.
        if dtype.kind == "i" and _depends_on_width(jaxpr, dtype):
            continue
        ends = (2**bits for bits in range(np.iinfo(dtype).max.bit_length(), 0, -1))
        safe = (end for end in ends if _bounds(jaxpr, [end - 1] * 2, dtype) is not None)
        return Domain(dtype, next(safe, 1))
    return None


def _depends_on_width(jaxpr: jax.extend.core.Jaxpr, dtype: np.dtype) -> bool:
    return any(
        e.primitive.name in _WIDTH_DEPENDENT and _dtype(e.invars[0]) == dtype
        for e in jaxpr.eqns
    ) or any(
        _depends_on_width(part, dtype) for part in jax.extend.core.subjaxprs(jaxpr)
    )


def _dtype(variable: Any) -> Any:
    return getattr(variable.aval, "dtype", None)


def _bounds(
    jaxpr: jax.extend.core.Jaxpr, inputs: list[int], dtype: np.dtype
) -> list[int] | None:
    """Bounds on the outputs' sizes, or `None` if arithmetic in `dtype` could wrap around.

    Values of other types are the callable's own choice, and count as 1. So do its arrays.
    """
    bounds = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> int:
        if _dtype(variable) != dtype:
            return 1
        if isinstance(variable, jax.extend.core.Literal):
            return int(np.abs(variable.val).max(initial=0))
        return bounds.get(variable, 1)

    for equation in jaxpr.eqns:
        sizes = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            outputs = _bounds(equation.params["jaxpr"].jaxpr, sizes, dtype)
        elif all(_dtype(variable) != dtype for variable in equation.outvars):
            continue
        else:
            size = _bound(equation, sizes, dtype)
            fits = size <= np.iinfo(dtype).max
            outputs = [int(size)] * len(equation.outvars) if fits else None
        if outputs is None:
            return None
        bounds.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _bound(equation: Any, sizes: list[int], dtype: np.dtype) -> int | float:
    def entries(*axes: int) -> int:
        return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)

    params = equation.params
    match equation.primitive.name:
        case "sub" | "neg" if dtype.kind == "u":
            return math.inf
        case "add" | "sub":
            return sum(sizes)
        case "mul":
            return math.prod(sizes)
        case "square" | "integer_pow":
            return sizes[0] ** params.get("y", 2)
        case "reduce_sum":
            return sizes[0] * entries(*params["axes"])
        case "cumsum":
            return sizes[0] * entries(params["axis"])
        case "reduce_prod":
            return sizes[0] ** min(entries(*params["axes"]), 64)
        case "cumprod":
            return sizes[0] ** min(entries(params["axis"]), 64)
        case "dot_general":
            return math.prod(sizes) * entries(*params["dimension_numbers"][0][0])
        case "population_count":
            return 8 * dtype.itemsize
        case "gather" | "dynamic_slice":
            return sizes[0]
        case _:
            return max(sizes, default=1)
