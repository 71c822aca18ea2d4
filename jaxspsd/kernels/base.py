"""The kernel interface, the kernels that its operators build, and a user's callable."""

import abc
import functools
import math
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.entry import entry, trace_floats
from ..inputs.arguments import Numeric
from ..inputs.checks import require, require_non_negative
from ..inputs.conversion import as_array
from ..inputs.labels import fingerprint, require_same_order
from ..inputs.signatures import explained
from .callables import PairFunction
from .columns import Names, Selection
from .parameters import as_parameter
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

    # Stops NumPy from treating a kernel as a scalar in `array * kernel`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        """k(aᵢ, bⱼ), in the points' dtype."""

    @abc.abstractmethod
    def diagonal(self, a: Points) -> Float[Array, " n"]:
        """k(aᵢ, aᵢ)."""

    def check(self) -> None:
        """Require valid parameters. Run on every use: an optimiser may change them."""

    def _require_points(self, points: Points, name: str) -> None:
        """Require finite `points` to be ones on which the kernel is defined."""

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

    def on(self, columns: Any) -> "AbstractKernel":
        """The same kernel, seeing only some columns of the points.

        Use it to give each group of columns its own term or factor. It costs nothing.

        **Arguments:**

        - `columns`: a position or a frame's column name, a list of them, a slice, or a
            boolean mask. They are static.

        **Returns:** a kernel, whose `.kernel` is this one.

        ```python
        additive = sp.RBF(0.3).on(0) + sp.Linear().on([1])
        ```
        """
        return OnColumns(self, Selection.of(columns))

    def __add__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        return _combined(Sum, self, other)

    def __mul__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        return _combined(Product, self, other)

    def __radd__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        # Python's `sum` starts from 0.
        return self if type(other) is int and other == 0 else self + other

    __rmul__ = __mul__


def _combined(kind: type, kernel: AbstractKernel, other: Any) -> Any:
    if callable(other):
        return kind(kernel, as_kernel(other))
    if isinstance(other, numbers.Number) or eqx.is_array(other):
        return kind(kernel, Constant(other))
    return NotImplemented


@entry
def _on_two_points(kernel: AbstractKernel, a: Points, b: Points) -> Float[Array, ""]:
    kernel.check()
    kernel._require_points(a, "x")
    kernel._require_points(b, "y")
    floats = [point.value for point in (a, b) if not point.integral]
    dtype = jnp.result_type(*floats or [a.value])
    return kernel.pairwise(a.astype(dtype), b.astype(dtype))[0, 0]


class Constant(AbstractKernel):
    """The kernel that is `variance` everywhere, and so has rank 1.

    As a term it is an unknown level, and as a factor an amplitude. `k + 1.0` and `2.0 * k`
    build one, as the result's `.right`.

    **Arguments:**

    - `variance`: a non-negative scalar.

    ```python
    assert (sp.RBF() + sp.Constant(2.0))(0.0, 0.0) == 3
    ```
    """

    variance: Float[Array, ""]

    @explained
    def __init__(self, variance: Numeric = 1.0):
        self.variance = as_parameter(variance, "variance", require_non_negative)

    def check(self) -> None:
        require_non_negative(jnp.asarray(self.variance), "variance")

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_built_in=True, rank=1)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return jnp.full((len(a.value), len(b.value)), self.variance, a.value.dtype)

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jnp.full(len(a.value), self.variance, a.value.dtype)


class OnColumns(AbstractKernel):
    """`kernel.on(columns)`."""

    kernel: AbstractKernel
    selection: Selection = eqx.field(static=True)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.kernel.pairwise(self.selection.points(a), self.selection.points(b))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.kernel.diagonal(self.selection.points(a))

    def check(self) -> None:
        self.kernel.check()

    def _require_points(self, points: Points, name: str) -> None:
        self.kernel._require_points(self.selection.points(points), name)

    def _structure(self, dimension: int) -> Structure:
        return self.kernel._structure(len(self.selection.places(dimension)))

    def _coordinates(self, offsets: Float[Array, "n d"]) -> list[Float[Array, "n _"]]:
        return self.kernel._coordinates(
            offsets[:, self.selection.places(offsets.shape[1])]
        )

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        return self.kernel._faintest_term(self.selection.points(a))

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return self.kernel._rounding_effect(self.selection.rounding(rounding))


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

    def _require_points(self, points: Points, name: str) -> None:
        for part in self._parts():
            part._require_points(points, name)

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

    def _require_points(self, points: Points, name: str) -> None:
        if domain := self.function.domain(points):
            domain.require_holds(points, name)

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


def bound_to(kernel: KernelLike, points: Points, names: Names) -> KernelLike:
    """`kernel`, made ready for these points, whose columns have these `names`.

    Columns that it selects by name are looked up, and the scalars on which its callables
    branch in Python are made static.
    """
    if isinstance(kernel, AbstractCombination):
        parts = (kernel.left, kernel.right)
        return type(kernel)(*(bound_to(part, points, names) for part in parts))
    if isinstance(kernel, OnColumns):
        selection = kernel.selection.among(names)
        places = selection.places(math.prod(points.value.shape[1:]))
        first = Points(np.zeros((1, len(places)), points.value.dtype))
        inner = bound_to(
            kernel.kernel, first, names and tuple(names[i] for i in places)
        )
        return OnColumns(vectorised(inner), selection)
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
