"""The paper's two large experiments: MNIST, and covtype with 30 clusters."""

import collections
import functools

import jax
import numpy as np

import jaxspsd as sp

from .data import points
from .measure import warm
from .report import Run, panels

KEY = jax.random.key(0)


def mnist(run: Run) -> None:
    """Error against columns, and the time of the sampler and of each core apart."""
    K = sp.KernelMatrix(
        sp.RBF(2.3), points(run.folder, "mnist", 3000 if run.quick else None)
    )
    lines, rows = collections.defaultdict(list), []
    models = {"Nyström": sp.nystrom, "prototype": sp.prototype, "SS": sp.spectral_shift}
    for c in (50, 150, 500):
        columns, sampling = warm(functools.partial(sp.uniform_adaptive2, K, c, key=KEY))
        jobs = {
            f"{name}, UA²": functools.partial(m, K, columns)
            for name, m in models.items()
        }
        jobs["the default"] = functools.partial(sp.approximate, K, c, key=KEY)
        rows.append([c, sampling])
        for label, job in jobs.items():
            A, seconds = warm(job)
            lines[label].append((c, float(sp.estimate_error(K, A, key=KEY)[0])))
            rows[-1].append(seconds)
    # A product with one vector is nearly all entries.
    entries = warm(lambda: K @ np.ones(K.shape[0], np.float32))[1]
    header = ["c", "UA²", *(f"{name}'s core" for name in models), "the default, whole"]
    run.table(
        "paper-mnist", [*header, "a pass over K"], [[*row, entries] for row in rows]
    )
    run.figure(
        "paper-mnist",
        panels({"mnist, 2.3": lines}, "c", "relative error", "log linear"),
    )


def covtype(run: Run) -> None:
    """Error against memory. The unclustered methods have a 25th of MEKA's rank."""
    K = sp.KernelMatrix(
        sp.RBF(0.2), points(run.folder, "covtype", 10_000 if run.quick else None)
    )
    meka = functools.partial(sp.meka, K, key=KEY, clusters=30, initial_shift=0)
    lines = collections.defaultdict(list)
    uniform = {"sampler": sp.uniform, "model": sp.nystrom}
    for rank in (150, 300) if run.quick else (300, 900, 3000):
        for label, job in {
            "Nyström, uniform": functools.partial(
                sp.approximate, K, rank // 25, key=KEY, **uniform
            ),
            "the default": functools.partial(sp.approximate, K, rank // 25, key=KEY),
            "MEKA": functools.partial(meka, rank),
            "SS+MEKA": functools.partial(meka, rank, model=sp.spectral_shift),
        }.items():
            A = job()
            lines[label].append(
                (A.nbytes / 1e6, *map(float, sp.estimate_error(K, A, key=KEY)))
            )
    rows = [
        [label, line[-1][0], "{:.3f} ± {:.3f}".format(*line[-1][1:])]
        for label, line in lines.items()
    ]
    run.table("paper-covtype", ["method", "MB", "error"], rows)
    drawn = {label: [point[:2] for point in line] for label, line in lines.items()}
    run.figure(
        "paper-covtype",
        panels({"covtype, 0.2": drawn}, "MB stored", "relative error", "log linear"),
    )
