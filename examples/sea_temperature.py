"""Map the sea's temperature on the globe, with a trend in latitude.

`python sea_temperature.py FOLDER` reads the Argo floats' in `FOLDER/argo.npz`. Without a
folder it draws a field of its own.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxspsd as sp

# Eddies that come and go, on currents that stay. Lengths are in km, and times in days.
EDDIES = sp.Matern(1.5, 400.0).on_sphere("lon", "lat") * sp.Matern(1.5, 40.0).on("day")
KERNEL = EDDIES + sp.Matern(1.5, 3000.0, 9.0).on_sphere("lon", "lat")


def table(lon: np.ndarray, lat: np.ndarray, day: np.ndarray | float) -> pd.DataFrame:
    sunlight = np.cos(np.radians(lat)) ** 2
    return pd.DataFrame({"lon": lon, "lat": lat, "day": day, "sunlight": sunlight})


def drawn_field(rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    lon, height, day = np.random.default_rng(0).random((3, rows))
    x = table(360 * lon, np.degrees(np.arcsin(1.8 * height - 0.9)), 90 * day)
    field_key, column_key = jax.random.split(jax.random.key(0))
    prior = sp.vecchia(sp.KernelMatrix(KERNEL, x), 0.4, key=column_key)
    return x, 25 * x.sunlight.to_numpy() + np.asarray(prior.sample(key=field_key))


def main(
    folder: Path | None = None, rows: int = 8000, step: float = 1.5
) -> sp.GaussianProcess:
    if folder is None:
        x, y = drawn_field(rows)
    else:
        data = np.load(folder / "argo.npz")
        x, y = table(*data["x"].T), data["y"]

    gp = sp.fit_gp(KERNEL, x, y, key=jax.random.key(1), trend=["sunlight"])
    print(gp.summary())

    lon, lat = np.meshgrid(np.arange(-180, 181, step), np.arange(-90, 91, step))
    mean, variance = gp.predict(table(lon.ravel(), lat.ravel(), x.day.median()))
    deviation = np.sqrt(np.asarray(variance))
    # Far from every float, as on land, the model knows little.
    mean = np.where(deviation < 2, mean, np.nan)

    figure, panels = plt.subplots(
        1,
        2,
        figsize=(12, 3),
        layout="constrained",
        subplot_kw={"projection": "mollweide"},
    )
    for axes, title, values, colours in zip(
        panels,
        ("Temperature, °C", "Standard deviation, °C"),
        (mean, deviation),
        ("inferno", "viridis"),
        strict=True,
    ):
        cells = np.radians(lon), np.radians(lat), values.reshape(lon.shape)
        figure.colorbar(axes.pcolormesh(*cells, cmap=colours, shading="gouraud"))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("sea.png", dpi=90)
    return gp


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
