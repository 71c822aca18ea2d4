"""Learning one length scale for each feature, the noise and the landmarks, with optax."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from sklearn.datasets import load_diabetes

import jaxspsd as sp


def main(
    steps: int = 400, landmarks: int = 20, picture: str = "learning.png"
) -> list[float]:
    """Returns the bound at each step."""
    data = load_diabetes()
    x = jnp.asarray(data.data / data.data.std(axis=0))
    y = (data.target - data.target.mean()) / data.target.std()
    # Logarithms keep the positive parameters positive.
    parameters = {
        "log_scales": jnp.ones(10),
        "log_noise": jnp.zeros(()),
        "z": x[:landmarks],
    }
    optimiser = optax.adam(0.03)

    def loss(parameters: dict) -> jax.Array:
        K = sp.KernelMatrix(sp.RBF(jnp.exp(parameters["log_scales"])), x)
        noise = jnp.exp(parameters["log_noise"])
        return -sp.gp_elbo(K, sp.Landmarks(parameters["z"]), y, noise)

    @jax.jit
    def step(parameters: dict, state: optax.OptState) -> tuple:
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(parameters, updates), state, -value

    state, bounds = optimiser.init(parameters), []
    for _ in range(steps):
        parameters, state, bound = step(parameters, state)
        bounds.append(float(bound))

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    left.plot(bounds)
    left.set(xlabel="step", ylabel="evidence lower bound")
    right.bar(data.feature_names, jnp.exp(-parameters["log_scales"]))
    right.set(ylabel="1 / length scale")
    figure.savefig(picture, dpi=90)
    return bounds


if __name__ == "__main__":
    history = main()
    print(f"The bound rose from {history[0]:.1f} to {history[-1]:.1f}.")
