"""`fit_gp`'s `y`, centred and perhaps scaled before any digits are lost to the dtype."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...core.transforms import constant
from ...inputs.arguments import PerRow
from ...inputs.checks import is_concrete, require, require_finite, unchecked
from ...inputs.conversion import as_array, as_traced
from ...inputs.host import on_host
from ...inputs.labels import fingerprint, require_same_order
from ...inputs.tables import column_names
from ...kernels.columns import Names
from ...matrices.kernel_matrix import KernelMatrix

# Outputs whose spreads differ by a larger factor are ill served by one kernel and noise.
_SAME_SCALE = 3


class Targets(NamedTuple):
    """`y` is `centres` + `scales`·`values`."""

    values: Any
    centres: Any
    scales: Any = None
    """`None` if the outputs keep their own units."""
    names: Names = None
    """Those of a frame's columns, if they are strings."""

    def widened(self, factors: Any) -> "Targets":
        values = on_host(self.values) / factors[None]
        return self._replace(values=values, scales=self.scales * factors)


def read_targets(y: PerRow, K: KernelMatrix, scale_outputs: bool) -> Targets:
    with unchecked():
        require_same_order(K.schema.rows, fingerprint(y), "The index of `y`", "`x`")
    names = column_names(y)
    names = names if names and all(type(name) is str for name in names) else None
    y = on_host(as_array(y, "y"))
    if y.ndim not in (1, 2) or y.size == 0:
        return Targets(y, 0.0)  # `read_table` raises the error for it.
    xp = np if is_concrete(y) else jnp
    # Values that differ by their own rounding alone, as c·q/q does, are one constant.
    rounding = 4 * float(jnp.finfo(y.dtype).eps) if eqx.is_inexact_array(y) else 0
    if xp is np:
        y = np.asarray(y, np.result_type(y.dtype, np.float64))
        require_finite(y, "y")
    fixed = constant(y) if xp is jnp else y
    # Any of the values would do, but a mesh's explicit axes refuse to slice one row.
    origin = fixed.max(axis=0, keepdims=True)
    centre = origin + xp.mean(fixed - origin, axis=0, keepdims=True)
    is_constant = xp.ptp(fixed, axis=0, keepdims=True) <= rounding * abs(centre)
    y, centres = y - xp.where(is_constant, fixed, centre), centre.reshape(-1)
    is_scaled = scale_outputs and y.ndim == 2
    if xp is np:
        _check_spreads(np.std(y, axis=0).reshape(-1), centres, K.dtype, is_scaled)
        centres = centres.astype(float)
    if not is_scaled:
        return Targets(as_traced(y, "y"), centres, None, names)
    spreads = xp.std(y if xp is np else constant(y), axis=0)
    # A constant output has no scale of its own, and its intervals are the narrowest.
    least = xp.min(xp.where(spreads > 0, spreads, xp.inf))
    scales = xp.where(spreads > 0, spreads, xp.where(least < xp.inf, least, 1))
    return Targets(
        as_traced(y / scales[None], "y"), centres, scales.astype(K.dtype), names
    )


def _check_spreads(
    spreads: np.ndarray, centres: np.ndarray, dtype: np.dtype, is_scaled: bool
) -> None:
    if not (varies := spreads > 0).any():
        return
    steps = np.finfo(dtype).eps * np.abs(centres).astype(float)
    each = zip(spreads[varies].astype(float), steps[varies], strict=True)
    # The kernel holds y's variance, and the noise may be far below that.
    widest = float(np.finfo(dtype).max) ** 0.4
    for spread, step in each if is_scaled else [(float(spreads.max()), steps.max())]:
        require(
            step <= 0.3 * spread,
            f"`y` is too far from zero for predictions in {dtype}, which are rounded by "
            "{} where its standard deviation is {}. Subtract an origin, or enable float64.",
            step,
            spread,
        )
        require(
            1 / widest < spread < widest,
            f"`y` has a standard deviation of {{}}, whose square {dtype} has no room to "
            "work with. Rescale `y`, or enable float64.",
            spread,
        )
    least, most = spreads[varies].min(), spreads.max()
    if most > _SAME_SCALE * least and not is_scaled:
        warnings.warn(
            f"The columns of `y` have standard deviations from {least:.3g} to {most:.3g}, "
            "but share one kernel, noise and variance, which will suit only the widest. "
            "Pass `scale_outputs=True`.",
            RuntimeWarning,
            stacklevel=6,
        )
