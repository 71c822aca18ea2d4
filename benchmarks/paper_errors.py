"""The paper's errors against columns, memory and time."""

import collections
import functools
import itertools
import math
from collections.abc import Callable

import jax

import jaxspsd as sp

from .data import PAPER_SETTINGS, points
from .measure import warm
from .report import Run, against, panels

KEY = jax.random.key(0)
# The data sets of the figures.
DRAWN = ("pendigits", "cpusmall")


def fit(sampler: Callable, model: Callable) -> Callable[..., sp.Approximation]:
    return lambda K, c: sp.approximate(K, c, key=KEY, sampler=sampler, model=model)


def algorithm_5(K: sp.KernelMatrix, c: int) -> sp.Approximation:
    shift_key, column_key = jax.random.split(KEY)
    shift = sp.estimate_shift(K, min(math.ceil(K.shape[0] / 100), c), key=shift_key)
    columns = sp.uniform_adaptive2(K.shifted(-shift), c, key=column_key)
    return sp.spectral_shift(K, columns, initial_shift=shift)


def meka(
    K: sp.KernelMatrix, c: int, model: Callable, links: float = 0.25
) -> sp.Approximation:
    """At the rank that stores as much as nc + c² numbers."""
    # With k columns in a cluster: nk for the bases, and k² for each block, map and link.
    n, squares = K.shape[0], 20 + math.ceil(45 * links)
    k = (math.sqrt(n * n + 4 * squares * (n * c + c * c)) - n) / (2 * squares)
    options = {"sampler": sp.uniform_adaptive2, "model": model}
    return sp.meka(K, int(10 * k), key=KEY, links=links, **options)


METHODS = {
    "Nyström, uniform": fit(sp.uniform, sp.nystrom),
    "Nyström, UA²": fit(sp.uniform_adaptive2, sp.nystrom),
    "prototype, uniform": fit(sp.uniform, sp.prototype),
    "prototype, UA²": fit(sp.uniform_adaptive2, sp.prototype),
    "prototype, near-optimal": fit(sp.near_optimal_adaptive, sp.prototype),
    "SS": algorithm_5,
    "SS+MEKA": functools.partial(meka, model=sp.spectral_shift),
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
    rows = []
    for name, scale in run.present(
        PAPER_SETTINGS[2:3] if run.quick else PAPER_SETTINGS
    ):
        K = sp.KernelMatrix(
            sp.RBF(scale), points(run.folder, name, 2000 if run.quick else None)
        )
        cells, methods = [], dict(METHODS)
        # Its clusters overlap too much to drop a link.
        if (name, scale) == ("letters", 0.29):
            methods["SS+MEKA"] = functools.partial(methods["SS+MEKA"], links=1.0)
        published = PUBLISHED[PAPER_SETTINGS.index((name, scale))]
        for method, theirs in itertools.zip_longest(methods.values(), published):
            error = sp.relative_error(K, method(K, K.shape[0] // 10))
            cells.append(f"{error:.3f}" + (f" ({theirs})" if theirs else ""))
        rows.append([f"{name}, {scale:g}", *cells])
    run.table("paper-errors", ["data, γ", *METHODS], rows)


def curves(run: Run) -> None:
    """At the smaller length scale, where the paper claims most for the shift."""
    methods, found = METHODS | {"MEKA": functools.partial(meka, model=sp.nystrom)}, {}
    del methods["SS, no initial shift"]
    settings = [setting for setting in PAPER_SETTINGS[::2] if setting[0] in DRAWN]
    for name, scale in run.present(settings[:1] if run.quick else settings):
        K = sp.KernelMatrix(
            sp.RBF(scale), points(run.folder, name, 2000 if run.quick else None)
        )
        lines = found[f"{name}, {scale:g}"] = collections.defaultdict(list)
        for share, (label, method) in itertools.product(
            (0.01, 0.03, 0.1), methods.items()
        ):
            c = int(share * K.shape[0])
            A, seconds = warm(functools.partial(method, K, c))
            lines[label].append(
                (c, A.nbytes / 1e6, seconds, float(sp.relative_error(K, A)))
            )
        jax.clear_caches()
    rows = [
        [title, *(lines[label][-1][-1] for label in ("MEKA", "SS+MEKA"))]
        for title, lines in found.items()
    ]
    run.table("paper-meka", ["data, γ", "MEKA", "SS+MEKA"], rows)
    for column, (name, axis, scale) in enumerate(
        [
            ("columns", "c", "linear"),
            ("memory", "MB stored", "linear"),
            ("time", "seconds", "log"),
        ]
    ):
        drawn = against(found, column)
        run.figure(
            f"paper-error-{name}",
            panels(drawn, axis, "relative error", f"{scale} linear"),
        )
