"""Small custom rules that steer `grad`, `vmap` and XLA, and change no value."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Shaped

T = TypeVar("T")


def constant(tree: T) -> T:
    """`tree`, with no derivative flowing through its arrays."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree
    )


@jax.custom_jvp
def differentiate_as(value: T, formula: T) -> T:
    """`value`, with the derivative of the mathematically equal `formula`.

    Unless a derivative is taken, the compiler drops the work behind `formula`.
    """
    del formula
    return value


@differentiate_as.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return differentiate_as(*primals), tangents[1]


@jax.custom_jvp
def unless_differentiated(value: T, formula: T) -> T:
    """`value`; but under a derivative, the equal `formula` takes its place entirely."""
    del formula
    return value


@unless_differentiated.defjvp
def _(primals: Any, tangents: Any) -> Any:
    return primals[1], tangents[1]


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
