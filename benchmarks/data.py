"""The data sets, scaled as the paper's length scales require."""

from pathlib import Path

import numpy as np

# The paper's two length scales for each set: 50% and 90% of ‖K‖² in the top 5% of the
# eigenvalues.
PAPER_SETTINGS = [
    ("letters", 0.155),
    ("letters", 0.29),
    ("pendigits", 0.045),
    ("pendigits", 0.073),
    ("cpusmall", 0.031),
    ("cpusmall", 0.057),
    ("mushrooms", 0.85),
    ("mushrooms", 1.14),
]


class MissingData(Exception):
    """The names of some data sets that are not in the folder."""


def arrays(folder: Path, name: str) -> dict[str, np.ndarray]:
    if not (path := folder / f"{name}.npz").exists():
        raise MissingData(name)
    with np.load(path) as file:
        return dict(file)


def to_unit_interval(array: np.ndarray) -> np.ndarray:
    extent = np.ptp(array, axis=0)
    return (array - array.min(axis=0)) / np.where(extent > 0, extent, 1)


_SCALINGS = {
    "letters": lambda x: x,
    "mushrooms": lambda x: x,
    "pendigits": lambda x: x / np.linalg.norm(x, axis=1, keepdims=True),
    "cpusmall": lambda x: 2 * to_unit_interval(x) - 1,
    "mnist": lambda x: x / 255,
}


def points(
    folder: Path, name: str, rows: int | None = None, dtype: type = np.float32
) -> np.ndarray:
    """The scaled points, or a fixed random subset of `rows` of them."""
    x = arrays(folder, name)["x"].astype(dtype)
    x = _SCALINGS.get(name, to_unit_interval)(x)
    if rows is not None and rows < len(x):
        x = x[np.random.default_rng(0).permutation(len(x))[:rows]]
    return x


# Each task's data set, output column, length scale and noise variance.
REGRESSIONS = {
    "power_plant": ("power_plant", 0, 0.1, 0.1),
    "wine_white": ("wine_white", 0, 1.0, 0.01),
    "wine_red": ("wine_red", 0, 1.0, 0.01),
    "concrete": ("concrete", 0, 1.0, 0.0002),
    "energy, heating": ("energy", 0, 0.5, 0.0005),
    "energy, cooling": ("energy", 1, 0.5, 0.001),
    "housing": ("housing", 0, 1.0, 0.005),
}


def split(
    folder: Path, task: str, seed: int, dtype: type = np.float32
) -> tuple[np.ndarray, ...]:
    """x and y for a random 80% of the rows, then for the rest."""
    name, output, _, _ = REGRESSIONS[task]
    x = points(folder, name, dtype=dtype)
    y = to_unit_interval(
        arrays(folder, name)["y"].astype(dtype).reshape(len(x), -1)[:, output]
    )
    train, test = np.split(
        np.random.default_rng(seed).permutation(len(x)), [int(0.8 * len(x))]
    )
    y -= y.mean()
    return x[train], y[train], x[test], y[test]
