"""Approximate kernel and other PSD matrices from a few of their columns.

The names exported here are the public API. The subpackages are not.
"""

from .approximations.approximation import Approximation
from .composites.error import relative_error
from .kernels.dot_product import Linear, Polynomial
from .kernels.stationary import RBF, Laplacian, Matern, median_lengthscale
from .matrices.kernel_matrix import KernelMatrix
from .matrices.sketches import Landmarks, Projection
from .models.nystrom import nystrom
from .models.prototype import prototype
from .models.spectral_shift import estimate_shift, spectral_shift
from .samplers.adaptive import (
    adaptive,
    column_budget,
    uniform_adaptive,
    uniform_adaptive2,
)
from .samplers.oblivious import uniform

__all__ = [
    "Approximation",
    "KernelMatrix",
    "Landmarks",
    "Laplacian",
    "Linear",
    "Matern",
    "Polynomial",
    "Projection",
    "RBF",
    "adaptive",
    "column_budget",
    "estimate_shift",
    "median_lengthscale",
    "nystrom",
    "prototype",
    "relative_error",
    "spectral_shift",
    "uniform",
    "uniform_adaptive",
    "uniform_adaptive2",
]
