"""GP classification by Laplace's method: Newton steps are solves with per-row noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

import jaxspsd as sp


def main(
    rows: int = 5000, rank: int = 80, picture: str = "classification.png"
) -> float:
    """Returns the accuracy on new points."""
    x, labels = make_moons(rows, noise=0.25, random_state=0)
    K = sp.KernelMatrix(sp.RBF(lengthscale=0.7, variance=9.0), x)
    A = sp.approximate(K, rank, key=jax.random.key(0))

    latent = jnp.zeros(rows)
    for _ in range(10):
        chance = jax.nn.sigmoid(latent)
        noise = 1 / jnp.maximum(chance * (1 - chance), 1e-5)
        targets = latent + noise * (labels - chance)
        latent = targets - noise * A.solve(targets, noise)
    gp = sp.gp_regression(A, targets, noise)

    def probability(points: np.ndarray) -> jax.Array:
        mean, variance = gp.predict(points)
        return jax.nn.sigmoid(mean / jnp.sqrt(1 + jnp.pi * variance / 8))

    grid = np.stack(
        np.meshgrid(np.linspace(-3, 4, 140), np.linspace(-2, 2.5, 90)), axis=-1
    )
    surface = probability(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    filled = axes.contourf(
        grid[..., 0], grid[..., 1], surface, 10, cmap="RdBu_r", alpha=0.6
    )
    axes.scatter(*x[:600].T, c=labels[:600], s=4, cmap="RdBu_r")
    figure.colorbar(filled, label="probability of class 1")
    figure.savefig(picture, dpi=90)

    new, truth = make_moons(1000, noise=0.25, random_state=1)
    return float(jnp.mean((probability(new) > 0.5) == truth))


if __name__ == "__main__":
    print(f"Accuracy on new points: {main():.1%}.")
