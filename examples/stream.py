"""Fit more rows than are ever in memory, save the model, and predict in another process.

`python stream.py [ROWS]` writes the rows to a temporary folder, 16 bytes each, and streams
them back through `update`. It reports its peak memory on Linux and macOS.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxspsd as sp

CHUNK, RANK, NOISE = 50_000, 200, 0.01


def truth(x: np.ndarray) -> np.ndarray:
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 2] ** 2


def write_chunks(folder: Path, rows: int, chunk: int) -> list[Path]:
    random, paths = np.random.default_rng(0), []
    for start in range(0, rows, chunk):
        x = random.random((min(chunk, rows - start), 3), np.float32)
        y = truth(x) + NOISE**0.5 * random.standard_normal(len(x), np.float32)
        paths.append(folder / f"{start}.npy")
        np.save(paths[-1], np.column_stack([x, y]))
    return paths


def fit(paths: list[Path]) -> sp.GaussianProcess:
    # The first chunk chooses the columns, so it must be typical of the rest.
    first = np.load(paths[0])
    K = sp.KernelMatrix(sp.Matern(2.5, 0.7), first[:, :3])
    A = sp.approximate(K, RANK, key=jax.random.key(0))
    gp = sp.gp_regression(A, first[:, 3], NOISE, prior_mean="constant")
    for path in tqdm(paths[1:], unit=" chunks"):
        rows = np.load(path)
        gp = gp.update(rows[:, :3], rows[:, 3])
    return gp


def check(path: str) -> None:
    x = np.random.default_rng(1).random((1000, 3), np.float32)
    print(np.std(sp.load(path).mean(x) - truth(x)))


def main(rows: int = 20_000_000, chunk: int = CHUNK) -> float:
    with tempfile.TemporaryDirectory() as name:
        paths, model = write_chunks(Path(name), rows, chunk), Path(name, "gp.npz")
        start = time.perf_counter()
        sp.save(model, fit(paths))
        seconds, size = time.perf_counter() - start, model.stat().st_size
        error = float(
            subprocess.check_output([sys.executable, __file__, "check", model])
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(
        f"{rows:,} rows in {seconds:.1f} s, compilation included: {rows / seconds:,.0f} a "
        f"second. Peak memory {peak / 1e9:.2f} GB. The file has {size / 1e6:.2f} MB, and "
        f"in another process its RMSE is {error:.4f}."
    )
    return error


if __name__ == "__main__":
    if sys.argv[1:2] == ["check"]:
        check(sys.argv[2])
    else:
        main(*map(int, sys.argv[1:2]))
