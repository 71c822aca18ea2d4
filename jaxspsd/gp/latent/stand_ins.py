"""One sweep of expectation propagation (Minka, 2001), on all the rows at once.

Each observation has a Gaussian *stand-in*: a value, and a noise. With those the model is a
regression, and leaving a row out of it gives that row's *cavity*. Its next stand-in is the
one that, times the cavity, has the mean and the variance of its likelihood times that.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.programs import differentiating
from ...core.row_axes import PER_ROW
from ...likelihoods.base import AbstractLikelihood
from ...likelihoods.quadrature import Tilted, tilted
from ...linalg.dense import epsilon, inner, nonzero
from ...systems.vecchia.result import MatrixSystem
from ...tiles.tiling import Tiling
from ..trend.estimate import least_squares
from .problem import Problem

# The prior variance of a mean's weights, in `Problem.variance`. It keeps them finite where
# the data do not, as when all the labels are alike.
_WEIGHTS_VARIANCE = 100
# An outlier's stand-in has the likelihood's slope and hardly any precision, and so lies far
# away. It is held within about 10 of its own deviations, or learning would chase it.
_OUTLIERS_SHARE = 0.01


class StandIns(eqx.Module):
    """Row arrays."""

    values: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    """Less `Problem.level`."""
    noise: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)

    def toward(self, other: "StandIns", step: Array) -> "StandIns":
        """That share of the way, in their natural parameters."""
        own, theirs = (1 - step) / nonzero(self.noise), step / nonzero(other.noise)
        values = (own * self.values + theirs * other.values) / (own + theirs)
        return StandIns(values, jnp.where(self.noise > 0, 1 / (own + theirs), 0))


class Cavities(NamedTuple):
    means: Float[Array, " padded"]
    """Less `Problem.level`."""
    variances: Float[Array, " padded"]


class Regressed(NamedTuple):
    """What the regression on some stand-ins gives."""

    cavities: Cavities
    prior_means: Float[Array, " padded"]
    """Less `Problem.level`."""
    correction: Float[Array, ""]
    """Added to the rows' leave-one-out log densities, it gives the log evidence."""


def regressed(system: MatrixSystem, problem: Problem, values: Array) -> Regressed:
    tiling, prior_means = system.tiling, jnp.zeros_like(values)
    if (basis := problem.basis) is None:
        solved = system.solve(values[:, None])[:, 0]
    else:
        solved = system.solve(stacked := jnp.hstack([values[:, None], basis]))
        prior = jnp.eye(basis.shape[1], stacked.shape[1], 1, dtype=values.dtype)
        prior /= _WEIGHTS_VARIANCE * problem.variance
        weights = least_squares(inner(solved[:, 1:], stacked) + prior)[:, 0]
        solved, prior_means = solved[:, 0] - solved[:, 1:] @ weights, basis @ weights
    totals = 1 / nonzero(system.inverse_diagonal())
    means = values - totals * solved
    # The difference is known to a few eps of the noise, and cannot exceed the prior's.
    variances = jnp.maximum(totals - system.noise, epsilon(totals) * totals)
    variances = jnp.minimum(variances, system.K.padded_diagonal())
    terms = tiling.masked(jnp.log(totals) - solved * (means - prior_means))
    correction = (terms.sum() - system.logdet()) / 2
    return Regressed(Cavities(means, variances), prior_means, correction)


def products(
    tiling: Tiling, problem: Problem, likelihood: AbstractLikelihood, at: Cavities
) -> Tilted:
    """Each row's cavity times its likelihood. The means are less `Problem.level`."""
    shifts = problem.offset + problem.level

    def tile(y: Array, shifts: Array, means: Array, variances: Array) -> Tilted:
        found = tilted(likelihood, y, shifts + means, variances)
        return found._replace(mean=found.mean - shifts)

    with differentiating():
        return tiling.map(tile, problem.y, shifts, *at)


def matched(tiling: Tiling, found: Tilted, at: Cavities, caution: Any = 0) -> StandIns:
    """A precision that is raised to a floor still gives the product's mean.

    Far from the answer, the rows on a heavy tail's flank would overshoot it together. With
    a `caution` of 1, each stops at about its likelihood's peak.
    """
    # With less, round-off in the next cavity's variance would be above a hundredth.
    resolved = epsilon(found.mean) ** (2 / 3) / (at.variances + found.width**2)
    near = _OUTLIERS_SHARE * jnp.minimum(found.slope**2, found.width**-2)
    safe = caution * found.slope * found.to_peak / (found.to_peak**2 + found.width**2)
    noise = 1 / jnp.stack([found.precision, resolved, near, safe]).max(axis=0)
    return StandIns(*map(tiling.masked, (found.mean + noise * found.slope, noise)))
