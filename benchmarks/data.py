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
    x = np.load(folder / f"{name}.npz")["x"].astype(dtype)
    x = _SCALINGS.get(name, to_unit_interval)(x)
    if rows is not None and rows < len(x):
        x = x[np.random.default_rng(0).permutation(len(x))[:rows]]
    return x
