"""`fit_gp` with a likelihood."""

from typing import Any

import numpy as np

from ...core.transforms import constant
from ...inputs.arguments import PerRow
from ...inputs.host import on_host
from ...likelihoods.base import AbstractLikelihood
from ..along import quickest_form
from ..latent.classes import as_classes, best_system, calibration
from ..latent.exposure import warn_of_raw_exposure
from ..latent.latent_gp import as_latent, warn_if_unsettled
from ..latent.problem import read_problem
from ..latent.sweeps import first_sweeps, settled, swept
from ..process import GaussianProcess
from ..record import Learning
from .data import read_table
from .final import GaussianLearner
from .job import Job
from .rounds import LatentLearner, LatentModel, first_table
from .starts import NOISE_SHARE

# Least squares would fit clean labels exactly, which predicts new ones worse. So their
# noise is at least this share of the indicators' variance.
_LEAST_CLASS_NOISE = 0.01


def fit_latent(
    job: Job, y: PerRow, likelihood: AbstractLikelihood, offset: PerRow, is_held: bool
) -> GaussianProcess:
    learns_likelihood = job.steps > 0 and likelihood._size() > 0 and not is_held
    problem, likelihood = read_problem(
        job.K, y, likelihood, offset, "constant", job.trend, learns_likelihood
    )
    warn_of_raw_exposure(problem, likelihood, job.K.tiling.n, stacklevel=5)
    if job.steps > 0:
        data, sweeps = first_table(*constant((job.K, problem, likelihood)), job.plan)
        learner = LatentLearner(
            job.search(data), constant(problem), sweeps, learns_likelihood
        )
        model = job.learnt(learner, data, np.ones((), job.K.dtype))
    else:
        K = quickest_form(whole := job.matrix_of(job.kernel))
        found = swept(K, problem, first_sweeps(K, problem, likelihood), job.plan)
        learning = Learning.without_steps(K.dtype, converged=True)
        model = LatentModel(whole, *found, learning)
    if learns_likelihood:
        likelihood = model.sweeps.last.likelihood
    found = settled(
        quickest_form(model.K), model.pattern, problem, likelihood, model.sweeps
    )
    warn_if_unsettled(found, model.sweeps, stacklevel=5)
    gp = job.posterior(found.P, model.K, found.values)
    return as_latent(gp, found, likelihood, model.learning)


def fit_classes(job: Job, shares: Any, weights: Any = None) -> GaussianProcess:
    """Each row stands for `weights` labels, which the classes have in those `shares`."""
    centred = (shares := on_host(shares)) - shares.mean(axis=0, keepdims=True)
    data = read_table(
        *constant((job.K, centred)),
        known_noise=_LEAST_CLASS_NOISE * (centred**2).mean(),
        plan=job.plan,
        prior_mean="constant",
        discount_repeats=job.steps > 0,
        noise_shares=1.0 if weights is None else weights.mean() / weights,
        trend=job.trend,
    )
    if job.steps > 0:
        level = NOISE_SHARE * on_host(data.variance)
        model = job.learnt(GaussianLearner(job.search(data), data), data, level)
        K, P, learning = model.K, model.P, model.learning
    else:
        K = job.matrix_of(job.kernel)
        learning = Learning.without_steps(K.dtype, converged=True)
        P = best_system(quickest_form(K), shares, job.plan)
    weights = 1.0 if weights is None else weights
    targets, found = calibration(P, shares, weights, data.trend)
    return as_classes(job.posterior(P, K, targets), found, learning)
