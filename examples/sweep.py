"""A GP's marginal likelihood over a grid of hyperparameters, as one compiled program."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import jaxspsd as sp


def main(
    steps: int = 16, rank: int = 60, picture: str = "sweep.png"
) -> tuple[float, float]:
    """Returns the best length scale and noise."""
    x, y = load_diabetes(return_X_y=True)
    x, y = x / x.std(axis=0), (y - y.mean()) / y.std()
    scales, noises = jnp.geomspace(1, 40, steps), jnp.geomspace(0.25, 1, steps)

    def at_scale(scale: jax.Array) -> jax.Array:
        A = sp.approximate(
            sp.KernelMatrix(sp.RBF(scale), x), rank, key=jax.random.key(0)
        )
        # One approximation serves every level of noise.
        gps = jax.vmap(lambda noise: sp.gp_regression(A, y, noise))(noises)
        return gps.log_marginal_likelihood

    grid = jax.jit(jax.vmap(at_scale))(scales)
    row, column = jnp.unravel_index(grid.argmax(), grid.shape)

    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    filled = axes.contourf(scales, noises, grid.T.clip(grid.max() - 60), levels=12)
    axes.plot(scales[row], noises[column], "r+")
    axes.set(xscale="log", xlabel="length scale", ylabel="noise variance")
    figure.colorbar(filled, label="log marginal likelihood")
    figure.savefig(picture, dpi=90)
    return float(scales[row]), float(noises[column])


if __name__ == "__main__":
    print("Best length scale {:.2f}, noise {:.2f}.".format(*main()))
