"""The paper's errors against columns, memory and time."""

import collections
import functools
import math
from collections.abc import Callable

import jax

import jaxspsd as sp

from .data import PAPER_SETTINGS, points
from .measure import compiled, timed
from .report import Run, panels

KEY = jax.random.key(0)
# The data sets of the figures. The others run at c = 0.1n only.
DRAWN = ("pendigits", "cpusmall")


def fit(sampler: Callable, model: Callable) -> Callable[..., sp.Approximation]:
    return lambda K, c: sp.approximate(K, c, key=KEY, sampler=sampler, model=model)


def algorithm_5(K: sp.KernelMatrix, c: int) -> sp.Approximation:
    shift_key, column_key = jax.random.split(KEY)
    shift = sp.estimate_shift(K, min(math.ceil(K.shape[0] / 100), c), key=shift_key)
    columns = sp.uniform_adaptive2(K.shifted(-shift), c, key=column_key)
    return sp.spectral_shift(K, columns, initial_shift=shift)


def shifted_meka(K: sp.KernelMatrix, c: int, links: float = 0.25) -> sp.Approximation:
    """At the rank that stores as much as nc + c² numbers."""
    # With k columns in a cluster: nk for the bases, and k² for each block, map and link.
    n, squares = K.shape[0], 20 + math.ceil(45 * links)
    k = (math.sqrt(n * n + 4 * squares * (n * c + c * c)) - n) / (2 * squares)
    options = {"sampler": sp.uniform_adaptive2, "model": sp.spectral_shift}
    return sp.meka(K, int(10 * k), key=KEY, links=links, **options)


METHODS = {
    "Nyström, uniform": fit(sp.uniform, sp.nystrom),
    "Nyström, UA²": fit(sp.uniform_adaptive2, sp.nystrom),
    "prototype, uniform": fit(sp.uniform, sp.prototype),
    "prototype, UA²": fit(sp.uniform_adaptive2, sp.prototype),
    "prototype, near-optimal": fit(sp.near_optimal_adaptive, sp.prototype),
    "SS": algorithm_5,
    "SS+MEKA": shifted_meka,
    "SS, no initial shift": fit(sp.uniform_adaptive2, sp.spectral_shift),
    "the default": fit(sp.screened_cholesky, sp.diagonal_nystrom),
}
# Read off the paper's figures at c = 0.1n, for the first seven methods.
PUBLISHED = [
    (0.81, 0.76, 0.79, 0.755, 0.74, 0.35, 0.24),
    (0.42, 0.38, 0.375, 0.345, 0.345, 0.31, 0.17),
    (0.80, 0.78, 0.78, 0.765, 0.75, 0.38, 0.20),
    (0.395, 0.38, 0.36, 0.35, 0.345, 0.30, 0.12),
    (0.62, 0.60, 0.615, 0.595, 0.585, 0.19, 0.14),
    (0.38, 0.355, 0.36, 0.34, 0.34, 0.21, 0.12),
    (0.81, 0.82, 0.79, 0.80, 0.79, 0.52, 0.22),
    (0.42, 0.45, 0.38, 0.395, 0.40, 0.36, 0.09),
]


def errors(run: Run) -> None:
    settings = run.present(PAPER_SETTINGS[2:3] if run.quick else PAPER_SETTINGS)
    found = {setting: collections.defaultdict(list) for setting in settings}
    for name in dict(settings):
        x = points(run.folder, name, 2000 if run.quick else None)
        matrices = {
            s: sp.KernelMatrix(sp.RBF(s[1]), x) for s in settings if s[0] == name
        }
        for share in (0.01, 0.03, 0.1) if name in DRAWN else (0.1,):
            c = int(share * len(x))
            for label, method in METHODS.items():
                program = None
                for setting, K in matrices.items():
                    # There, the clusters overlap too much to drop any link.
                    if method is shifted_meka and setting == ("letters", 0.29):
                        program = compiled(functools.partial(method, c=c, links=1.0), K)
                    elif program is None:
                        program = compiled(functools.partial(method, c=c), K)
                    A, seconds = timed(functools.partial(program, K))
                    error = float(sp.relative_error(K, A))
                    found[setting][label].append((c, A.nbytes / 1e6, seconds, error))
            jax.clear_caches()

    rows, titles = [], {setting: "{}, {:g}".format(*setting) for setting in settings}
    for setting in settings:
        published = PUBLISHED[PAPER_SETTINGS.index(setting)]
        cells = [f"{points[-1][-1]:.3f}" for points in found[setting].values()]
        beside = [
            f"{cell} ({theirs})" for cell, theirs in zip(cells, published, strict=False)
        ]
        rows.append([titles[setting], *beside, *cells[len(beside) :]])
    run.table("paper-errors", ["data, γ", *METHODS], rows)
    for column, (name, axis, scale) in enumerate(
        [
            ("columns", "c", "linear"),
            ("memory", "MB stored", "linear"),
            ("time", "seconds", "log"),
        ]
    ):
        curves = {
            titles[setting]: {
                label: [(p[column], p[-1]) for p in line]
                for label, line in lines.items()
            }
            for setting, lines in found.items()
            if setting[0] in DRAWN
        }
        run.figure(
            f"paper-error-{name}",
            panels(curves, axis, "relative error", f"{scale} linear"),
        )
