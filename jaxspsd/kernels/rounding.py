"""Noticing points whose digits the working dtype cannot hold, where that matters.

Whether it matters depends on the kernel, so `require_digits` has the last word.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .points import Points

_SAMPLE, _PROBES = 256, 8
# A coordinate is coarse if it is rounded by this share of the gaps within a sample.
_COARSE = 3e-3


class Rounding(eqx.Module):
    """How far some points were rounded, in the coordinates where that could matter."""

    probes: Points
    """A few of the points."""
    coarse: Bool[Array | np.ndarray, "..."]
    """The coordinates in which `value` alone is too coarse for the points' spacing."""
    merges: Bool[Array | np.ndarray, ""]
    """Whether it may take distinct numbers for one."""
    lost: Float[Array | np.ndarray, "..."]
    """What even `value + remainder` misses of each coordinate."""

    @staticmethod
    def assumed(points: Points, coarse: Bool[Array, "..."]) -> "Rounding":
        """For points whose values cannot be inspected on the host."""
        probes = jax.tree.map(lambda part: part[:_PROBES], points)
        lost = jnp.zeros(points.value.shape[1:], points.value.dtype)
        return Rounding(probes, coarse, jnp.array(True), lost)


def rounding_of(x: Array | np.ndarray, points: Points) -> Rounding | None:
    """How `points` round `x`, or `None` if that is negligible beside their spacing."""
    if points.remainder is None:
        return None
    if not isinstance(points.remainder, np.ndarray):
        return Rounding.assumed(points, jnp.any(points.remainder != 0, axis=0))
    x, stride = np.asarray(x), max(len(x) // _SAMPLE, 1)
    sample = jax.tree.map(lambda part: part[::stride], points)
    exact = x[::stride].astype(np.longdouble if x.dtype.kind in "iu" else x.dtype)
    gaps = np.sort(np.diff(np.sort(exact, axis=0), axis=0), axis=0)
    if len(gaps) == 0:
        return None
    # The median of the gaps that are not zero.
    middle = (len(gaps) - 1 + np.sum(gaps == 0, axis=0, keepdims=True)) // 2
    spacing = np.take_along_axis(gaps, middle, axis=0)[0]
    typical = np.quantile(np.abs(sample.remainder), 0.75, axis=0)
    coarse = (spacing > 0) & (typical > _COARSE * spacing)
    if not coarse.any():
        return None
    merges = any(
        len(np.unique(rounded)) < len(np.unique(given))
        for rounded, given in zip(
            points.value[:, coarse].T, x[:, coarse].T, strict=True
        )
    )
    lost = np.abs(exact - sample.value - sample.remainder).max(axis=0)
    worst = np.argsort(-np.abs(sample.remainder[:, coarse]).sum(axis=1))[:_PROBES]
    probes = jax.tree.map(lambda part: part[worst], sample)
    return Rounding(probes, coarse, np.asarray(merges), lost.astype(points.value.dtype))
