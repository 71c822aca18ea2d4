"""Approximate kernel and other PSD matrices from a few of their columns.

The names exported here are the public API. The subpackages are not.
"""

from .applications.clustering import Clustering, spectral_clustering
from .applications.operators import as_operator, as_preconditioner
from .applications.pca import KernelPCA, kernel_pca
from .applications.pcg import Solution, pcg
from .applications.ridge import KernelRidge, kernel_ridge
from .approximations.approximation import Approximation
from .approximations.error import estimate_error, relative_error
from .approximations.refinement import Refinement
from .composites.approximate import approximate
from .composites.best_of import best_of
from .composites.ensemble.ensemble import ensemble
from .composites.meka.meka import meka
from .gp.elbo import gp_elbo
from .gp.latent.latent_gp import latent_gp
from .gp.learning.fit import fit_gp
from .gp.likelihood import log_likelihood
from .gp.process import GaussianProcess
from .gp.regression import gp_regression, leave_one_out
from .kernels.dot_product import Linear, Polynomial
from .kernels.elementary import Constant
from .kernels.group import Group
from .kernels.periodic import Periodic
from .kernels.stationary import (
    RBF,
    Laplacian,
    Matern,
    RationalQuadratic,
    median_lengthscale,
)
from .likelihoods.bernoulli import Bernoulli
from .likelihoods.categorical import Categorical
from .likelihoods.negative_binomial import NegativeBinomial
from .likelihoods.poisson import Poisson
from .likelihoods.student_t import StudentT
from .matrices.kernel_matrix import KernelMatrix
from .matrices.sketches import Landmarks, Projection
from .models.block_nystrom import block_nystrom
from .models.faster import faster, faster_spectral_shift
from .models.nystrom import diagonal_nystrom, nystrom
from .models.prototype import prototype
from .models.spectral_shift import (
    estimate_shift,
    inexact_spectral_shift,
    spectral_shift,
)
from .samplers.adaptive import (
    adaptive,
    column_budget,
    uniform_adaptive,
    uniform_adaptive2,
)
from .samplers.cholesky.samplers import pivoted_cholesky, rpcholesky, screened_cholesky
from .samplers.incomplete import adaptive_partial, incomplete_uniform_adaptive2
from .samplers.near_optimal import near_optimal, near_optimal_adaptive
from .samplers.oblivious import gaussian_projection, uniform
from .storage.files import load, save
from .systems.vecchia.result import Vecchia
from .systems.vecchia.vecchia import vecchia

__all__ = [
    "Approximation",
    "Bernoulli",
    "Categorical",
    "Clustering",
    "Constant",
    "GaussianProcess",
    "Group",
    "KernelMatrix",
    "KernelPCA",
    "KernelRidge",
    "Landmarks",
    "Laplacian",
    "Linear",
    "Matern",
    "NegativeBinomial",
    "Periodic",
    "Poisson",
    "Polynomial",
    "Projection",
    "RBF",
    "RationalQuadratic",
    "Refinement",
    "Solution",
    "StudentT",
    "Vecchia",
    "adaptive",
    "adaptive_partial",
    "approximate",
    "as_operator",
    "as_preconditioner",
    "best_of",
    "block_nystrom",
    "column_budget",
    "diagonal_nystrom",
    "ensemble",
    "estimate_error",
    "estimate_shift",
    "faster",
    "faster_spectral_shift",
    "fit_gp",
    "gaussian_projection",
    "gp_elbo",
    "gp_regression",
    "incomplete_uniform_adaptive2",
    "inexact_spectral_shift",
    "kernel_pca",
    "kernel_ridge",
    "latent_gp",
    "leave_one_out",
    "load",
    "log_likelihood",
    "median_lengthscale",
    "meka",
    "near_optimal",
    "near_optimal_adaptive",
    "nystrom",
    "pcg",
    "pivoted_cholesky",
    "prototype",
    "relative_error",
    "rpcholesky",
    "save",
    "screened_cholesky",
    "spectral_clustering",
    "spectral_shift",
    "uniform",
    "uniform_adaptive",
    "uniform_adaptive2",
    "vecchia",
]
