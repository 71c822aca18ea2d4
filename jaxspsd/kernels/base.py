"""The kernel interface, sums and products, and the adapter for a user's callable."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arguments import Numeric
from ..core.checks import require
from ..core.conversion import as_array
from ..core.entry import entry, trace_floats
from ..core.labels import fingerprint, require_same_order
from .callables import PairFunction
from .points import Points, as_points
from .rounding import Rounding

KernelLike = Callable[..., Any]

# The share of the variance by which rounding the points may change an entry.
_TOLERATED_ROUNDING = 2e-3


class Structure(NamedTuple):
    """What a kernel's form shows about its matrices, whatever the points."""

    is_built_in: bool
    """Whether it is made of the library's kernels alone, which are known to be PSD."""
    rank: float
    """An upper bound, which may be infinite."""


class AbstractKernel(eqx.Module):
    """A positive semi-definite function of two points. Combine with `+` and `*`."""

    @abc.abstractmethod
    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        """k(aᵢ, bⱼ), in the points' dtype."""

    @abc.abstractmethod
    def diagonal(self, a: Points) -> Float[Array, " n"]:
        """k(aᵢ, aᵢ)."""

    def check(self) -> None:
        """Require valid parameters. Run on every use: an optimiser may change them."""

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_built_in=False, rank=float("inf"))

    def _coordinates(self, offsets: Float[Array, "n d"]) -> list[Float[Array, "n _"]]:
        """For each factor or term that falls with distance, the points in its own units."""
        return []

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        """The diagonal of the smallest term that is not zero, in a sum of kernels."""
        return self.diagonal(a)

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        """The share of the variance by which `rounding` may change an entry."""
        return jnp.zeros((), rounding.lost.dtype)

    def __call__(self, x: Numeric, y: Numeric) -> Float[Array, ""]:
        """The kernel's value on two single points."""
        require_same_order(fingerprint(x), fingerprint(y), "The index of `y`", "`x`")
        x, y = (as_array(point, name) for point, name in [(x, "x"), (y, "y")])
        x, y = (point.reshape(1, *point.shape or (1,)) for point in (x, y))
        if x.shape != y.shape:
            raise ValueError(
                f"`x` and `y` must be two points of one shape, but have shapes "
                f"{x.shape[1:]} and {y.shape[1:]}."
            )
        return _on_two_points(self, as_points(x, "x"), as_points(y, "y"))

    def __add__(self, other: KernelLike) -> "AbstractKernel":
        return Sum(self, as_kernel(other)) if callable(other) else NotImplemented

    def __mul__(self, other: KernelLike) -> "AbstractKernel":
        return Product(self, as_kernel(other)) if callable(other) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__


@entry
def _on_two_points(kernel: AbstractKernel, a: Points, b: Points) -> Float[Array, ""]:
    kernel.check()
    floats = [point.value for point in (a, b) if not point.integral]
    dtype = jnp.result_type(*floats or [a.value])
    return kernel.pairwise(a.astype(dtype), b.astype(dtype))[0, 0]


class AbstractCombination(AbstractKernel):
    left: KernelLike
    right: KernelLike

    @abc.abstractmethod
    def combine(self, left: Any, right: Any) -> Any: ...

    def _parts(self) -> tuple[AbstractKernel, AbstractKernel]:
        return vectorised(self.left), vectorised(self.right)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.combine(*(part.pairwise(a, b) for part in self._parts()))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part.diagonal(a) for part in self._parts()))

    def check(self) -> None:
        for part in self._parts():
            part.check()

    def _structure(self, dimension: int) -> Structure:
        left, right = (part._structure(dimension) for part in self._parts())
        return Structure(
            left.is_built_in and right.is_built_in, self.combine(left.rank, right.rank)
        )

    def _coordinates(self, offsets: Float[Array, "n d"]) -> list[Float[Array, "n _"]]:
        return [array for part in self._parts() for array in part._coordinates(offsets)]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return jnp.maximum(*(part._rounding_effect(rounding) for part in self._parts()))


class Sum(AbstractCombination):
    """`left + right`."""

    def combine(self, left: Any, right: Any) -> Any:
        return left + right

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        left, right = (part._faintest_term(a) for part in self._parts())
        return jnp.where(
            (left > 0) & (right > 0), jnp.minimum(left, right), left + right
        )


class Product(AbstractCombination):
    """`left * right`."""

    def combine(self, left: Any, right: Any) -> Any:
        return left * right

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.combine(*(part._faintest_term(a) for part in self._parts()))


class Pointwise(AbstractKernel):
    """A user's callable on two single points."""

    function: PairFunction

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.function.pairwise(a, b)

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.function.diagonal(a)

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return self.function.rounding_effect(rounding)


class Frozen(AbstractKernel):
    """A kernel with no derivative, even through values that a callable closes over."""

    kernel: AbstractKernel

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return jax.lax.stop_gradient(self.kernel.pairwise(a, b))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jax.lax.stop_gradient(self.kernel.diagonal(a))

    def check(self) -> None:
        self.kernel.check()

    def _structure(self, dimension: int) -> Structure:
        return self.kernel._structure(dimension)


def as_kernel(kernel: KernelLike) -> KernelLike:
    """`kernel` as a pytree. A module stays itself, so `eqx.tree_at` can reach into it."""
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            "`kernel` must be a kernel such as `RBF(1.0)`, or a callable `k(x, y)`, "
            f"but got {kernel if isinstance(kernel, type | str) else type(kernel)!r}."
        )
    if isinstance(kernel, functools.partial):
        bound = jax.tree_util.Partial(kernel.func, *kernel.args, **kernel.keywords)
        return vectorised(trace_floats(bound))
    if jax.tree_util.all_leaves([kernel]):
        hashable = isinstance(kernel, Hashable)
        return vectorised(kernel if hashable else functools.partial(kernel))
    return trace_floats(kernel)


def vectorised(kernel: KernelLike) -> AbstractKernel:
    """`kernel`, in a form that gives whole blocks of entries."""
    return (
        kernel
        if isinstance(kernel, AbstractKernel)
        else Pointwise(PairFunction.of(kernel))
    )


def with_static_branches(kernel: KernelLike, points: Points) -> KernelLike:
    """`kernel`, with the scalars on which its callables branch in Python made static."""
    if isinstance(kernel, AbstractCombination):
        parts = (kernel.left, kernel.right)
        return type(kernel)(*(with_static_branches(part, points) for part in parts))
    if not isinstance(pointwise := vectorised(kernel), Pointwise):
        return kernel
    point = jax.ShapeDtypeStruct(points.value.shape[1:], points.value.dtype)
    fixed = pointwise.function.with_static_branches(point)
    return kernel if fixed is pointwise.function else Pointwise(fixed)


def require_digits(kernel: KernelLike, rounding: Rounding, name: str) -> None:
    """Refuse points whose rounding would change the kernel's entries."""
    effect = jax.lax.stop_gradient(vectorised(kernel)._rounding_effect(rounding))
    require(
        ~(effect > _TOLERATED_ROUNDING),
        f"`{name}` has more digits than `kernel` can be given in {effect.dtype}: numbers "
        "near {} are rounded enough to change its entries. Centre the columns by "
        "subtracting an origin, or enable float64. Wide integers stay exact for a "
        "callable that only compares or subtracts them.",
        jnp.abs(rounding.probes.value * rounding.coarse[None]).max(),
    )
