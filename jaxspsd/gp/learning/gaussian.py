"""`fit_gp` with Gaussian noise."""

import jax.numpy as jnp

from ...core.transforms import constant
from ...inputs.arguments import PerRow
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ..process import GaussianProcess
from ..record import Learning
from .data import Data, read_table
from .edges import is_spoilt, warn_of_edges
from .final import GaussianLearner, Model, given_model
from .job import Job
from .left_out import check_rows
from .noise import GivenNoise, read_noise
from .report import reported
from .starts import NOISE_SHARE
from .targets import read_targets


def fit_gaussian(
    job: Job, y: PerRow, noise: PerRow | None, learn_noise: bool, scale_outputs: bool
) -> GaussianProcess:
    targets = read_targets(y, job.K, scale_outputs)
    given, is_learnt = read_noise(noise, learn_noise, job.K), job.steps > 0
    data = read_table(
        *constant((job.K, targets.values)),
        known_noise=0.0,
        plan=job.plan,
        prior_mean="constant",
        discount_repeats=is_learnt and learn_noise,
        noise_shares=constant(given.shares),
        learns_noise=learn_noise,
        trend=job.trend,
    )
    if noise is None:
        given = GivenNoise(NOISE_SHARE * on_host(data.variance))
    if is_learnt:
        model = job.learnt(GaussianLearner(job.search(data), data), data, given.level)
        model = _judged(model, data, job.steps)
    else:
        model = given_model(data, job.matrix_of(job.kernel), given)
    scaled = targets
    if targets.scales is not None and is_learnt and learn_noise:
        # Equal standard deviations are not enough, if one output is easier to predict.
        scaled = targets.widened(widths := model.rows.fair_widths())
        model = model._replace(rows=check_rows(data, model.P, widths))
    gp = job.posterior(model.P, model.K, scaled.values)
    return reported(gp, model, data, targets.scales, scaled, given)


def _judged(model: Model, data: Data, steps: int) -> Model:
    """Not converged if round-off spoilt the fit. A plain call also warns of any edge."""
    learning, found = model.learning, (model.level, model.noise, model.rows)
    converged = on_device(on_host(learning.converged) & ~is_spoilt(data, *found))
    if not is_plain_call():  # All of a batch's histories must have one length.
        learning = Learning(converged, learning.values[:steps], jnp.int32(steps))
        return model._replace(learning=learning)
    warn_of_edges(data, model.K.kernel, *found)
    return model._replace(learning=with_fields(learning, converged=converged))
