"""Warning if learning stopped at an edge: the noise's floor, or the data's spacing."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.entry import entry
from ...inputs.arguments import Numeric
from ...inputs.host import on_host
from ...kernels.base import KernelLike, rebuilt, vectorised
from ...kernels.distances import summed_differences
from ...kernels.points import Points
from ...kernels.scales import Scales
from ...kernels.stationary import AbstractStationary
from ...matrices.groups import evenly_spread
from ...matrices.kernel_matrix import KernelMatrix
from .data import Data
from .left_out import LeftOut

# A floor on the noise that is below this share of y's variance harms no ordinary use.
_HARMLESS_FLOOR = 1e-3
# The floor may raise a held noise's mean by this factor unremarked, as for a few zeros.
_HELD_WITHIN = 1.1
# A learnt noise is its floor plus a level. At a maximum, the level is not this much less.
_AT_THE_FLOOR = 10
# If a typical row is this many length scales from its nearest, they hardly covary.
_WIDEST_GAP = 2.0
# A kernel with less than this share of y's variance does nothing at any length scale.
_NEGLIGIBLE_VARIANCE = 0.01
_PROBES = 32


def is_floored(data: Data, level: Any, noise: Any) -> Any:
    """Whether round-off, and not the likelihood or the user, has set the `noise`."""
    return on_host(noise) > (2 if data.learns_noise else _HELD_WITHIN) * on_host(level)


def is_spoilt(data: Data, level: Any, noise: Any, rows: LeftOut) -> Any:
    """Whether the noise's floor has kept the fit from what was asked of it."""
    if not data.learns_noise:
        return is_floored(data, level, noise)
    is_high = on_host(noise) - on_host(level) > _HARMLESS_FLOOR * on_host(data.variance)
    return (
        is_floored(data, level, noise)
        & is_high
        & (on_host(rows.surprise).mean() < 0.25)
    )


def warn_of_edges(
    data: Data, kernel: KernelLike, level: Any, noise: Any, rows: LeftOut
) -> None:
    """For a plain call of `fit_gp`."""
    if not np.any(rows.error):
        return  # `y` is constant, so there was nothing to learn.
    for message in (_of_noise(data, level, noise, rows), _of_spacing(data, kernel)):
        if message:
            warnings.warn(message, RuntimeWarning, stacklevel=6)


def _of_noise(data: Data, level: Any, noise: Any, rows: LeftOut) -> str | None:
    dtype = data.K.dtype
    if not is_floored(data, level, noise):
        return None
    if not data.learns_noise:
        return (
            f"`noise` is held at {level:.3g}, but its floor in {dtype} is {noise:.3g} for "
            "this kernel, so the model has that. Enable float64 for less."
        )
    if is_spoilt(data, level, noise, rows):
        return (
            f"Round-off in {dtype} holds the noise at a floor of {noise:.3g}, well above "
            "the data's, so the fit is too smooth and its intervals too wide. `kernel` is "
            "far larger than the variance of `y`, as `Linear` is on columns far from "
            "zero. Centre the columns of `x`, or enable float64."
        )
    if not on_host(noise) > _AT_THE_FLOOR * on_host(level):
        return None
    return (
        f"The noise stopped at its floor in {dtype}, {noise:.3g}. That is right if `y` is "
        "exact, as from a simulation. If its noise is larger, the kernel has taken that "
        "for signal: give `noise` with `learn_noise=False`, or a `log_prior`."
        + " If it is smaller, enable float64."
        * (dtype == np.float32)
    )


def _of_spacing(data: Data, kernel: KernelLike) -> str | None:
    gap = float(np.asarray(_widest_gap(data.K, kernel, data.variance)))
    if not gap > _WIDEST_GAP:
        return None
    return (
        "A length scale is below the data's spacing: a typical row is "
        f"{gap:.2g} of them from its nearest, so that part of the kernel acts as noise, "
        f"and predicts nothing between rows. It is {kernel!r:.400}. Remove that part, or "
        "hold its length scale with `fixed` or a `log_prior`."
    )


@entry
def _widest_gap(
    K: KernelMatrix, kernel: KernelLike, variance: Numeric
) -> Float[Array, ""]:
    """The median distance to the nearest other point, in the finest length scales."""
    tiling, gaps = K.tiling, [jnp.zeros((), K.dtype)]
    probes = evenly_spread(_PROBES, tiling)

    def measure(part: Any, seen: Scales) -> Any:
        if isinstance(part, AbstractStationary) and seen.are_certain and seen.sample:
            origin = tiling.take(seen.sample, probes[:1]).value[0]
            (rows,) = part._coordinates(seen.sample.relative_to(origin), origin)
            gaps.append(_median_gap(K, rows, probes) * counts(part, seen))
        return part

    def counts(part: Any, seen: Scales) -> Array:
        # A factor's own variance says nothing, so the whole kernel's stands for it.
        whole = tiling.mean(vectorised(kernel).diagonal(K.sites.points))
        own = jnp.where(seen.variance == variance, part.variance, whole)
        return own > _NEGLIGIBLE_VARIANCE * variance

    zeros = jnp.zeros(K.dimension, K.dtype)
    scales = Scales(zeros, zeros, zeros, variance, 1, sample=K.sites.points.flat())
    rebuilt(kernel, measure, scales)
    return jnp.stack(gaps).max()


def _median_gap(K: KernelMatrix, rows: Array, probes: Array) -> Float[Array, ""]:
    some, ones = (
        Points(K.tiling.take(rows, probes)),
        jnp.ones(rows.shape[1], rows.dtype),
    )
    squares = K.tiling.map(
        lambda tile: summed_differences(jnp.square, Points(tile), some, ones), rows
    )
    nearest = jnp.where(squares > 0, squares, jnp.inf).min(axis=0)
    return jnp.sqrt(jnp.median(jnp.nan_to_num(nearest, posinf=0)))
