"""The kernel interface, and how a user's callable is made to fit it."""

import abc
import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.entry import entry, trace_floats
from ..inputs.arguments import Numeric
from ..inputs.checks import require
from ..inputs.conversion import as_array
from ..inputs.labels import fingerprint, require_same_order
from .callables import PairFunction
from .columns import Names, Selection
from .points import Points, as_points
from .rounding import Rounding
from .scales import Scales

KernelLike = Callable[..., Any]

# The share of the variance by which rounding the points may change an entry.
_TOLERATED_ROUNDING = 2e-3


class Structure(NamedTuple):
    """What a kernel's form shows about its matrices, whatever the points."""

    is_trusted: bool
    """Whether every part is an `AbstractElementary`: PSD, and closed over no array."""
    rank: float
    """An upper bound, which may be infinite."""


Description = list[tuple[str, list[tuple[str, str, Any]]]]
"""For each part of a kernel, its name; and each parameter's name, columns and value."""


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
        return Structure(is_trusted=False, rank=float("inf"))

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        """For each factor or term that falls with distance, the points in its own units.

        They are given as `origin` + `offsets`, and may come back measured from any point.
        `is_term` tells whether this kernel is inside a sum.
        """
        return []

    def _faintest_term(self, a: Points) -> Float[Array, " n"]:
        """The diagonal of the smallest term that is not zero, in a sum of kernels."""
        return self.diagonal(a)

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        """The share of the variance by which `rounding` may change an entry."""
        return jnp.zeros((), rounding.lost.dtype)

    def _bound_to(self, points: Points, names: Names) -> "AbstractKernel":
        """As `bound_to`."""
        return self

    def _rebuilt(self, change: "Change", scales: Scales) -> "AbstractKernel":
        """As `rebuilt`."""
        return _rebuilt_inside(self, change, scales)

    def _described(self, labels: tuple[str, ...]) -> Description:
        """Given what the columns that it sees are called."""
        return arrays_described(self)

    def _as_operand(self, binding: int) -> str:
        """Its `repr`, in brackets if it binds less tightly: `+` is 0, `*` 1 and `.` 2."""
        return repr(self)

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
        from .mapped import OnColumns  # It subclasses this class.

        return OnColumns(self, Selection.of(columns))

    def along(self, matrix: Numeric) -> "AbstractKernel":
        """The same kernel, on `x @ matrix`.

        Use it where the function varies along mixtures of the columns. `fit_gp` keeps the
        matrix as it is.

        **Arguments:**

        - `matrix`: a row for each column of the points, and a column for each direction.

        **Returns:** a kernel, with this one as its `.kernel`, and with `.matrix`.

        ```python
        diagonal = sp.RBF(0.3).along([[1.0], [1.0]])
        assert diagonal([0.0, 1.0], [1.0, 0.0]) == 1
        ```
        """
        from .mapped import Along  # It subclasses this class.

        return Along(self, matrix)

    def on_sphere(
        self, longitude: int | str, latitude: int | str, radius: float = 6371.0
    ) -> "AbstractKernel":
        """The same kernel, on the chord between two places on a globe.

        Unlike the distance along the surface, the chord keeps every kernel PSD. The two
        differ by 0.1% at 1000 km. The kernel sees each place's three coordinates in space.

        **Arguments:**

        - `longitude`: the position or the name of a column of degrees east, in any range.
        - `latitude`: that of a column of degrees north, from −90 to 90.
        - `radius`: static, and in the length scale's units. By default, the Earth's in km.

        **Returns:** a kernel, whose `.kernel` is this one.

        ```python
        kernel = sp.Matern(1.5, 500.0).on_sphere(0, 1)
        assert kernel([-10.0, 50.0], [350.0, 50.0]) == 1
        ```
        """
        from .sphere import OnSphere  # It subclasses this class.

        return OnSphere(self, longitude, latitude, radius)

    def __add__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        return _combined(self, other, is_sum=True)

    def __mul__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        return _combined(self, other, is_sum=False)

    def __radd__(self, other: KernelLike | Numeric) -> "AbstractKernel":
        # Python's `sum` starts from 0.
        return self if type(other) is int and other == 0 else self + other

    __rmul__ = __mul__


def arrays_described(module: Any) -> Description:
    """For a user's own kernel or likelihood: its numbers, by where they are in it."""
    values = [
        (jax.tree_util.keystr(path).lstrip("."), "", leaf)
        for path, leaf in jax.tree.leaves_with_path(module)
        if eqx.is_inexact_array_like(leaf)
    ]
    name = getattr(module, "__name__", type(module).__name__)
    return [(name, values or [("", "", "")])]


def _combined(kernel: AbstractKernel, other: Any, *, is_sum: bool) -> Any:
    # These subclass `AbstractKernel`, so they cannot be imported before it.
    from .composite import Product, Sum
    from .elementary import Constant

    kind = Sum if is_sum else Product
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


class Pointwise(AbstractKernel):
    """A user's callable on two single points."""

    function: PairFunction

    def __repr__(self) -> str:
        return repr(self.function)

    def _described(self, labels: tuple[str, ...]) -> Description:
        return arrays_described(self.function.whole())

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.function.pairwise(a, b)

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.function.diagonal(a)

    def _require_points(self, points: Points, name: str) -> None:
        if domain := self.function.domain(points):
            domain.require_holds(points, name)

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        return self.function.rounding_effect(rounding)

    def _bound_to(self, points: Points, names: Names) -> AbstractKernel:
        point = jax.ShapeDtypeStruct(points.value.shape[1:], points.value.dtype)
        fixed = self.function.with_static_branches(point)
        return self if fixed is self.function else Pointwise(fixed)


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
    bound = (unbound := vectorised(kernel))._bound_to(points, names)
    return kernel if bound is unbound else bound


Change = Callable[[Any, Scales], Any]
"""From an elementary kernel, and the scales of what it sees, to its replacement."""


def rebuilt(kernel: KernelLike, change: Change, scales: Scales) -> Any:
    """`kernel`, with `change` applied to each elementary kernel in it."""
    if isinstance(kernel, AbstractKernel):
        return kernel._rebuilt(change, scales)
    return _rebuilt_inside(kernel, change, scales)


def _rebuilt_inside(module: Any, change: Change, scales: Scales) -> Any:
    """For a user's module, whose kernels are taken to see the columns that it sees."""

    def is_part(node: Any) -> bool:
        return isinstance(node, AbstractKernel) and node is not module

    scales = scales._replace(are_certain=False)
    return jax.tree.map(
        lambda node: node._rebuilt(change, scales) if is_part(node) else node,
        module,
        is_leaf=is_part,
    )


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
