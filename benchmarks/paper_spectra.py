"""The paper's eigenvector misalignment, and the accuracy of its randomized shift."""

import functools
import itertools
import math

import jax
import numpy as np
from scipy.sparse.linalg import eigsh

import jaxspsd as sp

from .data import PAPER_SETTINGS, points
from .measure import warm
from .report import Run, panels

METHODS = {
    "Nyström, uniform": (sp.uniform, sp.nystrom),
    "prototype, uniform": (sp.uniform, sp.prototype),
    "prototype, UA²": (sp.uniform_adaptive2, sp.prototype),
    "prototype, near-optimal": (sp.near_optimal_adaptive, sp.prototype),
}
# Read off the paper's figures at c = 150.
PUBLISHED = {
    "letters": (0.53, 0.18, 0.065),
    "pendigits": (0.41, 0.15, 0.022),
    "cpusmall": (0.14, 0.05, 0.003),
    "mushrooms": (0.09, 0.04, 0.032),
}


def exact_eigenpairs(K: sp.KernelMatrix, k: int) -> tuple[np.ndarray, np.ndarray]:
    return eigsh(
        np.asarray(K.to_dense()), k, tol=1e-5, v0=np.ones(K.shape[0], np.float32)
    )


def leading(K: sp.KernelMatrix, key: jax.Array, c: int, label: str) -> jax.Array:
    sampler, model = METHODS[label]
    return sp.approximate(K, c, key=key, sampler=sampler, model=model).eigenpairs(3)[1]


def misalignment(run: Run) -> None:
    """‖U − VVᵀU‖²/3 for the top three eigenvectors, at each set's larger length scale."""
    by_columns, by_time, rows = {}, {}, []
    for name, scale in run.present(PAPER_SETTINGS[1::2][: 1 if run.quick else 4]):
        K = sp.KernelMatrix(
            sp.RBF(scale), points(run.folder, name, 2000 if run.quick else None)
        )
        U, by_columns[name], by_time[name] = exact_eigenpairs(K, 3)[1], {}, {}
        for label in METHODS:
            line = []
            for c, draws in [(30, 3), (75, 3), (150, 8)]:
                keys = jax.random.split(jax.random.key(c), draws)
                results = [
                    warm(functools.partial(leading, K, key, c, label)) for key in keys
                ]
                missed = np.mean(
                    [np.sum((U - V @ (V.T @ U)) ** 2) / 3 for V, _ in results]
                )
                line.append((c, min(seconds for _, seconds in results), float(missed)))
            by_columns[name][label] = [(c, missed) for c, _, missed in line]
            by_time[name][label] = [(seconds, missed) for _, seconds, missed in line]
        pairs = itertools.zip_longest(by_columns[name].values(), PUBLISHED[name])
        cells = (
            f"{line[-1][1]:.3f}" + (f" ({theirs})" if theirs else "")
            for line, theirs in pairs
        )
        rows.append([name, *cells])
    run.table("paper-misalignment", ["data", *METHODS], rows)
    run.figure(
        "paper-misalignment-columns",
        panels(by_columns, "c", "misalignment", "linear log"),
    )
    run.figure(
        "paper-misalignment-time", panels(by_time, "seconds", "misalignment", "log log")
    )


def shift(run: Run) -> None:
    """The randomized δ̄ against the exact one, for k = ⌈n/100⌉."""
    rows, factors = [], (1, 2, 4)
    for name, scale in run.present(PAPER_SETTINGS[: 2 if run.quick else 4]):
        K = sp.KernelMatrix(
            sp.RBF(scale), points(run.folder, name, 2000 if run.quick else None)
        )
        n, key = K.shape[0], jax.random.key(0)
        k = math.ceil(n / 100)
        exact = (n - float(exact_eigenpairs(K, k)[0].sum())) / (n - k)
        estimates = [
            float(sp.estimate_shift(K, k, key=key, probes=f * k)) for f in factors
        ]
        rows.append(
            [f"{name}, {scale:g}", exact, *(f"{e / exact - 1:+.1%}" for e in estimates)]
        )
    run.table(
        "paper-shift", ["data, γ", "exact δ̄", *(f"l = {f}k" for f in factors)], rows
    )
