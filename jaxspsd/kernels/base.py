"""The kernel interface, sums and products, and kernels given as callables."""

import abc
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.arguments import Numeric, as_array, working_dtype
from ..core.entry import entry, trace_floats
from ..core.meshes import loop_body
from .points import Points

KernelLike = Callable[..., Any]

# Pairs times coordinates that a callable is given at once: 4 MB in float32.
_CALLABLE_BUDGET = 2**20


class Kernel(eqx.Module):
    """A positive semi-definite function of two points. Combine with `+` and `*`."""

    @abc.abstractmethod
    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        """k(aᵢ, bⱼ), in the points' dtype."""

    @abc.abstractmethod
    def diagonal(self, a: Points) -> Float[Array, " n"]:
        """k(aᵢ, aᵢ)."""

    def check(self) -> None:
        """Require valid parameters. Run on every use: an optimiser may change them."""

    @entry
    def __call__(self, x: Numeric, y: Numeric) -> Float[Array, ""]:
        """The kernel's value on two single points."""
        x, y = jnp.atleast_1d(x), jnp.atleast_1d(y)
        if x.shape != y.shape:
            raise ValueError(
                f"`x` and `y` must be two points of one shape, but have shapes "
                f"{x.shape} and {y.shape}."
            )
        self.check()
        dtype = working_dtype(jnp.result_type(x, y))
        a, b = (Points(point[None].astype(dtype)) for point in (x, y))
        return self.pairwise(a, b)[0, 0]

    def __add__(self, other: KernelLike) -> "Kernel":
        return Sum(self, as_kernel(other)) if callable(other) else NotImplemented

    def __mul__(self, other: KernelLike) -> "Kernel":
        return Product(self, as_kernel(other)) if callable(other) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__


class _Combination(Kernel):
    left: KernelLike
    right: KernelLike

    @abc.abstractmethod
    def combine(self, left: Array, right: Array) -> Array: ...

    def _parts(self) -> tuple[Kernel, Kernel]:
        return evaluator(self.left), evaluator(self.right)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.combine(*(part.pairwise(a, b) for part in self._parts()))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part.diagonal(a) for part in self._parts()))

    def check(self) -> None:
        for part in self._parts():
            part.check()


class Sum(_Combination):
    """`left + right`."""

    def combine(self, left: Array, right: Array) -> Array:
        return left + right


class Product(_Combination):
    """`left * right`."""

    def combine(self, left: Array, right: Array) -> Array:
        return left * right


class Pointwise(Kernel):
    """A callable on two single points, split into its arrays and its static rest."""

    arrays: list[Array | None]
    rest: tuple[Hashable, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: PyTree):
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays, rest = eqx.partition(leaves, eqx.is_array)
        self.rest = tuple(rest)

    def _evaluate(self, x: Array, y: Array) -> Float[Array, ""]:
        function = self.structure.unflatten(eqx.combine(self.arrays, list(self.rest)))
        value = as_array(function(x, y), "kernel(x, y)")
        if value.size != 1:
            raise ValueError(
                f"`kernel` must map two single points, here of shape {x.shape}, to a "
                f"scalar, but it returned shape {value.shape}. For a tinygp kernel "
                "`k`, pass `k.evaluate`."
            )
        return jnp.asarray(value, x.dtype).reshape(())

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        # The callable may well hold a difference of points for every pair.
        pairs = max(_CALLABLE_BUDGET // math.prod(a.value.shape[1:]), 1)
        columns = min(b.value.shape[0], max(math.isqrt(pairs), pairs // len(a.value)))

        def block(xs: Array, ys: Array) -> Array:
            return jax.vmap(jax.vmap(self._evaluate, (None, 0)), (0, None))(xs, ys)

        def strip(xs: Array) -> Array:
            return _in_batches(lambda ys: block(xs, ys).T, b.value, columns).T

        return _in_batches(strip, a.value, max(pairs // columns, 1))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        x = jnp.asarray(a.value)
        return jax.vmap(self._evaluate)(x, x)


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


class Frozen(Kernel):
    """A kernel with no derivative, even through values that a callable closes over."""

    kernel: Kernel

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return jax.lax.stop_gradient(self.kernel.pairwise(a, b))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jax.lax.stop_gradient(self.kernel.diagonal(a))

    def check(self) -> None:
        self.kernel.check()


def as_kernel(kernel: KernelLike) -> KernelLike:
    """`kernel` as a pytree. A module stays itself, so `eqx.tree_at` can reach into it."""
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            "`kernel` must be a kernel such as `RBF(1.0)`, or a callable `k(x, y)`, "
            f"but got {kernel if isinstance(kernel, type | str) else type(kernel)!r}."
        )
    if isinstance(kernel, functools.partial):
        bound = jax.tree_util.Partial(kernel.func, *kernel.args, **kernel.keywords)
        return Pointwise(trace_floats(bound))
    if jax.tree_util.all_leaves([kernel]):
        hashable = isinstance(kernel, Hashable)
        return Pointwise(kernel if hashable else functools.partial(kernel))
    return trace_floats(kernel)


def evaluator(kernel: KernelLike) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else Pointwise(kernel)
