"""Every sampler, model and composite, in the forms that the tests share."""

from functools import partial

import numpy as np
from reference import COLUMNS, COUNT, key

import jaxspsd as sp
from jaxspsd.approximations.approximation import decomposition_of

SAMPLERS = {
    "uniform": sp.uniform,
    "adaptive": sp.adaptive,
    "uniform_adaptive": partial(sp.uniform_adaptive, rounds=3),
    "uniform_adaptive2": sp.uniform_adaptive2,
    "incomplete_uniform_adaptive2": sp.incomplete_uniform_adaptive2,
    "adaptive_partial": sp.adaptive_partial,
    "near_optimal": sp.near_optimal,
    "near_optimal_adaptive": partial(sp.near_optimal_adaptive, target_rank=3),
    "rpcholesky": sp.rpcholesky,
    "pivoted_cholesky": sp.pivoted_cholesky,
    "screened_cholesky": sp.screened_cholesky,
}

MODELS = {
    "nystrom": sp.nystrom,
    "diagonal_nystrom": sp.diagonal_nystrom,
    "block_nystrom": sp.block_nystrom,
    "prototype": sp.prototype,
    "faster": sp.faster,
    "spectral_shift": sp.spectral_shift,
    "faster_spectral_shift": sp.faster_spectral_shift,
    "inexact_spectral_shift": partial(sp.inexact_spectral_shift, initial_shift=0.0),
}
# For properties that hold at any shift, as exact recovery does not.
SHIFTED = {
    f"{model.__name__}, shifted": partial(model, initial_shift=0.25)
    for model in (
        sp.spectral_shift,
        sp.inexact_spectral_shift,
        sp.faster_spectral_shift,
    )
}

COMPOSITES = {
    "approximate": sp.approximate,
    "ensemble": partial(sp.ensemble, members=2, weights="ridge"),
    "best_of": partial(sp.best_of, repeats=2, sampler=sp.uniform),
    "meka": partial(sp.meka, clusters=2),
}


def build(name, K):
    """An approximation by a model on fixed columns, or by a composite."""
    if name not in COMPOSITES:
        return (MODELS | SHIFTED)[name](K, COLUMNS, key=key())
    return COMPOSITES[name](K, COUNT, key=key())


def groups_of(A):
    members = np.asarray(decomposition_of(A).residual.groups.members)
    assert sorted(members[members >= 0]) == list(range(A.shape[0]))
    return np.argmax(members[:, :, None] == np.arange(A.shape[0]), axis=0).max(axis=0)
