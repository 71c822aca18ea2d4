"""Estimators that take the place of scikit-learn's. They need the `sklearn` extra."""

from .gaussian_process import GaussianProcessRegressor
from .kernel_pca import KernelPCA
from .kernel_ridge import KernelRidge
from .nystroem import Nystroem
from .spectral_clustering import SpectralClustering

__all__ = [
    "GaussianProcessRegressor",
    "KernelPCA",
    "KernelRidge",
    "Nystroem",
    "SpectralClustering",
]
