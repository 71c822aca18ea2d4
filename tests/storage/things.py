"""One small thing of every stored kind, and what each can be asked.

`python tests/storage/things.py FOLDER` writes those that the folder lacks, with their
results. Run it for a new kind, or for a new format version into a new folder. A file that
is there never changes.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxspsd as sp


def own_kernel(a, b, width=1.0):
    return 1 / (1 + jnp.sum((a - b) ** 2) / width)


def table(n=40, seed=0):
    """Made by formula, as NumPy's random streams may change."""
    x = 2 * np.sin(np.outer(np.arange(n) + seed + 1.0, [1.3, 2.9]) ** 1.1)
    return x.astype(np.float32), np.sin(2 * x[:, 0]).astype(np.float32)


X, Y = table()
NEW, COLUMNS = table(5, 100)[0], np.arange(0, 36, 6, dtype=np.int32)
ARRAY = np.exp(-np.sum((X[:, None] - X) ** 2, axis=2) / 2)


def key():
    return jax.random.key(0)


def matrix(kernel=None, x=X):
    return sp.KernelMatrix(kernel or sp.Matern(1.5), x)


def low_rank():
    return sp.diagonal_nystrom(matrix(), COLUMNS)


def sparse(K=None, neighbours=8):
    K = matrix(x=table(150)[0]) if K is None else K
    return sp.vecchia(K, 0.1, key=key(), rank=3, neighbours=neighbours)


def exact():
    return sp.fit_gp(sp.Matern(1.5), X, Y, key=key(), rank=3, noise=0.1, steps=0)


def refined():
    x, y = table(150)
    return sp.gp_regression(sparse(), y, refine=matrix(x=x))


def every_kernel():
    rough = sp.Laplacian(2.0) * sp.RationalQuadratic(0.5, [1.0, 2.0]) + 0.5
    smooth = sp.Periodic(0.7).on(0) * sp.RBF().on(slice(1)) + sp.Matern(2.5)
    return rough + smooth + sp.Polynomial(2, 0.1) + sp.Linear().on([False, True])


def mapped_kernel():
    globe = sp.Matern(1.5, 2.0).on_sphere(1, 0, radius=60.0) + sp.Group(0.5).on(0)
    return globe + sp.RBF().along([[1.0, 0.3, 0.0], [-0.5, 0.2, 1.0]])


def steered(**options):
    frame = pd.DataFrame(X + np.array([2000, 0]), columns=["year", "height"])
    kernel = sp.Matern(1.5).along([[1.0, 0.3, 0.0], [-0.5, 0.2, 1.0]])
    y, bars = pd.DataFrame({"a": Y, "b": 1e3 * X[:, 1] ** 2}), 0.1 + 0.1 * Y**2
    options |= {"noise": bars, "scale_outputs": True, "steps": 0}
    return sp.fit_gp(kernel, frame, y, key=key(), **options)


def named():
    frame = pd.DataFrame(X + np.array([1e9, 0]), columns=["time", "height"])
    kernel = sp.RBF().on("height") * sp.Matern(0.5).on("time")
    return sp.gp_regression(sp.nystrom(matrix(kernel, frame), COLUMNS), Y, 0.1)


def clustered():
    options = {"clusters": 2, "sampler": sp.uniform, "model": sp.spectral_shift}
    return sp.meka(matrix(), 8, key=key(), initial_shift=0.0, **options)


def wide_integers():
    K = matrix(sp.RBF(300.0), (100 * X).astype(np.int32) + 10**9)
    return sp.nystrom(K, COLUMNS)


def own_likelihood(y, f):
    return -jnp.abs(y - f) - jnp.log(2)


def latent(y, likelihood):
    return sp.latent_gp(matrix(), y, likelihood, key=key())


COUNTS = np.round(np.abs(2 * Y)).clip(0, 2)
THINGS = {
    "gp_bernoulli": lambda: latent(Y > 0, sp.Bernoulli()),
    "gp_poisson": lambda: latent(COUNTS, sp.Poisson()),
    "gp_negative_binomial": lambda: latent(COUNTS, sp.NegativeBinomial(0.3)),
    "gp_student_t": lambda: latent(Y, sp.StudentT(3.0, 0.4)),
    "gp_categorical": lambda: latent(COUNTS, sp.Categorical(3)),
    "gp_own_likelihood": lambda: latent(Y, own_likelihood),
    "kernel": every_kernel,
    "kernel_mapped": mapped_kernel,
    "nystrom_landmarks": lambda: sp.nystrom(matrix(), sp.Landmarks(NEW)),
    "diagonal_nystrom": low_rank,
    "spectral_shift": lambda: sp.spectral_shift(matrix(), COLUMNS),
    "block_nystrom": lambda: sp.block_nystrom(matrix(), COLUMNS, block=10),
    "projection": lambda: sp.nystrom(matrix(), sp.Projection(ARRAY[:, COLUMNS])),
    "meka": clustered,
    "array": lambda: sp.block_nystrom(ARRAY, COLUMNS, block=10),
    "wide_integers": wide_integers,
    "vecchia": sparse,
    "vecchia_array": lambda: sparse(ARRAY),
    "gp": lambda: sp.gp_regression(low_rank(), Y, 0.1, prior_mean="constant"),
    "gp_named": named,
    "gp_own_kernel": lambda: sp.gp_regression(
        sp.nystrom(matrix(own_kernel), COLUMNS), Y, 0.1
    ),
    "gp_meka": lambda: sp.gp_regression(clustered(), X, 1 + Y**2),
    "gp_blocks": lambda: sp.gp_regression(THINGS["block_nystrom"](), Y, 0.1),
    "gp_vecchia": lambda: sp.gp_regression(sparse(), table(150)[1]),
    "gp_vecchia_updated": lambda: THINGS["gp_vecchia"]().update(NEW + 1, Y[:5]),
    "gp_learnt": lambda: sp.fit_gp(
        sp.Matern(1.5), X, Y, key=key(), rank=3, noise=0.1, steps=3
    ),
    "gp_dense_updated": lambda: exact().update(table(30, 200)[0], Y[:30]),
    "gp_refined": lambda: refined().update(NEW + 1, Y[:5]),
    "gp_along": steered,
    "gp_along_trend": lambda: steered(trend=["year"]),
    "gp_trend": lambda: sp.gp_regression(
        sparse(), table(150)[1], trend="linear", refine=matrix(x=table(150)[0])
    ),
    "vecchia_pooled": lambda: sparse(matrix(x=np.repeat(X[:10], 15, axis=0))),
    "gp_vecchia_cholesky": lambda: THINGS["gp_vecchia"](),
    "block_nystrom_cholesky": lambda: sp.approximate(
        matrix(), 6, key=key(), model=sp.block_nystrom
    ),
    "pca_refined": lambda: sp.kernel_pca(low_rank(), 2, refine=matrix(), key=key()),
    "ridge": lambda: sp.kernel_ridge(matrix(), Y, 0.1, preconditioner=None),
    "pca": lambda: sp.kernel_pca(low_rank(), 2),
    "clustering": lambda: sp.spectral_clustering(low_rank(), 2, key=key()),
    "solution": lambda: sp.pcg(matrix(), Y, 0.1, preconditioner=None),
}
FOLDERS = sorted(Path(__file__).parent.glob("version_*"))
# Each stored file, by its version and the name of its thing.
FILES = {
    f"{folder.name}-{name}": (name, path)
    for folder in FOLDERS
    for name in THINGS
    if (path := folder / f"{name}.npz").exists()
}
POINTS = {
    "array": ARRAY[:5],
    "wide_integers": (100 * NEW).astype(np.int32) + 10**9,
    **dict.fromkeys(["gp_along", "gp_along_trend"], NEW + np.array([2000, 0])),
    "gp_named": pd.DataFrame(
        {"height": NEW[:, 1], "time": NEW[:, 0].astype(float) + 1e9}
    ),
}


def load(name, path):
    if name == "gp_own_likelihood":
        return sp.load(path, likelihood=own_likelihood)
    return sp.load(path, kernel=own_kernel if name == "gp_own_kernel" else None)


def results(name, thing):
    new = POINTS.get(name, NEW)
    if isinstance(thing, sp.Approximation):
        found = [
            thing @ Y,
            thing.solve(Y, 0.1),
            thing.features(new),
            thing.shift,
            thing.rank,
        ]
        return found + ([] if thing.indices is None else [thing.indices])
    if isinstance(thing, sp.Vecchia):
        y = table(thing.shape[0])[1]
        return [thing.solve(y), thing.logdet(), sp.gp_regression(thing, y).prior_mean]
    if isinstance(thing, sp.GaussianProcess):
        found = [*thing.predict(new), thing.log_marginal_likelihood, thing.prior_mean]
        if name in ("gp", "gp_vecchia", "gp_dense_updated"):
            found += thing.update(NEW, Y[:5]).predict(new)
        if hasattr(thing, "likelihood"):
            found += [thing.log_density(new, np.arange(5) % 2), thing.converged]
        if name.endswith("trend"):
            found += [thing.coefficients, thing.standard_errors]
        if name == "gp_learnt":
            found += [
                thing.history,
                thing.converged,
                thing.noise,
                thing.kernel.lengthscale,
            ]
        return found
    if isinstance(thing, sp.KernelRidge):
        return [thing.predict(new), thing.coefficients, thing.steps, thing.converged]
    if isinstance(thing, sp.KernelPCA):
        return [thing.transform(new), thing.embedding, thing.eigenvalues]
    if isinstance(thing, sp.Clustering):
        return [thing.predict(new), thing.labels, thing.embedding]
    if isinstance(thing, sp.Solution):
        return [thing.value, thing.steps, thing.residual, thing.converged]
    return [matrix(thing).cross(new).to_dense()]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    record = folder / "expected.npz"
    expected = dict(np.load(record)) if record.exists() else {}
    for name, build in THINGS.items():
        if not (path := folder / f"{name}.npz").exists():
            sp.save(path, thing := build())
            expected |= {f"{name}.{i}": r for i, r in enumerate(results(name, thing))}
    np.savez(record, **expected)
