"""`fit_gp`'s `noise`, as one level that may be learnt and each row's share of it."""

from typing import Any, NamedTuple

from ...inputs.arguments import PerRow
from ...inputs.checks import require, require_non_negative, require_positive, unchecked
from ...inputs.host import on_host
from ...inputs.labels import fingerprint, require_same_order
from ...matrices.kernel_matrix import KernelMatrix
from ...tiles.rows import shaped_variances


class GivenNoise(NamedTuple):
    level: Any
    """The mean over the rows, or `None` if the data are to give it."""
    shares: Any = 1.0


@unchecked()  # A traced value is checked by the program that takes it.
def read_noise(noise: PerRow | None, is_learnt: bool, K: KernelMatrix) -> GivenNoise:
    if noise is None:
        if not is_learnt:
            raise TypeError("`learn_noise=False` holds the noise, so it needs `noise`.")
        return GivenNoise(None)
    require_same_order(K.schema.rows, fingerprint(noise), "The index of `noise`", "`x`")
    variances = on_host(shaped_variances(noise, "noise", K.tiling.n)).astype(K.dtype)
    if variances.ndim == 0:
        require_positive(variances, "noise")
        return GivenNoise(variances)
    require_non_negative(variances, "noise")
    level = variances.mean()
    require(level > 0, "`noise` must be positive for some row, but is zero for all.")
    return GivenNoise(level, variances / level)
