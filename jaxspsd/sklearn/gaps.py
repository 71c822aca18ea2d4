"""The noise that a gap adds to its row.

A row that lacks a column which matters is far from its prediction. With one noise for all,
learning would bend the kernel to fit such rows, and their intervals would be too narrow.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from ..gp.along import quickest_form
from ..gp.process import GaussianProcess
from ..gp.regression import leave_one_out
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.plan import exact_where_small
from ..systems.vecchia.vecchia import factorise_by_plan

# A column's gaps count if they double the squared error, and add this many rows' worth.
_EVIDENCE = 8
_ROUNDS = 10
# The least squared error of a row with no gap, as a share of all the rows' mean.
_LEAST = 1e-6
# This share of K's diagonal keeps a noise that is at its floor clear of round-off.
_JITTER = 1e-10


def noise_of(gp: GaussianProcess) -> float:
    """That of a row whose share is 1."""
    return float(gp.noise_factor if gp.noise is None else gp.noise)


def learnt_with_gaps(
    learn: Callable[[np.ndarray], GaussianProcess],
    x: np.ndarray,
    y: np.ndarray,
    shares: np.ndarray,
    gaps: np.ndarray,
    key: Any,
) -> tuple[GaussianProcess, np.ndarray]:
    """A GP; and for each column, the variance that a gap in it adds to `y`.

    `learn` takes each row's share of the noise. If gaps matter, it is called again.
    """

    def measured(gp: GaussianProcess, given: np.ndarray) -> tuple[float, np.ndarray]:
        K = quickest_form(KernelMatrix(gp.kernel, x))
        noise = noise_of(gp) * given + _JITTER * np.asarray(K.diagonal())
        P = factorise_by_plan(K, noise, exact_where_small(key))
        errors = y - np.asarray(leave_one_out(P, y, prior_mean="constant")[0])
        return _variances(errors, shares, gaps)

    gp = learn(shares)
    whole, added = measured(gp, shares) if gaps.any() else (1, np.zeros(gaps.shape[1]))
    if not added.any():
        return gp, added
    gp = learn(wider := shares + gaps @ added / whole)
    return gp, measured(gp, wider)[1]


def _variances(
    errors: np.ndarray, shares: np.ndarray, gaps: np.ndarray
) -> tuple[float, np.ndarray]:
    """That of a whole row's error, and what each gap adds, by reweighted least squares."""
    unit, design = np.mean(errors**2 / shares) or 1, np.c_[shares, gaps]
    found = np.r_[1.0, np.zeros(gaps.shape[1])]
    for _ in range(_ROUNDS):
        expected = design @ found
        found = scipy.optimize.nnls(
            design / expected[:, None], errors**2 / unit / expected
        )[0]
        found[0] = max(found[0], _LEAST)
    whole, added = unit * found[0], unit * found[1:]
    return whole, np.where(
        gaps.sum(axis=0) * (added - whole) > _EVIDENCE * whole, added, 0
    )
