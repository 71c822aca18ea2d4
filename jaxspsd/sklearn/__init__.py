"""Estimators that take the place of scikit-learn's. They need the `sklearn` extra."""

try:
    from .classifier import GaussianProcessClassifier
    from .gaussian_process import GaussianProcessRegressor
    from .kernel_pca import KernelPCA
    from .kernel_ridge import KernelRidge
    from .nystroem import Nystroem
    from .spectral_clustering import SpectralClustering
    from .table import TableRegressor
    from .table_classifier import TableClassifier
except ModuleNotFoundError as error:
    if error.name == "sklearn":
        error.add_note("`jaxspsd.sklearn` needs it: run `pip install scikit-learn`.")
    raise

__all__ = [
    "GaussianProcessClassifier",
    "GaussianProcessRegressor",
    "KernelPCA",
    "KernelRidge",
    "Nystroem",
    "SpectralClustering",
    "TableClassifier",
    "TableRegressor",
]
