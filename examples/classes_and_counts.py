"""Probabilities that can be trusted, and a map of a rate from counts of unequal effort."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.calibration import calibration_curve
from sklearn.datasets import make_moons

import jaxspsd as sp


def reliability(rows: int) -> float:
    """Returns the mean gap between a probability, and how often its label came."""
    x, labels = make_moons(rows, noise=0.35, random_state=0)
    gp = sp.fit_gp(
        sp.Matern(2.5), x, labels, key=jax.random.key(0), likelihood=sp.Bernoulli()
    )
    new, truth = make_moons(4 * rows, noise=0.35, random_state=1)
    seen, said = calibration_curve(truth, gp.expected(new), n_bins=10)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    grid = np.stack(np.meshgrid(np.linspace(-3, 4, 70), np.linspace(-2, 2.5, 45)), -1)
    surface = gp.expected(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    filled = left.contourf(*grid.T, surface.T, 10, cmap="RdBu_r", alpha=0.6)
    left.scatter(*x[:500].T, c=labels[:500], s=4, cmap="RdBu_r")
    figure.colorbar(filled, label="probability of class 1")
    right.plot([0, 1], [0, 1], color="grey", linewidth=1)
    right.plot(said, seen, marker="o")
    right.set(xlabel="predicted probability", ylabel="share of new rows in class 1")
    figure.savefig("reliability.png", dpi=90)
    return float(np.abs(seen - said).mean())


def true_rate(x: np.ndarray) -> np.ndarray:
    return np.exp(1.2 * np.sin(7 * x[:, 0]) * np.cos(5 * x[:, 1]) - x[:, 1])


def rate_map(rows: int) -> float:
    """Returns the median relative error of the rate."""
    random = np.random.default_rng(0)
    x, hours = random.random((rows, 2)), random.uniform(0.2, 3, rows)
    counts = random.poisson(hours * true_rate(x))
    gp = sp.fit_gp(
        sp.Matern(2.5),
        x,
        counts,
        key=jax.random.key(0),
        likelihood=sp.Poisson(),
        offset=np.log(hours),
    )
    print(gp.summary())

    grid = np.stack(np.meshgrid(*2 * [np.linspace(0, 1, 60)]), -1).reshape(-1, 2)
    found, truth = np.asarray(gp.expected(grid)), true_rate(grid)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
    colours = {"vmin": 0, "vmax": truth.max(), "cmap": "magma"}
    panels[0].scatter(*x.T, c=counts / hours, s=5, **colours)
    for axes, rates in zip(panels[1:], (found, truth), strict=True):
        image = axes.imshow(rates.reshape(60, 60), origin="lower", **colours)
    for axes, title in zip(panels, ("count / hours", "fitted", "truth"), strict=True):
        axes.set(title=title, xticks=[], yticks=[], aspect=1)
        axes.margins(0)
    figure.colorbar(image, label="events an hour")
    figure.savefig("rate.png", dpi=90)
    return float(np.median(np.abs(found / truth - 1)))


if __name__ == "__main__":
    print(f"Probabilities are off by {reliability(5000):.3f}, on average.")
    print(f"The rate is off by {rate_map(5000):.0%}, in the median.")
