"""Fill the gaps under the clouds of a temperature map, with their uncertainty.

`python fill_clouds.py FOLDER` reads the MODIS image in `FOLDER/modis.npz`. Without a folder
it draws a field of its own.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspsd as sp

KERNEL = sp.Matern(1.5, 0.025, 2.5) + sp.Matern(1.5, 0.7, 8.0)
NOISE = 0.06


def drawn_field(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells on a grid, temperatures drawn from the model, and where the clouds are."""
    field_key, column_key = jax.random.split(jax.random.key(0))
    x = 0.01 * np.indices((side, side)).reshape(2, -1).T
    prior = sp.vecchia(sp.KernelMatrix(KERNEL, x), NOISE, key=column_key)
    waves = np.sin(9 * x[:, 0] + 2 * np.sin(13 * x[:, 1])) * np.cos(11 * x[:, 1])
    return x, 45 + np.asarray(prior.sample(key=field_key)), waves > 0.5


def main(folder: Path | None = None, side: int = 150) -> float:
    if folder is None:
        x, y, cloudy = drawn_field(side)
    else:
        data = np.load(folder / "modis.npz")
        x, y, cloudy = data["x"], data["y"], data["test"]

    P = sp.vecchia(sp.KernelMatrix(KERNEL, x[~cloudy]), NOISE, key=jax.random.key(1))
    gp = sp.gp_regression(P, y[~cloudy], prior_mean="constant")
    mean, variance = gp.predict(x[cloudy])
    filled, deviation = y.copy(), np.zeros_like(y)
    filled[cloudy], deviation[cloudy] = mean, np.sqrt(variance + NOISE)
    covered = np.mean(np.abs(filled - y)[cloudy] < 1.96 * deviation[cloudy])
    error = np.sqrt(np.mean((filled - y)[cloudy] ** 2))
    print(
        f"Under the clouds: RMSE {error:.2f} °C, {covered:.0%} within the 95% intervals."
    )

    figure, panels = plt.subplots(1, 3, figsize=(12, 3), layout="constrained")
    limits = {"vmin": y.min(), "vmax": y.max(), "cmap": "inferno"}
    for axes, title, values, style in zip(
        panels,
        ("Observed, °C", "Filled, °C", "Standard deviation, °C"),
        (np.where(cloudy, np.nan, y), filled, deviation),
        (limits, limits, {}),
        strict=True,
    ):
        cells = axes.scatter(
            *x.T, c=values, s=4e4 / len(x) + 0.3, marker="s", lw=0, **style
        )
        figure.colorbar(cells)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("clouds.png", dpi=90)
    return float(covered)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
