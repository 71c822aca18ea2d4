"""Where learning starts: at the user's kernel, and at others in the data's own units."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.entry import entry
from ...inputs.arguments import Numeric
from ...inputs.checks import is_concrete
from ...inputs.modules import with_fields
from ...kernels.base import Constant, KernelLike, OnColumns, Product, Sum
from ...kernels.dot_product import Linear, Polynomial
from ...kernels.periodic import Periodic
from ...kernels.stationary import AbstractStationary
from ...linalg.dense import magnitude, nonzero
from ...matrices.kernel_matrix import KernelMatrix
from .objectives import Data
from .parameters import Elementary, Parameters, arrays_of, flattened

NOISE_SHARE = 0.1
"""The share of y's variance at which the noise starts."""
FAMILIES = (slice(0, 2), slice(2, 4), slice(4, 5), slice(5, 7))
"""Starts that tend to one maximum: the user's length scales, then long to short ones."""
CENTRAL_START = 2
# Length scales to try, in typical distances between two rows of the standardised table.
_REACHES, _SHORTEST_REACH = (1.0, 5.0, 0.2), 0.03
# Dense rows can show finer detail, so the shortest is at most a few of their spacings.
_SPACINGS = 8
# With the usual noise, a small wiggle on a large trend would be taken for noise.
_FAINT_NOISE = 1e-4
# Each term or factor starts this much wider than the last, or equal ones would stay equal.
_WIDENING = 4.0
# Columns whose spreads differ by more are in different units.
_SAME_UNITS = 100
# About how many phases of one cycle can be told apart.
_PHASES = 60
# The range of some thousands of normal values, in standard deviations.
_WIDEST_RANGE = 8


class _Scales(NamedTuple):
    """What one part of a kernel sees of the data."""

    spreads: Any
    """Each column's standard deviation, or more if it has long tails; zero if constant."""
    sizes: Any
    """Each column's root mean square."""
    spacings: Any
    """The step from each column's most central value to the next; zero if constant."""
    variance: Any


def _rebuilt(
    kernel: Any,
    scales: _Scales,
    change: Callable[[Any, _Scales], Any],
    *,
    split: bool = True,
    into_modules: bool = True,
) -> Any:
    """`kernel` with `change` applied to each part. If `split`, terms share the variance.

    A part inside a user's module is taken to see the columns that the module sees.
    """

    def rebuilt(part: Any, scales: _Scales) -> Any:
        if isinstance(part, Elementary):
            return change(part, scales)
        if isinstance(part, OnColumns):
            places = part.selection.places(len(scales.spreads))
            seen = _Scales._make([*(each[places] for each in scales[:-1]), scales[-1]])
            return with_fields(part, kernel=rebuilt(part.kernel, seen))
        if isinstance(part, Sum | Product):
            shares = [scales.variance / (2 if split else 1)] * 2
            if isinstance(part, Product):
                # A user's function cannot be scaled, so the other side takes the variance.
                shares = [scales.variance, 1.0][:: 1 if _is_scalable(part.left) else -1]
            sides = zip((part.left, part.right), shares, strict=True)
            return type(part)(
                *(rebuilt(side, scales._replace(variance=v)) for side, v in sides)
            )
        return jax.tree.map(lambda node: inside(node, scales), part, is_leaf=_is_ours)

    def inside(node: Any, scales: _Scales) -> Any:
        if into_modules and _is_ours(node):
            # It may select among columns that the module computes, and `x` lacks.
            with contextlib.suppress(ValueError):
                return rebuilt(node, scales)
        return node

    return rebuilt(kernel, scales)


def _is_ours(node: Any) -> bool:
    return isinstance(node, Elementary | Sum | Product | OnColumns)


def _is_scalable(kernel: Any) -> bool:
    return any(map(_is_ours, jax.tree.leaves(kernel, is_leaf=_is_ours)))


def _with(kernel: Any, **values: Any) -> Any:
    """`kernel` with new values, in the shapes of its own."""
    shaped = {
        name: jnp.broadcast_to(value, jnp.shape(getattr(kernel, name)))
        for name, value in values.items()
    }
    return with_fields(kernel, **shaped)


def _norm(values: Array) -> Array:
    return magnitude(values) * jnp.linalg.norm(values / magnitude(values))


def _amplified(kernel: Any, scales: _Scales) -> Any:
    if isinstance(kernel, Polynomial):
        factor = scales.variance ** (1 / max(kernel.degree, 1))
        return _with(kernel, scale=kernel.scale * factor, offset=kernel.offset * factor)
    return _with(kernel, variance=kernel.variance * scales.variance)


def _typical(spreads: Array, like: Array) -> Array:
    """The spreads, or if a parameter is shared `like` this one, their root mean square."""
    if jnp.shape(like) != spreads.shape:  # The kernel itself refuses a wrong shape.
        return nonzero(_norm(spreads) / jnp.sqrt(nonzero(jnp.sum(spreads > 0))))
    return nonzero(spreads)


def _from_data(kernel: Any, scales: _Scales, reach: Any) -> Any:
    widths = (reach * _WIDENING**power for power in range(10**6))

    def change(part: Any, scales: _Scales) -> Any:
        inverse_square = nonzero(_norm(scales.sizes)) ** -2
        if isinstance(part, Linear):
            part = _with(part, variance=inverse_square)
        elif isinstance(part, Polynomial):
            part = _with(part, scale=inverse_square, offset=jnp.sign(part.offset))
        elif isinstance(part, Constant):
            part = _with(part, variance=1.0)
        elif isinstance(part, Periodic):
            part = _with(part, lengthscale=1.0, variance=1.0)
        else:
            distance = jnp.sqrt(nonzero(jnp.sum(scales.spreads > 0)))
            spreads = _typical(scales.spreads, part.lengthscale)
            lengthscale = next(widths) * distance * spreads
            if lengthscale.shape == scales.spacings.shape:
                # Levels that start many length scales apart would give no gradient.
                lengthscale = jnp.maximum(lengthscale, scales.spacings)
            part = _with(part, lengthscale=lengthscale, variance=1.0)
        return _amplified(part, scales)

    return _rebuilt(kernel, scales, change)


def _paces(kernel: Any, scales: _Scales) -> Any:
    """For each parameter, a change that alters the kernel about as much as any other's."""

    def with_cycles(part: Any, scales: _Scales) -> Any:
        if not isinstance(part, Periodic):
            return part
        return _with(part, period=_typical(scales.spreads, part.period) / part.period)

    def pace(node: Any) -> Any:
        if not isinstance(node, Elementary):
            return jnp.maximum(jnp.abs(node), 1) if arrays_of(node) else node
        ones = jax.tree.map(jnp.ones_like, node)
        if not isinstance(node, Periodic):
            return ones
        # A small change of period shifts the far cycles, whose phase is well known.
        return _with(ones, period=1 / jnp.maximum(_PHASES * node.period, 1))

    counted = _rebuilt(kernel, scales, with_cycles)
    return jax.tree.map(pace, counted, is_leaf=lambda n: isinstance(n, Elementary))


@entry
def _column_scales(K: KernelMatrix) -> Float[Array, "3 d"]:
    """The fields of `_Scales` that describe columns."""
    tiling, points = K.tiling, K.sites.points.flat()
    first = tiling.take(points, jnp.zeros(1, jnp.int32))
    offsets = points.relative_to(first.value[0])
    offsets = tiling.masked(offsets - first.relative_to(first.value[0]))
    unit = nonzero(jnp.abs(offsets).max(axis=0, keepdims=True))
    mean = tiling.mean(offsets / unit)[None]
    centred = offsets / unit - mean
    spreads = unit[0] * jnp.sqrt(tiling.mean(tiling.masked(centred) ** 2))
    sizes = jnp.hypot(spreads, (first.value + unit * mean)[0])
    # A rare value would start so many length scales away that it gave no gradient.
    spreads = jnp.maximum(spreads, jnp.ptp(offsets, axis=0) / _WIDEST_RANGE)
    # The padding has the first row's offsets, so it adds no value of its own.
    distances = jnp.abs(centred)
    is_central = distances == distances.min(axis=0, keepdims=True)
    central = jnp.where(is_central, offsets, -jnp.inf).max(axis=0, keepdims=True)
    steps = jnp.where(offsets == central, jnp.inf, jnp.abs(offsets - central))
    return jnp.stack([spreads, sizes, jnp.nan_to_num(steps.min(axis=0), posinf=0)])


@entry
def _origins(
    parameters: Parameters,
    scales: Numeric,
    rows: Numeric,
    variance: Numeric,
    noise: Numeric,
) -> tuple[Float[Array, "starts p"], Float[Array, " p"]]:
    kernel, seen = parameters.kernel, _Scales(scales[0], scales[1], scales[2], variance)

    def values(kernel: Any, noise: Any) -> Array:
        leaves = jax.tree.leaves(kernel)
        return flattened([leaves[place] for place in parameters.places], noise)

    amplified = _rebuilt(kernel, seen, _amplified, split=False)
    usual = NOISE_SHARE * variance
    starts = [values(kernel, noise), values(amplified, usual)]
    spacing = rows ** (-1 / nonzero(jnp.sum(seen.spreads > 0, dtype=rows.dtype)))
    finest = _from_data(kernel, seen, jnp.minimum(_SHORTEST_REACH, _SPACINGS * spacing))
    starts += [values(_from_data(kernel, seen, reach), usual) for reach in _REACHES]
    starts += [values(finest, usual), values(finest, _FAINT_NOISE * variance)]
    return jnp.stack(starts), values(_paces(kernel, seen), jnp.ones_like(usual))


def _in_own_units(kernel: Any, scales: _Scales) -> Any:
    """A shared length scale, with an entry for each column if their units differ."""
    if not isinstance(kernel, AbstractStationary) or isinstance(kernel, Periodic):
        return kernel
    spreads = scales.spreads[scales.spreads > 0]
    if np.size(kernel.lengthscale) > 1 or spreads.max(initial=0) <= (
        _SAME_UNITS * spreads.min(initial=np.inf)
    ):
        return kernel
    lengthscale = jnp.broadcast_to(kernel.lengthscale, len(scales.spreads))
    return with_fields(kernel, lengthscale=lengthscale)


def starts(data: Data, kernel: KernelLike, noise: Any) -> tuple[Parameters, Any, int]:
    """The parameters, each start's origin, and the length of a position."""
    scales, widened = _column_scales(data.K), kernel
    if is_concrete(scales):
        scales = np.asarray(scales)
        seen = _Scales(scales[0], scales[1], scales[2], 1.0)
        widened = _rebuilt(kernel, seen, _in_own_units, into_modules=False)
    ties, size = [], 0
    for given, learnt in zip(arrays_of(kernel), arrays_of(widened), strict=True):
        ties.append(np.resize(size + np.arange(given.size), learnt.size))
        size += given.size
    ties = np.concatenate([*ties, [size]]).astype(np.int32)
    blank = np.zeros(len(ties), data.K.dtype)
    parameters = Parameters(widened, blank, blank, ties)
    origins, pace = _origins(parameters, scales, data.distinct, data.variance, noise)
    return with_fields(parameters, pace=pace), origins, size + 1
