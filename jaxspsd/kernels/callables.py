"""Evaluating a user's function of two single points on many pairs."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..core.meshes import loop_body
from ..inputs.checks import is_concrete
from ..inputs.conversion import as_array
from .discrete import Domain, domain_of, point_types
from .integers import is_exact_on_integers
from .points import Points
from .rounding import Rounding

# Pairs times coordinates that a callable is given at once: 4 MB in float32.
_BUDGET = 2**20
# Rounding is probed by moving a point this many units in the last place.
_PROBE_STEP = 64

NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class PairFunction(eqx.Module):
    """A callable on two single points, split into its arrays and its static rest."""

    arrays: list[Any]
    rest: tuple[Hashable, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(function: PyTree) -> "PairFunction":
        leaves, structure = jax.tree.flatten(function)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        return PairFunction(arrays, tuple(rest), structure)

    def __repr__(self) -> str:
        function = self.whole()
        return getattr(function, "__name__", None) or repr(function)

    def whole(self) -> Any:
        return self.structure.unflatten(eqx.combine(self.arrays, list(self.rest)))

    def _call(self, x: Array, y: Array) -> Any:
        return self.whole()(x, y)

    def _evaluate(self, dtype: DTypeLike, x: Array, y: Array) -> Float[Array, ""]:
        try:
            value = as_array(self._call(x, y), "kernel(x, y)")
        except NEEDS_VALUES as error:
            raise TypeError(
                "`kernel` must be traceable by JAX, but it needs the value of a point or "
                "of a traced parameter. Use `jax.numpy`, and `jnp.where` for `if`."
            ) from error
        if value.size != 1:
            raise ValueError(
                f"`kernel` must map two single points, here of shape {x.shape}, to a "
                f"scalar, but it returned shape {value.shape}. For a tinygp kernel "
                "`k`, pass `k.evaluate`."
            )
        return jnp.asarray(value, dtype).reshape(())

    def _takes_integers(self, *points: Points) -> bool:
        if not all(p.integral for p in points):
            return False
        if not any(p.are_wide_integers for p in points):
            return False
        value = points[0].value
        point = jax.ShapeDtypeStruct(value.shape[1:], f"i{value.dtype.itemsize}")
        return is_exact_on_integers(
            functools.partial(self._evaluate, value.dtype), point
        )

    def domain(self, points: Points) -> Domain | None:
        """The whole numbers that it takes, if it cannot take floats."""
        value = points.value
        return domain_of(self._call, jax.ShapeDtypeStruct(value.shape[1:], value.dtype))

    def _arguments(self, *points: Points) -> list[Array]:
        if domain := self.domain(points[0]):
            return [p.integers().astype(domain.dtype) for p in points]
        if self._takes_integers(*points):
            return [p.integers() for p in points]
        return [jnp.asarray(p.value) for p in points]

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        left, right = self._arguments(a, b)
        evaluate = functools.partial(self._evaluate, a.value.dtype)
        # The callable may well hold a difference of points for every pair.
        pairs = max(_BUDGET // math.prod(left.shape[1:]), 1)
        columns = min(len(right), max(math.isqrt(pairs), pairs // len(left)))

        def block(xs: Array, ys: Array) -> Array:
            return jax.vmap(jax.vmap(evaluate, (None, 0)), (0, None))(xs, ys)

        def strip(xs: Array) -> Array:
            return _in_batches(lambda ys: block(xs, ys).T, right, columns).T

        return _in_batches(strip, left, max(pairs // columns, 1))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        (x,) = self._arguments(a)
        return jax.vmap(functools.partial(self._evaluate, a.value.dtype))(x, x)

    def rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        x = jnp.asarray(rounding.probes.value)
        if self.domain(rounding.probes) or self._takes_integers(rounding.probes):
            return jnp.zeros((), x.dtype)
        step = jnp.finfo(x.dtype).eps * jnp.abs(x) * rounding.coarse[None]

        def after(move: Array) -> Array:
            return jax.vmap(functools.partial(self._evaluate, x.dtype))(x, x + move)

        # A jump at distance zero, as of white noise, is harmless unless points merge.
        moves = jnp.stack([0 * step, ~rounding.merges * step, _PROBE_STEP * step])
        own, near, far = jax.vmap(after)(moves)
        change = jnp.abs(near - far).max() / _PROBE_STEP
        return jnp.where(change == 0, 0, change / jnp.abs(own).max())

    def with_static_branches(self, point: jax.ShapeDtypeStruct) -> "PairFunction":
        """Itself; or, if it branches in Python on some scalars, with those made static."""
        scalars = [
            place
            for place, array in enumerate(self.arrays)
            if array is not None and array.ndim == 0 and is_concrete(array)
        ]
        if not scalars or self._traces(point) or not self._fix(scalars)._traces(point):
            return self
        for place in list(scalars):
            others = [other for other in scalars if other != place]
            if self._fix(others)._traces(point):
                scalars = others
        return self._fix(scalars)

    def _fix(self, places: list[int]) -> "PairFunction":
        arrays, rest = list(self.arrays), list(self.rest)
        for place in places:
            arrays[place], rest[place] = None, arrays[place].item()
        return PairFunction(arrays, tuple(rest), self.structure)

    def _traces(self, point: jax.ShapeDtypeStruct) -> bool:
        arrays, structure = jax.tree.flatten(self)
        shapes = tuple(
            jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in arrays
        )
        return any(_can_be_traced(structure, shapes, p) for p in point_types(point))


@functools.lru_cache(256)
def _can_be_traced(structure: Any, shapes: tuple, point: jax.ShapeDtypeStruct) -> bool:
    try:
        jax.eval_shape(lambda f, x: f._call(x, x), structure.unflatten(shapes), point)
    except Exception:  # A fault of another kind is raised when the kernel is used.
        return False
    return True


def _in_batches(function: Callable[[Array], Array], points: Any, size: int) -> Array:
    count = points.shape[0]
    if count <= size:
        return function(points)
    batches = -(-count // size)
    size = -(-count // batches)
    padding = [(0, batches * size - count)] + [(0, 0)] * (points.ndim - 1)
    points = jnp.pad(points, padding, mode="edge")
    points = points.reshape(batches, size, *points.shape[1:])
    result = jax.lax.map(loop_body(function, points[0]), points)
    return result.reshape(batches * size, -1)[:count]
