"""The linear-time methods' errors beside the methods that they stand in for."""

import functools

import jax
import numpy as np

import jaxspsd as sp

from .data import PAPER_SETTINGS, points
from .report import Run, main

SMOOTH = [
    ("letters", 1.0, 500),
    ("pendigits", 0.3, 200),
    ("mushrooms", 3.0, 300),
    ("cpusmall", 0.5, 200),
    ("power_plant", 0.1, 500),
    ("wine_white", 0.3, 300),
]


def matrix(
    run: Run, name: str, scale: float, rows: int | None = None
) -> sp.KernelMatrix:
    return sp.KernelMatrix(
        sp.RBF(scale), points(run.folder, name, 1000 if run.quick else rows)
    )


def samplers(run: Run) -> None:
    """The error of `diagonal_nystrom` on each sampler's columns: the mean of two draws."""
    rows = []
    names = ["uniform", "rpcholesky", "uniform_adaptive2", "screened_cholesky"]
    settings = [(*setting, None) for setting in PAPER_SETTINGS] + SMOOTH
    for name, scale, rank in run.present(settings):
        K = matrix(run, name, scale)
        rank = K.shape[0] // 10 if run.quick or rank is None else rank
        errors = []
        for sampler in names:
            fit = functools.partial(
                sp.approximate, K, rank, sampler=getattr(sp, sampler)
            )
            draws = [sp.relative_error(K, fit(key=jax.random.key(i))) for i in range(2)]
            errors.append(float(np.mean(draws)))
        rows.append(
            [
                f"{name}, {scale:g}",
                rank,
                *errors,
                f"{1 - errors[3] / min(errors[1:3]):.0%}",
            ]
        )
    run.table("samplers", ["data, γ", "rank", *(f"`{n}`" for n in names), "gain"], rows)


def linear_time(run: Run) -> None:
    """How far each linear-time method's error is above its quadratic one's, at c = 0.1n."""
    rows, key = [], jax.random.key(0)
    for name, scale in run.present(PAPER_SETTINGS):
        K = matrix(run, name, scale)
        c = K.shape[0] // 10
        columns = sp.uniform_adaptive2(K, c, key=key)
        fitted = [
            sp.prototype(K, columns),
            sp.prototype(K, sp.incomplete_uniform_adaptive2(K, c, key=key)),
            sp.faster(K, columns, key=key, rows="leverage"),
            sp.faster(K, columns, key=key, rows="uniform"),
            sp.spectral_shift(K, columns),
            sp.faster_spectral_shift(K, columns, key=key, rows="leverage"),
            sp.faster_spectral_shift(K, columns, key=key, rows="uniform"),
        ]
        errors = np.array([sp.relative_error(K, A) for A in fitted])
        excess = [*(errors[1:4] / errors[0] - 1), *(errors[5:] / errors[4] - 1)]
        rows.append([f"{name}, {scale:g}", *(f"{e:+.1%}" for e in excess)])
    header = [
        "data, γ",
        "incomplete UA²",
        "`faster`, leverage",
        "`faster`, uniform",
        "faster SS, leverage",
        "faster SS, uniform",
    ]
    run.table("linear-time", header, rows)


def delta(run: Run) -> None:
    """`faster_spectral_shift`'s two choices of δ, on 500 uniform columns of 5000 rows."""
    rows, key = [], jax.random.key(0)
    for name, scale in run.present(PAPER_SETTINGS[:4]):
        K = matrix(run, name, scale, 5000)
        columns = sp.uniform(K, K.shape[0] // 10, key=key)
        fitted = [sp.spectral_shift(K, columns)] + [
            sp.faster_spectral_shift(K, columns, key=key, delta=source)
            for source in ("trace", "sample")
        ]
        cells = (f"{sp.relative_error(K, A):.3f} ({A.shift:.3f})" for A in fitted)
        rows.append([f"{name}, {scale:g}", *cells])
    run.table("delta", ["data, γ", "`spectral_shift`", '`"trace"`', '`"sample"`'], rows)


def float32(run: Run) -> None:
    """Smooth kernels, on which the error is all round-off."""
    rows, key = [], jax.random.key(0)
    for name, rank in run.present([("power_plant", 300), ("wine_white", 1000)]):
        K = matrix(run, name, 1.0, 5000)
        columns = sp.uniform(K, rank, key=key)
        fitted = [
            model(K, columns) for model in (sp.nystrom, sp.prototype, sp.spectral_shift)
        ]
        fitted.append(sp.approximate(K, rank, key=key))
        dense = K.to_dense()
        inverse = jax.numpy.linalg.pinv(dense[:, columns])
        by_pinv = dense[:, columns] @ (inverse @ dense @ inverse.T) @ dense[columns]
        stalled = float(np.linalg.norm(dense - by_pinv) / np.linalg.norm(dense))
        errors = [stalled, *(float(sp.relative_error(K, A)) for A in fitted)]
        rows.append([name, rank, *(f"{e:.0e}" for e in errors)])
    header = [
        "data",
        "rank",
        "prototype by `pinv`",
        "`nystrom`",
        "`prototype`",
        "`spectral_shift`",
        "the default",
    ]
    run.table("float32", header, rows)


if __name__ == "__main__":
    main(__doc__, samplers=samplers, linear=linear_time, delta=delta, float32=float32)
