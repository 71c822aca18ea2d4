"""From scikit-learn's `gaussian_process.kernels` to the library's, with their `theta`."""

import functools
import math
import operator
from typing import Any

import equinox as eqx
import numpy as np
from sklearn.gaussian_process import kernels as theirs

from ..gp.learning.parameters import Parameters, arrays_of
from ..kernels.base import AbstractKernel
from ..kernels.dot_product import Linear
from ..kernels.elementary import Constant
from ..kernels.periodic import Periodic
from ..kernels.stationary import RBF, Matern, RationalQuadratic


def _translated(kernel: Any, dimension: int) -> AbstractKernel:
    # By exact type: a subclass may compute anything.
    kind: Any = type(kernel)
    if kind in (theirs.Sum, theirs.Product):
        left, right = (_translated(part, dimension) for part in (kernel.k1, kernel.k2))
        return left + right if kind is theirs.Sum else left * right
    if kind is theirs.Exponentiation and kernel.exponent in range(1, 9):
        factors = [_translated(kernel.kernel, dimension)] * int(kernel.exponent)
        return functools.reduce(operator.mul, factors)
    if kind is theirs.ConstantKernel:
        return Constant(np.squeeze(kernel.constant_value))
    if kind is theirs.DotProduct:
        return Linear() + kernel.sigma_0**2
    if kind is theirs.RBF or (kind is theirs.Matern and math.isinf(kernel.nu)):
        return RBF(np.squeeze(kernel.length_scale))  # pyright: ignore[reportCallIssue]
    if kind is theirs.Matern and kernel.nu in (0.5, 1.5, 2.5):
        return Matern(kernel.nu, np.squeeze(kernel.length_scale))
    if kind is theirs.RationalQuadratic:
        return RationalQuadratic(kernel.alpha, kernel.length_scale)
    # In more dimensions it is on Euclidean distance, and not PSD.
    if kind is theirs.ExpSineSquared and dimension == 1:
        return Periodic(kernel.periodicity, kernel.length_scale)
    raise ValueError(
        f"`kernel` holds {kernel!r}, which an approximate fit cannot take. It takes sums, "
        "products and whole powers of `ConstantKernel`, `DotProduct`, `RBF`, `Matern` with "
        "nu 0.5, 1.5 or 2.5, `RationalQuadratic`, and `ExpSineSquared` on one column; plus "
        "one `WhiteKernel`. Or set `rank` to the number of rows."
    )


def _terms(kernel: Any) -> list[Any]:
    is_sum = type(kernel) is theirs.Sum
    return _terms(kernel.k1) + _terms(kernel.k2) if is_sum else [kernel]


def translated(kernel: Any, dimension: int) -> tuple[Any, float]:
    """The library's equal of `kernel`, and apart from it, the level of its white noise."""
    if isinstance(kernel, eqx.Module):
        return kernel, 0.0
    terms, noise = _terms(kernel), 0.0
    if white := [term for term in terms if type(term) is theirs.WhiteKernel]:
        terms.remove(white[0])
        noise = float(white[0].noise_level)
    parts = [_translated(term, dimension) for term in terms] or [Constant(0.0)]
    return functools.reduce(operator.add, parts), noise


def parameters_around(kernel: Any, dimension: int) -> Parameters:
    """Those whose position is `theta`, less the kernel's own."""

    def values(theta: np.ndarray) -> np.ndarray:
        ours, noise = translated(kernel.clone_with_theta(theta), dimension)
        return np.concatenate([np.ravel(array) for array in (*arrays_of(ours), noise)])

    # Each of our values is a power of at most one of theirs, so one probe each finds it.
    initial = values(kernel.theta)
    probes = np.stack([values(kernel.theta + step) for step in np.eye(kernel.n_dims)])
    powers = np.log(np.divide(probes, initial, np.ones_like(probes), where=initial > 0))
    ties = powers.argmax(axis=0).astype(np.int32)
    ours = translated(kernel, dimension)[0]
    return Parameters(ours, initial, powers.max(axis=0).round(), ties)
