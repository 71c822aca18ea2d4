"""Speed beside the peers, in float32."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from matfree.low_rank import cholesky_partial_pivot
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

import jaxspsd as sp

from .data import points
from .measure import interleaved, product_rate, timed
from .paper_numpy import adaptive2_spectral_shift
from .report import Curves, Run, main, panels

KEY = jax.random.key(0)
# Data set, rows, length scale, and the default's rank.
ERROR_JOBS = [
    ("covtype", 100_000, 0.5, 1000),
    ("covtype", 100_000, 0.2, 1000),
    ("letters", None, 0.29, 500),
    ("mnist", None, 5.0, 500),
]


def fit(x: np.ndarray, scale: float, rank: int, **options: object) -> sp.Approximation:
    return sp.approximate(sp.KernelMatrix(sp.RBF(scale), x), rank, key=KEY, **options)


def scikit_learn(x: np.ndarray, scale: float, rank: int) -> np.ndarray:
    return Nystroem(
        gamma=0.5 / scale**2, n_components=rank, random_state=0
    ).fit_transform(x)


@functools.partial(jax.jit, static_argnums=2)
def matfree(x: jax.Array, scale: float, rank: int) -> jax.Array:
    def entry(i: jax.Array, j: jax.Array) -> jax.Array:
        return jnp.exp(-0.5 * jnp.sum((x[i] - x[j]) ** 2) / scale**2)

    return cholesky_partial_pivot(entry, nrows=len(x), rank=rank)()[0]


def factor_flops(x: np.ndarray, rank: int) -> float:
    """The least that a Cholesky factor takes: its columns, and a triangular product."""
    return len(x) * rank * (2 * x.shape[1] + rank)


def paper_flops(x: np.ndarray, c: int) -> float:
    """Three passes over half of K, two with 32 probes, and the basis and its core."""
    n, d = x.shape
    return n * n * (3 * d + 2 * 2 * 32 + c) + 6 * n * c * c


def jobs(run: Run) -> None:
    cut = 10 if run.quick else 1
    letters = points(run.folder, "letters", 15_000 // cut)
    covtype = points(run.folder, "covtype", 100_000 // cut)
    c, r, small = 1500 // cut, 1000 // cut, letters[:1000]
    paper = {"sampler": sp.uniform_adaptive2, "model": sp.spectral_shift}
    uniform = {"sampler": sp.uniform, "model": sp.nystrom}
    pivoted = {"sampler": sp.rpcholesky, "model": sp.nystrom}
    greedy = {"sampler": sp.pivoted_cholesky, "model": sp.nystrom}
    numpy = ("the paper in NumPy", adaptive2_spectral_shift)
    sklearn = ("scikit-learn", scikit_learn)
    rows, rate = [], product_rate()
    for name, job, options, (peer_name, peer), flops in [
        ("UA² + SS, letters", (letters, 0.29, c), paper, numpy, paper_flops),
        ("uniform Nyström, covtype", (covtype, 0.5, r), uniform, sklearn, factor_flops),
        ("`rpcholesky`, covtype", (covtype, 0.5, r), pivoted, sklearn, factor_flops),
        (
            "`rpcholesky`, covtype",
            (covtype, 0.5, 256),
            pivoted,
            ("matfree", matfree),
            factor_flops,
        ),
        (
            "`pivoted_cholesky`, covtype",
            (covtype, 0.5, 256),
            greedy,
            ("matfree", matfree),
            factor_flops,
        ),
        ("the default, covtype", (covtype, 0.5, r), {}, sklearn, factor_flops),
        ("the default, 1000 letters", (small, 0.29, 100), {}, sklearn, factor_flops),
        (
            "uniform Nyström, 1000 letters",
            (small, 0.29, 100),
            uniform,
            sklearn,
            factor_flops,
        ),
    ]:
        repeats = 30 if job[0] is small else 4 if peer is scikit_learn else 3
        pair = functools.partial(fit, *job, **options), functools.partial(peer, *job)
        ours, theirs = interleaved(*pair, repeats=repeats)
        share = flops(job[0], job[2]) / ours.best / rate
        rows.append(
            [
                name,
                job[2],
                ours.best,
                peer_name,
                theirs.best,
                f"{theirs.best / ours.best:.1f}×",
                f"{share:.0%}",
                ours.first,
            ]
        )
    header = [
        "job",
        "rank",
        "ours, s",
        "peer",
        "peer, s",
        "ratio",
        f"share of {rate / 1e9:.0f} GF/s",
        "first call, s",
    ]
    run.table("speed", header, rows)


def outliers(run: Run) -> None:
    """`K @ V` on normal points, with and without a few far rows."""
    rows, n = [], 2000 if run.quick else 15_000
    for dimension, scale in [(9, 2.0), (64, 6.0)]:
        random = np.random.default_rng(0)
        x, V = (random.standard_normal((n, k), np.float32) for k in (dimension, 32))
        far = np.where(random.permutation(n)[:, None] < n // 500, 100 * x, x)
        matrices = (sp.KernelMatrix(sp.RBF(scale), points) for points in (x, far))
        clean, spoiled = interleaved(
            *(lambda K=K, V=V: K @ V for K in matrices), repeats=7
        )
        rows.append(
            [dimension, clean.best, spoiled.best, f"{spoiled.best / clean.best:.2f}×"]
        )
    run.table("outliers", ["dimensions", "clean, s", "with outliers, s", "ratio"], rows)


def growth(run: Run) -> None:
    x = points(run.folder, "covtype", 20_000 if run.quick else 400_000)
    rank = 100 if run.quick else 500
    rows, sizes = [], (len(x) // 10, len(x))
    for name, options in {
        "the default": {},
        "`rpcholesky` + `nystrom`": {"sampler": sp.rpcholesky, "model": sp.nystrom},
        "`incomplete_uniform_adaptive2` + `faster`": {
            "sampler": sp.incomplete_uniform_adaptive2,
            "model": sp.faster,
        },
    }.items():
        few, many = interleaved(
            *(functools.partial(fit, x[:n], 0.5, rank, **options) for n in sizes),
            repeats=2,
        )
        rows.append([name, few.best, many.best, f"{many.best / few.best:.1f}×"])
    run.table("growth", ["method", *(f"{n:,} rows, s" for n in sizes), "growth"], rows)


def error_curves(x: np.ndarray, scale: float, rank: int) -> Curves:
    """(seconds, error) at four ranks each. Both errors are over the same 1000 columns."""
    columns = np.random.default_rng(1).permutation(len(x))[:1000]
    exact = rbf_kernel(x, x[columns], gamma=0.5 / scale**2)
    picker = np.zeros_like(exact)
    picker[columns, np.arange(len(columns))] = 1

    def error(approximate: np.ndarray) -> float:
        return math.sqrt(
            np.sum((exact - approximate) ** 2, dtype=float)
            / np.sum(exact**2, dtype=float)
        )

    ours, theirs = [], []
    for r in (rank // 8, rank // 4, rank // 2, rank):
        own_job = functools.partial(fit, x, scale, r)
        peer_job = functools.partial(scikit_learn, x, scale, 4 * r)
        A = jax.block_until_ready(own_job())
        features, seconds = timed(peer_job)
        errors = error(np.asarray(A @ picker)), error(features @ features[columns].T)
        del A, features
        own, peer = interleaved(
            own_job, peer_job if seconds < 6 else lambda: None, repeats=2
        )
        ours.append((own.best, errors[0]))
        theirs.append((min(seconds, peer.best) if seconds < 6 else seconds, errors[1]))
    return {"jaxspsd.approximate": ours, "scikit-learn's Nystroem": theirs}


def time_to_error(run: Run) -> None:
    curves, rows, ratios = {}, [], []
    for name, n, scale, rank in run.present(ERROR_JOBS):
        n, rank = (5000, rank // 5) if run.quick else (n, rank)
        title = f"{name}, γ {scale:g}"
        curves[title] = error_curves(points(run.folder, name, n), scale, rank)
        (*_, (seconds, error)), theirs = curves[title].values()
        times, errors = np.log(theirs[::-1]).T
        needed = float(np.exp(np.interp(np.log(error), errors, times)))
        over = "over " if error < theirs[-1][1] else ""
        ratios.append(needed / seconds)
        rows.append(
            [
                title,
                rank,
                error,
                seconds,
                f"{over}{needed:.3g}",
                f"{over}{ratios[-1]:.1f}×",
            ]
        )
    rows.append(
        ["geometric mean", "", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.1f}×"]
    )
    run.table(
        "time-to-error",
        ["data", "rank", "error", "ours, s", "scikit-learn to that error, s", "ratio"],
        rows,
    )
    run.figure(
        "error-against-time", panels(curves, "seconds", "relative error", "log log")
    )


if __name__ == "__main__":
    main(__doc__, jobs=jobs, outliers=outliers, growth=growth, error=time_to_error)
