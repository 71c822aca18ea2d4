"""Where learning starts: at the user's kernel, and at others in the data's own units."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.entry import entry
from ...inputs.arguments import Numeric
from ...inputs.checks import is_concrete, require_positive
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike, rebuilt
from ...kernels.elementary import is_elementary
from ...kernels.scales import Scales
from ...linalg.dense import nonzero
from ...matrices.groups import evenly_spread
from ...matrices.kernel_matrix import KernelMatrix
from .data import Data
from .parameters import Parameters, arrays_of

NOISE_SHARE = 0.1
"""The share of y's variance at which the noise starts."""
FAMILIES = (0, 0, 1, 1, 2, 3, 3)
"""For each start, a number that it shares with those that tend to the same maximum.

Family 0 has the user's length scales, and the others have long, middle and short ones.
"""
CENTRAL_START = 2
"""The start whose length scales are the typical distance between two rows."""
# Length scales to try, in typical distances between two rows of the standardised table.
_WIDTHS, _LEAST_WIDTH = (1.0, 5.0, 0.2), 0.03
# Close rows can resolve finer detail, so the least width is at most this many spacings.
_SPACINGS = 8
# For one more start. From the usual share, a small wiggle on a large trend stays noise.
_LOW_NOISE_SHARE = 1e-4
# Each term or factor starts this much wider than the last, or equal ones would stay equal.
_WIDENING = 4.0
# The range of some thousands of normal values, in standard deviations.
_WIDEST_RANGE = 8
# Rows from which a kernel that mixes the columns takes its scales.
_SAMPLE = 256


def _from_data(kernel: KernelLike, scales: Scales, width: Any) -> Any:
    widths = (width * _WIDENING**power for power in itertools.count())
    return rebuilt(
        kernel,
        lambda part, seen: part._initial(seen, widths)._times(seen.variance),
        scales,
    )


def _step_scales(kernel: KernelLike, scales: Scales) -> Any:
    """For each parameter, a change that alters the kernel about as much as any other's."""

    def of_own_array(node: Any) -> Any:
        return jnp.maximum(jnp.abs(node), 1) if eqx.is_inexact_array(node) else node

    ours = rebuilt(kernel, lambda part, seen: part._step_scales(seen), scales)
    return jax.tree.map(of_own_array, ours, is_leaf=is_elementary)


@entry
def _column_scales(K: KernelMatrix) -> Float[Array, "3 d"]:
    """The fields of `Scales` that describe columns."""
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
def _initial_values(
    parameters: Parameters, data: Data, columns: Numeric, noise: Numeric
) -> tuple[Float[Array, "starts p"], Float[Array, " p"]]:
    """Each start's values, and the step scales."""
    require_positive(noise, "noise")
    kernel, variance = parameters.kernel, data.variance
    leaves, tiling = jax.tree.leaves(kernel), data.K.tiling
    scales = Scales(
        columns[0],
        columns[1],
        columns[2],
        variance,
        sample=tiling.take(data.K.sites.points.flat(), evenly_spread(_SAMPLE, tiling)),
        held=tuple(a for i, a in enumerate(leaves) if i not in parameters.places),
    )

    values = parameters.values_of
    # The user's kernel, as if it had been given for a `y` of variance 1.
    rescaled = rebuilt(
        kernel,
        lambda part, seen: part._times(seen.variance),
        scales._replace(term_share=1),
    )
    usual, low = (
        data.level_for(share) if data.learns_noise else noise
        for share in (NOISE_SHARE, _LOW_NOISE_SHARE)
    )
    starts = [values(kernel, noise), values(rescaled, usual)]
    spacing = data.distinct ** (-1 / scales.varying_columns())
    finest = _from_data(kernel, scales, jnp.minimum(_LEAST_WIDTH, _SPACINGS * spacing))
    starts += [values(_from_data(kernel, scales, width), usual) for width in _WIDTHS]
    starts += [values(finest, usual), values(finest, low)]
    noise_step = jnp.full_like(usual, data.learns_noise)
    return jnp.stack(starts), values(_step_scales(kernel, scales), noise_step)


def starts(
    data: Data, kernel: KernelLike, noise: Any, places: tuple[int, ...]
) -> tuple[Parameters, Array]:
    """The parameters, and a row of initial values for each start."""
    columns, widened = _column_scales(data.K), kernel
    if is_concrete(columns):  # The columns' units decide a shape.
        columns = np.asarray(columns)
        scales = Scales(columns[0], columns[1], columns[2], 1.0)
        widened = rebuilt(kernel, lambda part, seen: part._per_column(seen), scales)
        # What is held keeps its shape too.
        (old, structure), new = jax.tree.flatten(kernel), jax.tree.leaves(widened)
        widened = structure.unflatten(
            new[i] if i in places else leaf for i, leaf in enumerate(old)
        )
    # A parameter that now has an entry for each column is still learnt as one number.
    ties, size = [], 0
    for given, learnt in zip(
        arrays_of(kernel, places), arrays_of(widened, places), strict=True
    ):
        ties.append(np.resize(size + np.arange(given.size), learnt.size))
        size += given.size
    ties = np.concatenate([*ties, [size]]).astype(np.int32)
    blank = np.zeros(len(ties), data.K.dtype)
    parameters = Parameters(widened, blank, blank, ties, places)
    initial, step_scales = _initial_values(parameters, data, columns, noise)
    return with_fields(parameters, step_scales=step_scales), initial
