"""Forecast a seasonal series, with its uncertainty, from raw years and raw values."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspsd as sp

# A trend, a season whose shape may drift, and irregular spells. Rough guesses serve.
KERNEL = sp.RBF(50.0) + sp.Periodic(1.0) * sp.RBF(100.0) + 0.01 * sp.Matern(1.5, 0.5)


def series(years: np.ndarray) -> np.ndarray:
    """Made-up readings that rise, with a yearly cycle and spells of a few months."""
    random, age = np.random.default_rng(0), years - years[0]
    season = 3 * np.sin(2 * np.pi * years) + np.cos(4 * np.pi * years)
    spells = np.cos(np.outer(age, random.uniform(1, 9, 50)) + random.uniform(0, 7, 50))
    noise = 0.3 * random.standard_normal(len(years))
    return 340 + 1.2 * age + 0.015 * age**2 + season + spells.sum(axis=1) / 10 + noise


def main(per_year: int = 52) -> float:
    years = np.arange(1995, 2025, 1 / per_year)
    y, past = series(years), years < 2018
    gp = sp.fit_gp(KERNEL, years[past], y[past], key=jax.random.key(0))
    mean, variance = gp.predict(years)
    margin = 1.96 * np.sqrt(variance + gp.noise)
    covered = float(np.mean((np.abs(y - mean) < margin)[~past]))
    period = gp.kernel.left.right.left.period
    print(f"Period {period:.4f} years; {covered:.0%} of the future is within the band.")

    figure, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
    axes.fill_between(years, mean - margin, mean + margin, alpha=0.3, label="95% band")
    axes.plot(years, mean, lw=1, label="mean")
    axes.plot(years[past], y[past], "k.", ms=2, label="seen")
    axes.plot(years[~past], y[~past], "r.", ms=2, label="held out")
    axes.set(xlim=(2010, 2025), ylim=(355, 400), xlabel="year")
    axes.legend(loc="upper left")
    figure.savefig("forecast.png", dpi=90)
    return covered


if __name__ == "__main__":
    main()
