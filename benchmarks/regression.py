"""Predictions on real data: low rank plus a local residual, beside the peers."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

import jaxspsd as sp

from .data import PAPER_SETTINGS, arrays, points
from .measure import in_new_process, product_rate, timed
from .report import Run, main, panels

Prediction = tuple[np.ndarray, np.ndarray]
# Each task's Matérn 3/2 terms, as (length scale, variance), and its noise.
SETTINGS = {
    "pol": ([(2.0, 0.34)], 0.003),
    "kin40k": ([(6.0, 10.0)], 0.003),
    "elevators": ([(40.0, 40.0)], 0.135),
    "modis": ([(0.025, 2.5), (0.7, 8.0)], 0.06),
}
_EXACT_UP_TO = 32_000


class Task(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    terms: list[tuple[float, float]]
    noise: float

    def matrix(self, dtype: type = np.float32) -> sp.KernelMatrix:
        first, *rest = (sp.Matern(1.5, *term) for term in self.terms)
        return sp.KernelMatrix(sum(rest, first), self.x.astype(dtype))


def load(
    folder: Path, name: str, quick: bool = False, setting: tuple | None = None
) -> Task:
    """modis has its own split. Of the others, 80% train, and the next 2000 rows test."""
    data = arrays(folder, name)
    x, y = (data[part].astype(np.float64) for part in "xy")
    if "test" in data:
        train, test = np.flatnonzero(~data["test"]), np.flatnonzero(data["test"])
        x, y = x - x.mean(axis=0), y - y[train].mean()
    else:
        order, cut = np.random.default_rng(0).permutation(len(x)), int(0.8 * len(x))
        train, test = order[:cut], order[cut:][:2000]
        x, y = ((a - a.mean(0)) / np.where(a.std(0) > 0, a.std(0), 1) for a in (x, y))
    train, test = (rows[:: 10 if quick else 1] for rows in (train, test))
    return Task(x[train], y[train], x[test], y[test], *(setting or SETTINGS[name]))


def by_vecchia(task: Task, dtype: type = np.float32, **options: int) -> Prediction:
    with jax.enable_x64(dtype is np.float64):
        P = sp.vecchia(task.matrix(dtype), task.noise, key=jax.random.key(0), **options)
        return sp.gp_regression(P, task.y).predict(task.x_test.astype(dtype))


def by_model(
    task: Task, rank: int, model: Callable[..., sp.Approximation]
) -> Prediction:
    A = sp.approximate(task.matrix(), rank, key=jax.random.key(0), model=model)
    return sp.gp_regression(A, task.y, task.noise).predict(
        task.x_test.astype(np.float32)
    )


def by_gpboost(task: Task, approximation: str) -> Prediction:
    """It has one length scale, so of a sum it gets the shortest, with all the variance."""
    import gpboost

    parameters = np.array([task.noise, sum(v for _, v in task.terms), task.terms[0][0]])
    model = gpboost.GPModel(
        gp_coords=task.x,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx=approximation,
        num_neighbors=30,
        num_ind_points=200,
    )
    model.neg_log_likelihood(cov_pars=parameters, y=task.y)
    found = model.predict(
        y=task.y,
        gp_coords_pred=task.x_test,
        cov_pars=parameters,
        predict_var=True,
        predict_response=False,
    )
    return found["mu"], found["var"]


def by_cholesky(task: Task) -> Prediction:
    """A block row at a time, holding one triangle, in float64."""

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        distances = 3**0.5 * cdist(a, b)
        return sum(
            v * (1 + distances / s) * np.exp(-distances / s) for s, v in task.terms
        )

    strips: list[np.ndarray] = []

    def whiten(columns: np.ndarray) -> np.ndarray:
        for strip in strips:
            start, end = strip.shape[1] - len(strip), strip.shape[1]
            rest = columns[start:end] - strip[:, :start] @ columns[:start]
            columns[start:end] = scipy.linalg.solve_triangular(
                strip[:, start:], rest, lower=True
            )
        return columns

    for start in range(0, len(task.x), 2000):
        rows = task.x[start : start + 2000]
        left = whiten(kernel(task.x[:start], rows)).T
        corner = kernel(rows, rows) + task.noise * np.eye(len(rows)) - left @ left.T
        strips.append(np.hstack([left, np.linalg.cholesky(corner)]))
    cross, y = whiten(kernel(task.x, task.x_test)), whiten(task.y.copy())
    return y @ cross, sum(v for _, v in task.terms) - np.sum(cross**2, axis=0)


OURS = {
    "`vecchia`": by_vecchia,
    "`vecchia`, float64": functools.partial(by_vecchia, dtype=np.float64),
    "`block_nystrom`, rank 500": functools.partial(
        by_model, rank=500, model=sp.block_nystrom
    ),
    "the default, rank 1000": functools.partial(
        by_model, rank=1000, model=sp.diagonal_nystrom
    ),
}
PEERS = {
    "GPBoost `vif`": functools.partial(by_gpboost, approximation="vif"),
    "GPBoost `vecchia`": functools.partial(by_gpboost, approximation="vecchia"),
    "exact": by_cholesky,
}


def measure(run: Run, name: str, method: str) -> list[object]:
    """RMSE, NLL, the coverage of 95% intervals, and the warm and the first time."""
    task = load(run.folder, name, run.quick)
    job = functools.partial((OURS | PEERS)[method], task)
    (mean, variance), first = timed(job)
    warm = (
        min(timed(job)[1] for _ in range(1 + (first < 12))) if method in OURS else first
    )
    return [*scores(task, mean, np.asarray(variance) + task.noise), warm, first]


def scores(task: Task, mean: np.ndarray, variance: np.ndarray) -> list[object]:
    misses, variance = np.asarray(mean) - task.y_test, np.asarray(variance)
    nll = np.mean(misses**2 / variance + np.log(2 * np.pi * variance)) / 2
    covered = f"{np.mean(misses**2 < 1.96**2 * variance):.0%}"
    return [float(np.sqrt(np.mean(misses**2))), float(nll), covered]


def predictions(run: Run) -> None:
    rows, curves = [], {name: {} for name in run.present(SETTINGS)}
    for name in curves:
        for method in OURS | PEERS:
            if (
                method == "exact"
                and len(load(run.folder, name, run.quick).x) > _EXACT_UP_TO
            ):
                continue
            found, peak = in_new_process(measure, run, name, method)
            rows.append([name, method, *found, peak])
            print(rows[-1], flush=True)
            curves[name][method.replace("`", "")] = [(found[3], found[0])]
    header = [
        "data",
        "method",
        "RMSE",
        "NLL",
        "within 95%",
        "warm, s",
        "first call, s",
        "GB",
    ]
    run.table("regression", header, rows)
    run.figure("regression", panels(curves, "seconds", "test RMSE", "log log"))


def blocks(run: Run) -> None:
    """`block_nystrom` in 0.11n² stored numbers, with about 24 groups."""
    rows = []
    for name, scale in run.present(PAPER_SETTINGS):
        x = points(run.folder, name, 2000 if run.quick else None)
        K, n = sp.KernelMatrix(sp.RBF(scale), x), len(x)
        model = functools.partial(sp.block_nystrom, block=n // 23)
        A = sp.approximate(
            K, int(0.06 * n) - x.shape[1], key=jax.random.key(0), model=model
        )
        rows.append(
            [f"{name}, {scale:g}", A.nbytes / 4 / n**2, float(sp.relative_error(K, A))]
        )
    run.table("blocks", ["data, γ", "stored numbers / n²", "error"], rows)


def preconditioning(run: Run) -> None:
    task, key = load(run.folder, "pol", run.quick), jax.random.key(0)
    K, rows = task.matrix(), []
    for name, preconditioner in {
        "the default, rank 1024": sp.approximate(K, 1024, key=key),
        "`nystrom`, rank 1024": sp.approximate(K, 1024, key=key, model=sp.nystrom),
        "`vecchia`": sp.vecchia(K, task.noise, key=key),
    }.items():
        solved = sp.pcg(K, task.y, task.noise, preconditioner=preconditioner)
        rows.append([name, int(solved.steps), f"{solved.residual:.0e}"])
    run.table("vecchia-pcg", ["preconditioner", "steps", "residual"], rows)


def _on_a_plane(n: int) -> list[float]:
    x = np.random.default_rng(0).random((n + 10_000, 2), np.float32)
    y = np.sin(40 * x[:, 0]) * np.cos(30 * x[:, 1])
    task = Task(x[:n], y[:n], x[n:], y[n:], [(0.02, 1.0)], 0.01)
    K, key = task.matrix(), jax.random.key(0)
    fit = jax.jit(lambda K: sp.vecchia(K, task.noise, key=key)).lower(K).compile()
    P, fitting = timed(lambda: fit(K))
    start = time.perf_counter()
    mean, _ = sp.gp_regression(P, task.y).predict(task.x_test)
    return [fitting, float(np.std(mean - task.y_test)), time.perf_counter() - start]


def scale(run: Run) -> None:
    rows, rate = [], product_rate()
    for n in (10_000, 100_000) if run.quick else (100_000, 1_000_000):
        (fitting, error, predicting), peak = in_new_process(_on_a_plane, n)
        # For each row: the factor, the search, the residual and its factorisation, and G.
        flops = 256**2 + 2 * 1536 * 256 + (2 + 1 / 3 + 1 / 4) * 256**3 / 64 + 4 * 256**2
        share = f"{n * flops / fitting / rate:.0%}"
        rows.append([f"{n:,}", fitting, share, predicting, error, peak])
    header = [
        "rows",
        "`vecchia`, s",
        f"share of {rate / 1e9:.0f} GF/s",
        "posterior, s",
        "RMSE",
        "peak GB",
    ]
    run.table("vecchia-scale", header, rows)


if __name__ == "__main__":
    main(
        __doc__,
        predictions=predictions,
        blocks=blocks,
        pcg=preconditioning,
        scale=scale,
    )
