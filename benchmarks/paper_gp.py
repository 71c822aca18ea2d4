"""The paper's GP regression experiment, and MEKA on the sets where the paper's failed."""

import collections
import functools
import math

import jax
import numpy as np
import scipy.linalg
from sklearn.metrics.pairwise import rbf_kernel

import jaxspsd as sp

from .data import REGRESSIONS, split
from .measure import timed
from .report import Run, against, panels

KEY = jax.random.key(0)
_MEKA = functools.partial(sp.meka, sampler=sp.uniform, initial_shift=0)
# The paper's five methods, which predict by its formula.
PAPER = {
    "Nyström": functools.partial(sp.approximate, sampler=sp.uniform, model=sp.nystrom),
    "prototype": functools.partial(
        sp.approximate, sampler=sp.uniform_adaptive2, model=sp.prototype
    ),
    "SS": functools.partial(
        sp.approximate, sampler=sp.uniform_adaptive2, model=sp.spectral_shift
    ),
    "MEKA": functools.partial(_MEKA, model=sp.nystrom),
    "SS+MEKA": functools.partial(_MEKA, model=sp.spectral_shift),
}
OURS = {"the default": sp.diagonal_nystrom, "`block_nystrom`": sp.block_nystrom}
METHODS = [*PAPER, *OURS, "`vecchia`"]
# The tasks of the figures, which take three ranks. Each rank compiles every method anew.
DRAWN = ("power_plant", "concrete", "housing")


def predict(
    K: sp.KernelMatrix,
    y: jax.Array,
    new: jax.Array,
    noise: float,
    rank: int,
    label: str,
) -> tuple[jax.Array, int]:
    if label in PAPER:
        A = PAPER[label](K, rank, key=KEY)
        return K.cross(new) @ A.solve(y, noise), A.nbytes
    if label in OURS:
        A = sp.approximate(K, rank, key=KEY, model=OURS[label])
        return sp.gp_regression(A, y, noise).mean(new), A.nbytes
    P = sp.vecchia(K, noise, key=KEY, rank=rank)
    return sp.gp_regression(P, y).mean(new), P.nbytes


def exact(
    x: np.ndarray, y: np.ndarray, new: np.ndarray, scale: float, noise: float
) -> tuple[np.ndarray, int]:
    x, new = x.astype(float), new.astype(float)
    K = rbf_kernel(x, gamma=0.5 / scale**2)
    K[np.diag_indices_from(K)] += noise
    weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(K, overwrite_a=True), y)
    return rbf_kernel(new, x, gamma=0.5 / scale**2) @ weights, K.nbytes


def measured(
    jobs: list[functools.partial], targets: list[np.ndarray]
) -> tuple[float, ...]:
    """MB, seconds, and the test MSE over that of predicting the mean."""
    try:
        results = [timed(job) for job in jobs]
    except ValueError as refusal:  # In float32, a low noise can be below round-off.
        print(refusal, flush=True)
        return (math.nan,) * 3
    misses = [
        np.mean((r[0][0] - y) ** 2) for r, y in zip(results, targets, strict=True)
    ]
    relative = float(np.mean(misses) / np.mean(np.square(targets)))
    return (
        float(results[0][0][1]) / 1e6,
        min(seconds for _, seconds in results),
        relative,
    )


def _tasks(run: Run, names: list[str]) -> list[tuple]:
    return run.present((*REGRESSIONS[name], name) for name in names)


def regression(run: Run) -> None:
    found = {}
    for _, _, scale, noise, task in _tasks(
        run, list(REGRESSIONS)[6 if run.quick else 0 :]
    ):
        if task != "energy, cooling":  # It has the programs of the task before it.
            jax.clear_caches()
        splits = [split(run.folder, task, seed) for seed in range(5)]
        cases = [
            (sp.KernelMatrix(sp.RBF(scale), x), y, new, noise)
            for x, y, new, _ in splits
        ]
        targets, found[task] = [s[3] for s in splits], collections.defaultdict(list)
        for label in METHODS:
            for share in (0.03, 0.1, 0.2) if task in DRAWN else (0.1,):
                rank = int(share * len(splits[0][0]))
                jobs = [
                    functools.partial(predict, *case, rank, label) for case in cases
                ]
                found[task][label].append(measured(jobs, targets))
        found[task]["exact"].append(
            measured(
                [functools.partial(exact, *s[:3], scale, noise) for s in splits],
                targets,
            )
        )
    rows = [
        [task, *(line[len(line) // 2][-1] for line in lines.values())]
        for task, lines in found.items()
    ]
    run.table("paper-gp", ["task", *METHODS, "exact"], rows)
    for column, (name, axis) in enumerate(
        [("memory", "MB stored"), ("time", "seconds")]
    ):
        curves = against({t: found[t] for t in found if t in DRAWN}, column)
        run.figure(
            f"paper-gp-{name}", panels(curves, axis, "relative test MSE", "log log")
        )


def stability(run: Run) -> None:
    """A split passes if K̃ + 1e-6·tr(K̃)·I has a Cholesky factor, and the GP is finite."""
    rows, splits = [], 3 if run.quick else 50
    unstable = ["wine_white", "housing", "concrete"][2 if run.quick else 0 :]
    for _, _, scale, noise, task in _tasks(run, unstable):
        for links in (1.0, 0.5):
            passed, misses = 0, []
            for seed in range(splits):
                x, y, new, target = split(run.folder, task, seed)
                K, key = sp.KernelMatrix(sp.RBF(scale), x), jax.random.key(seed)
                A = sp.meka(
                    K,
                    len(x) // 5,
                    key=key,
                    links=links,
                    model=sp.spectral_shift,
                    initial_shift=0,
                )
                dense = np.asarray(A.to_dense(), float) + 1e-6 * float(
                    A.trace()
                ) * np.eye(len(x))
                definite = scipy.linalg.lapack.dpotrf(dense)[1] == 0
                mean = sp.gp_regression(A, y, noise).mean(new)
                misses.append(np.mean((mean - target) ** 2) / np.mean(target**2))
                passed += bool(definite and np.isfinite(mean).all())
            rows.append(
                [
                    task,
                    links,
                    f"{passed} of {splits}",
                    float(np.mean(misses)),
                    float(np.max(misses)),
                ]
            )
    run.table(
        "paper-stability",
        ["task", "`links`", "finite and PSD", "mean relative MSE", "worst"],
        rows,
    )
