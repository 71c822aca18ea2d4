"""The applications beside scikit-learn's exact ones. Each side has its own process."""

import functools

import jax
import numpy as np
from sklearn.cluster import SpectralClustering
from sklearn.decomposition import KernelPCA
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import adjusted_rand_score

import jaxspsd as sp

from .data import REGRESSIONS, points, split
from .measure import in_new_process, timed
from .report import Run, main

KEY, NOISE, COMPONENTS, CLUSTERS = jax.random.key(0), 0.1, 10, 7
# Each job's length scale on covtype, and our rank.
SETTINGS = {"ridge": (1.0, 1000), "PCA": (1.0, 300), "clustering": (1.0, 300)}


def ours(job: str, x: np.ndarray, y: np.ndarray) -> jax.Array:
    scale, rank = SETTINGS[job]
    K = sp.KernelMatrix(sp.RBF(scale), x)
    A = sp.approximate(K, rank, key=KEY)
    if job == "ridge":
        ridge = sp.kernel_ridge(K, y, NOISE, preconditioner=A)
        assert ridge.converged
        return ridge.predict(x[:1000])
    if job == "PCA":
        return sp.kernel_pca(A, COMPONENTS).embedding
    return sp.spectral_clustering(A, CLUSTERS, key=KEY).labels


def theirs(job: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With the iterative eigensolvers, which are the fastest here."""
    gamma = 0.5 / SETTINGS[job][0] ** 2
    if job == "ridge":
        return KernelRidge(NOISE, kernel="rbf", gamma=gamma).fit(x, y).predict(x[:1000])
    if job == "PCA":
        return KernelPCA(
            COMPONENTS, kernel="rbf", gamma=gamma, eigen_solver="arpack", random_state=0
        ).fit_transform(x)
    return SpectralClustering(
        CLUSTERS, gamma=gamma, eigen_solver="lobpcg", random_state=0
    ).fit_predict(x)


def run_side(run: Run, job: str, is_ours: bool) -> tuple[np.ndarray, list[float]]:
    x = points(run.folder, "covtype", 2000 if run.quick else 20_000)
    # Elevation, from the other columns.
    call = functools.partial(
        ours if is_ours else theirs, job, x[:, 1:], x[:, 0] - x[:, 0].mean()
    )
    results = [timed(call) for _ in range(3 if is_ours else 1)]
    return np.asarray(results[0][0]), [seconds for _, seconds in results]


def peers(run: Run) -> None:
    rows = []
    for job, (_, rank) in SETTINGS.items():
        (result, times), memory = in_new_process(run_side, run, job, True)
        (exact, peer_times), peer_memory = in_new_process(run_side, run, job, False)
        if job == "clustering":
            quality = f"adjusted Rand index {adjusted_rand_score(exact, result):.3f}"
        else:
            gap = np.linalg.norm(result - exact) / np.linalg.norm(exact)
            quality = f"differs by {gap:.0e}"
        ratio = f"{min(peer_times) / min(times):.1f}×"
        rows.append(
            [
                job,
                rank,
                quality,
                min(times),
                min(peer_times),
                ratio,
                times[0],
                memory,
                peer_memory,
            ]
        )
    header = [
        "job",
        "rank",
        "against scikit-learn's",
        "ours, s",
        "peer, s",
        "ratio",
        "first call, s",
        "ours, GB",
        "peer, GB",
    ]
    run.table("applications", header, rows)


def steps(run: Run) -> None:
    (_, _, scale, noise), rows = REGRESSIONS["power_plant"], []
    x, y, _, _ = split(run.folder, "power_plant", 0, np.float64)
    with jax.enable_x64(True):
        K = sp.KernelMatrix(sp.RBF(scale), x)
        for label, A in {
            "none": None,
            "uniform Nyström": sp.nystrom(K, sp.uniform(K, 765, key=KEY)),
            "the default": sp.approximate(K, 765, key=KEY),
            "`approximate(..., model=nystrom)`": sp.approximate(
                K, 765, key=KEY, model=sp.nystrom
            ),
        }.items():
            solved = sp.pcg(K, y, noise, preconditioner=A, rtol=1e-6)
            rows.append([label, int(solved.steps), f"{solved.residual:.0e}"])
    run.table("pcg", ["preconditioner", "steps", "residual"], rows)


if __name__ == "__main__":
    main(__doc__, peers=peers, steps=steps)
