"""The paper's two large experiments: MNIST, and covtype with 30 clusters."""

import functools

import jax
import numpy as np

import jaxspsd as sp

from .data import points
from .measure import compiled, in_new_process, timed
from .report import Run

KEY = jax.random.key(0)


def main_job(run: Run, name: str, scale: float, c: int) -> list[object]:
    K = sp.KernelMatrix(
        sp.RBF(scale), points(run.folder, name, 3000 if run.quick else None)
    )
    options = {"sampler": sp.uniform_adaptive2, "model": sp.spectral_shift}
    program = compiled(functools.partial(sp.approximate, rank=c, key=KEY, **options), K)
    A, seconds = timed(lambda: program(K))
    # The method reads K three times. A product with one vector is nearly all entries.
    product = compiled(lambda K: K @ np.ones(K.shape[0], np.float32), K)
    entries = 3 * timed(lambda: product(K))[1]
    error = float(sp.relative_error(K, A))
    return [f"{name}, {scale:g}", c, error, seconds, entries, seconds - entries]


def mnist(run: Run) -> None:
    rows = []
    for job in run.present([("letters", 0.29, 1500), ("mnist", 2.3, 500)]):
        row, peak = in_new_process(main_job, run, *job)
        rows.append([*row, peak])
    header = [
        "data, γ",
        "c",
        "error",
        "seconds",
        "on kernel entries",
        "on the rest",
        "peak GB",
    ]
    run.table("paper-mnist", header, rows)


def covtype(run: Run) -> None:
    x, rows = points(run.folder, "covtype", 10_000 if run.quick else None), []
    rank = 300 if run.quick else 3000
    meka = functools.partial(sp.meka, rank=rank, key=KEY, clusters=30, initial_shift=0)
    same_size = functools.partial(sp.approximate, rank=rank // 25, key=KEY)
    matrices = [sp.KernelMatrix(sp.RBF(scale), x) for scale in (0.1, 0.2, 0.5)]
    for label, method in {
        "Nyström, uniform": functools.partial(
            same_size, sampler=sp.uniform, model=sp.nystrom
        ),
        "the default": same_size,
        "MEKA": meka,
        "SS+MEKA": functools.partial(meka, model=sp.spectral_shift),
    }.items():
        program, cells = compiled(method, matrices[0]), []
        for K in matrices:
            A = program(K)
            cells.append("{:.3f} ± {:.3f}".format(*sp.estimate_error(K, A, key=KEY)))
        rows.append([label, method.keywords["rank"], A.nbytes / 1e6, *cells])
    run.table(
        "paper-covtype",
        ["method", "rank", "MB", "γ 0.1", "γ 0.2", "γ 0.5"],
        rows,
    )
