"""Millions of rows, and memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxspsd as sp

from .data import points
from .measure import compiled, in_new_process, timed
from .report import Run, main

KEY, NOISE = jax.random.key(0), 0.1


def build_and_solve(
    run: Run, name: str, n: int, scale: float, rank: int
) -> list[object]:
    if name == "covtype":
        x = points(run.folder, name, n)
    else:
        x = np.random.default_rng(0).standard_normal((n, 8), np.float32)
    K, y = sp.KernelMatrix(sp.RBF(scale), x), jnp.sin(3 * x[:, 0]) + x[:, 1]
    build = compiled(functools.partial(sp.approximate, rank=rank, key=KEY), K)
    A, building = timed(lambda: build(K))
    solve = compiled(lambda A, y: A.solve(y, NOISE), A, y)
    solution, solving = timed(lambda: solve(A, y))
    residual = jnp.linalg.norm(A @ solution + NOISE * solution - y) / jnp.linalg.norm(y)
    error = "{:.4f} ± {:.4f}".format(*sp.estimate_error(K, A, key=KEY))
    return [
        f"{name}, {scale:g}",
        f"{n:,}",
        rank,
        building,
        solving,
        error,
        f"{residual:.0e}",
    ]


def large(run: Run) -> None:
    rows = []
    for name, n, scale, rank in [
        ("covtype", 426_598, 0.5, 1000),
        ("normal in 8-D", 2_000_000, 2.0, 500),
    ]:
        n = n // 100 if run.quick else n
        row, peak = in_new_process(build_and_solve, run, name, n, scale, rank)
        rows.append([*row, peak, n * rank * 4 / 1e9])
    header = [
        "data, γ",
        "rows",
        "rank",
        "build, s",
        "solve, s",
        "error",
        "residual",
        "peak GB",
        "factor GB",
    ]
    run.table("large", header, rows)


def memory(run: Run) -> None:
    """The compiled programs' temporaries and results, in units of n·rank·itemsize."""
    n, rank = 1_000_000, 500

    def through(**options: object) -> Callable[[sp.KernelMatrix], sp.Approximation]:
        return functools.partial(sp.approximate, rank=rank, key=KEY, **options)

    def size(function: Callable[[float, jax.Array], object]) -> str:
        program = jax.jit(function).lower(
            1.0, jax.ShapeDtypeStruct((n, 16), np.float32)
        )
        sizes = program.compile().memory_analysis()
        total = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        return f"{total / (4 * n * rank):.1f}"

    def row(build: Callable[[sp.KernelMatrix], sp.Approximation]) -> list[str]:
        def fit(scale: float, x: jax.Array) -> sp.Approximation:
            return build(sp.KernelMatrix(sp.RBF(scale), x))

        def loss(scale: float, x: jax.Array) -> jax.Array:
            return sp.gp_regression(
                fit(scale, x), x[:, 0], NOISE
            ).log_marginal_likelihood

        return [size(fit), size(jax.grad(loss))]

    methods = {
        "the default": through(),
        "`uniform` + `nystrom`": through(sampler=sp.uniform, model=sp.nystrom),
        "`uniform_adaptive2` + `spectral_shift`": through(
            sampler=sp.uniform_adaptive2, model=sp.spectral_shift
        ),
        "`near_optimal` + `prototype`": through(
            sampler=sp.near_optimal, model=sp.prototype
        ),
        "`incomplete_uniform_adaptive2` + `faster`": through(
            sampler=sp.incomplete_uniform_adaptive2, model=sp.faster
        ),
        "`gaussian_projection` + `nystrom`": through(
            sampler=sp.gaussian_projection, model=sp.nystrom
        ),
        "`ensemble` of 4, by its total rank": functools.partial(
            sp.ensemble, rank=rank // 4, members=4, key=KEY
        ),
        "`meka`": functools.partial(sp.meka, rank=rank, key=KEY),
    }
    run.table(
        "memory",
        ["method", "building it", "a GP likelihood's gradient"],
        [[label, *row(build)] for label, build in methods.items()],
    )


if __name__ == "__main__":
    main(__doc__, large=large, memory=memory)
