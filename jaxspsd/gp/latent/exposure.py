"""A warning for the commonest slip with counts: an exposure that lacks its logarithm."""

import warnings

import numpy as np

from ...inputs.host import is_plain_call
from ...likelihoods.base import AbstractLikelihood
from ...likelihoods.negative_binomial import NegativeBinomial
from ...likelihoods.poisson import Poisson
from .problem import Problem

# By how much the other reading must raise the log likelihood: for each count, and in all.
_FOR_EACH, _IN_ALL = 1.0, 20.0


def warn_of_raw_exposure(
    problem: Problem, likelihood: AbstractLikelihood, n: int, stacklevel: int
) -> None:
    """If the counts are shared out far more like the offset than like its exponential."""
    is_of_counts = isinstance(likelihood, Poisson | NegativeBinomial)
    if not (is_of_counts and is_plain_call() and problem.y.is_fully_addressable):
        return
    y, offset = (np.asarray(rows, float)[:n] for rows in (problem.y, problem.offset))
    if offset.min() <= 0:
        return
    as_raw, as_log = np.log(offset / offset.sum()), offset - np.logaddexp.reduce(offset)
    if y @ (as_raw - as_log) > max(_FOR_EACH * y.sum(), _IN_ALL):
        message = (
            "The counts in `y` do not grow with exp(`offset`). If `offset` is the exposure "
            "itself, pass its logarithm."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
