"""Error against time as refinement goes on, beside the exact methods and the peers."""

import functools

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import jaxspsd as sp

from .data import points
from .measure import timed, warm
from .regression import SETTINGS, Task, by_cholesky, by_gpboost, load
from .report import Run, main, panels

_MEANS = {name: SETTINGS[name] for name in ("kin40k", "pol")}
_MEANS["bike"] = [(17.0, 18.0)], 0.06
# The data, the length scale, the number of eigenvectors and the rank.
_SPECTRA = [
    ("letters", 0.29, 3, 150),
    ("pendigits", 0.073, 10, 150),
    ("letters", 0.155, 10, 500),
]
_KEY = jax.random.key(0)


def _refined_mean(task: Task, passes: int) -> tuple[jax.Array, sp.Refinement | None]:
    K = task.matrix()
    options = {"refine": K, "passes": passes} if passes else {}
    gp = sp.gp_regression(sp.vecchia(K, task.noise, key=_KEY), task.y, **options)
    return gp.mean(task.x_test.astype(np.float32)), gp.refinement


def _by_pcg(task: Task, rtol: float) -> tuple[jax.Array, jax.Array]:
    K = task.matrix()
    P = sp.vecchia(K, task.noise, key=_KEY)
    ridge = sp.kernel_ridge(K, task.y, task.noise, preconditioner=P, rtol=rtol)
    return ridge.predict(task.x_test.astype(np.float32)), ridge.steps


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _means_of(task: Task) -> list[list]:
    """For each method: its passes, seconds, first call, error, estimate, and test RMSE."""
    (exact, variance), dense = timed(lambda: by_cholesky(task))

    def row(method: str, mean, passes, seconds, first="", estimate="") -> list:
        mean = np.asarray(mean, float)
        errors = (
            _rms((mean - exact) / variance**0.5),
            estimate,
            _rms(mean - task.y_test),
        )
        return [method, passes, seconds, first, *errors]

    jax.clear_caches()
    first, rows = timed(lambda: _refined_mean(task, 32))[1], []
    for most in (0, 1, 2, 4, 32):
        (mean, report), seconds = warm(functools.partial(_refined_mean, task, most))
        passes = int(report.passes) if report else 0
        if not rows or passes > rows[-1][1]:
            estimate = float(report.error) if report else ""
            rows.append(row("`refine`", mean, passes, seconds, "", estimate))
    rows[-1][3] = first
    for rtol in (1e-1, 1e-2):
        (mean, steps), seconds = warm(functools.partial(_by_pcg, task, rtol))
        rows.append(row("`kernel_ridge`", mean, int(steps) + 1, seconds))
    (mean, _), seconds = timed(lambda: by_gpboost(task, "vif"))
    return [
        *rows,
        row("GPBoost `vif`", mean, "", seconds),
        row("dense", exact, "", dense),
    ]


def means(run: Run) -> None:
    table, curves = [], {}
    for name in run.present(_MEANS):
        rows = _means_of(load(run.folder, name, run.quick, _MEANS[name]))
        table += [[name, *row] for row in rows]
        print(*table[-len(rows) :], sep="\n", flush=True)
        for method, _, seconds, _, error, *_ in rows:
            line = curves.setdefault(name, {}).setdefault(method.replace("`", ""), [])
            line.append((seconds, max(error, 1e-3)))
    header = ["data", "method", "passes", "warm, s", "first call, s"]
    run.table("refined-means", [*header, "error", "estimate", "RMSE"], table)
    run.figure("refined-means", panels(curves, "seconds", "deviations", "log log"))


def _by_arpack(K: sp.KernelMatrix, k: int, tolerance: float) -> tuple[np.ndarray, int]:
    products = []

    def times(vector: np.ndarray) -> np.ndarray:
        products.append(1)
        return np.asarray(K @ vector.astype(K.dtype), float)

    start = np.random.default_rng(0).normal(size=K.shape[0])
    operator = LinearOperator(K.shape, times, dtype=float)
    return eigsh(operator, k, which="LA", tol=tolerance, v0=start)[1], len(products)


def _spectra_of(x: np.ndarray, scale: float, k: int, rank: int) -> list[list]:
    """For each method: its passes, seconds, first call, and misalignment."""
    K = sp.KernelMatrix(sp.RBF(scale), x)

    def dense() -> np.ndarray:
        return eigsh(np.asarray(K.to_dense(), float), k, which="LA", tol=1e-10)[1]

    exact, stored = timed(dense)

    def row(method: str, vectors, passes, seconds) -> list:
        basis = np.linalg.qr(np.asarray(vectors, float))[0]
        missed = float(np.sum((exact - basis @ (basis.T @ exact)) ** 2) / k)
        return [method, passes, seconds, "", missed]

    def ours(passes: int) -> sp.KernelPCA:
        # Unlike `eigenpairs`, this returns a pass that has not converged.
        options = {"refine": K, "key": _KEY, "passes": passes} if passes else {}
        return sp.kernel_pca(
            sp.approximate(K, rank, key=_KEY), k, center=False, **options
        )

    def papers() -> jax.Array:
        return sp.prototype(K, sp.uniform_adaptive2(K, rank, key=_KEY)).eigenpairs(k)[1]

    jax.clear_caches()
    first, rows = timed(lambda: ours(32))[1], []
    for most in (0, 1, 2, 3, 32):
        pca, seconds = warm(functools.partial(ours, most))
        passes = int(pca.refinement.passes) if pca.refinement else 0
        if not rows or passes > rows[-1][1]:
            rows.append(row("`refine`", pca.embedding, passes, seconds))
    rows[-1][3] = first
    for tolerance in (1e-2, 1e-4):
        (vectors, passes), seconds = warm(
            functools.partial(_by_arpack, K, k, tolerance)
        )
        rows.append(row("`eigsh`", vectors, passes, seconds))
    vectors, seconds = warm(papers)
    return [
        *rows,
        row("the paper's best", vectors, "", seconds),
        row("dense", exact, "", stored),
    ]


def spectra(run: Run) -> None:
    table, curves = [], {}
    for name, scale, k, rank in run.present(_SPECTRA):
        x, title = (
            points(run.folder, name, 2000 if run.quick else None),
            f"{name}, {scale:g}",
        )
        rows = _spectra_of(x, scale, k, rank)
        table += [[title, *row] for row in rows]
        print(*table[-len(rows) :], sep="\n", flush=True)
        for method, _, seconds, _, missed in rows:
            line = curves.setdefault(title, {}).setdefault(method.replace("`", ""), [])
            line.append((seconds, max(missed, 1e-9)))
    header = ["data, γ", "method", "passes", "warm, s", "first call, s", "misalignment"]
    run.table("refined-spectra", header, table)
    run.figure("refined-spectra", panels(curves, "seconds", "misalignment", "log log"))


if __name__ == "__main__":
    main(__doc__, means=means, spectra=spectra)
