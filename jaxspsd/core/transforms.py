"""Small custom rules that steer `grad`, `vmap` and XLA, and change no value."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Shaped

from ..inputs.checks import unchecked
from .programs import may_be_differentiated

T = TypeVar("T")


def constant(tree: T) -> T:
    """`tree`, with no derivative flowing through its arrays."""
    if not may_be_differentiated():
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree
    )


def tree_where(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def differentiate_as(value: T, formula: Callable[[], T]) -> T:
    """`value`, with the derivative of the mathematically equal `formula()`.

    A plain call never traces `formula`. In any other, the compiler drops its work unless
    a derivative is taken.
    """
    return _with_tangent_of(value, formula()) if may_be_differentiated() else value


@jax.custom_jvp
def _with_tangent_of(value: T, formula: T) -> T:
    return value


@_with_tangent_of.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return _with_tangent_of(*primals), tangents[1]


def unless_differentiated(value: T, formula: Callable[[], T]) -> T:
    """As `differentiate_as`, but under a derivative the formula gives the value too."""
    return _replaced_by(value, formula()) if may_be_differentiated() else value


@jax.custom_jvp
def _replaced_by(value: T, formula: T) -> T:
    return value


@_replaced_by.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[1], tangents[1]


def deferring(formula: Callable[..., T], value: Callable[..., T], *arguments: Any) -> T:
    """`value(*arguments)`, in whose place a derivative traces the equal `formula`.

    Neither may close over a traced array.
    """
    if not may_be_differentiated():
        return value(*arguments)
    function = eqx.filter_custom_jvp(value)

    @function.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"), unchecked():
            return eqx.filter_jvp(formula, primals, tangents)

    return function(*arguments)


def solved_implicitly(
    times: Callable[[Array], Array],
    rhs: Array,
    solve: Callable[[Array], tuple[Array, Sequence[Array]]],
    statistics: int,
) -> tuple[Array, Array]:
    """`solve(rhs)`, differentiated as the solution of the symmetric system `times`.

    `solve` also returns some scalar `statistics`, which come back as a vector of floats.
    """

    if not may_be_differentiated():
        solution, scalars = solve(rhs)
        return solution, jnp.stack(scalars, dtype=rhs.dtype)
    (n, k), padding = rhs.shape, ((0, 0), (0, statistics))

    # They travel as extra columns, since `has_aux` would break `jax.jacfwd`.
    def extended_solve(_: object, columns: Array) -> Array:
        solution, scalars = solve(columns[:, :k])
        extra = jnp.broadcast_to(jnp.stack(scalars, dtype=rhs.dtype), (n, statistics))
        return jnp.hstack([solution, extra])

    extended = jax.lax.custom_linear_solve(
        lambda columns: jnp.pad(times(columns[:, :k]), padding),
        jnp.pad(rhs, padding),
        extended_solve,
        symmetric=True,
    )
    return extended[:, :k], jax.lax.stop_gradient(extended[0, k:])


@custom_vmap
def batch_max(choice: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest `choice` over any enclosing `vmap`.

    A `cond` or `switch` on a batched value runs every branch. Where a later branch is
    also right for earlier cases, this lets the whole batch take one.
    """
    return choice


@batch_max.def_vmap
def _(size: int, batched: Any, choice: Array) -> tuple[Array, bool]:
    return batch_max(choice.max()), False


def in_own_branch(function: Callable[[], T], after: Array) -> T:
    """`function()`, as the one live branch of a `cond` that waits for the array `after`.

    XLA then neither allocates its buffers early, nor copies its work into each reader.
    """
    first = jax.lax.stop_gradient(after).reshape(-1)[0]
    # True for every number, NaN included, in a form that XLA cannot fold away.
    always = batch_max((first < 1) | ~(first < 0))
    shapes = jax.eval_shape(function)

    def never() -> T:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    return jax.lax.cond(always, function, never)


@jax.custom_jvp
def as_both_sides(array: Array) -> tuple[Array, Array]:
    """`array` twice, for a function that is symmetric in its two arguments.

    The first copy carries the whole derivative, so the second needs no cotangent.
    """
    return array, array


@functools.partial(as_both_sides.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    (array,), (tangent,) = primals, tangents
    zero = zero_from_primal(array, symbolic_zeros=True)
    return (array, array), (
        zero if isinstance(tangent, SymbolicZero) else 2 * tangent,
        zero,
    )


def to_first_order(value: Array, name: str) -> Array:
    """`value`, whose first derivative alone is right. A second one is refused."""

    @jax.custom_jvp
    def once(value: Array) -> Array:
        return value

    @jax.custom_jvp
    def never(value: Array) -> Array:
        return value

    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(f"`{name}` has a first derivative, but no second one.")

    never.defjvp(refuse)
    once.defjvp(lambda primals, tangents: (never(*primals), *tangents))
    return once(value)
