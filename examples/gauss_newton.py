"""The top of a small network's Gauss-Newton spectrum, from products alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import jaxspsd as sp


def main(width: int = 32, rank: int = 300, picture: str = "spectrum.png") -> float:
    """Returns the largest relative error among the top ten eigenvalues."""
    x = jnp.asarray(load_digits().data[:500] / 16)
    network_key, sketch_key = jax.random.split(jax.random.key(0))
    network = eqx.nn.MLP(64, 10, width, depth=1, activation=jnp.tanh, key=network_key)
    weights, rest = eqx.partition(network, eqx.is_array)

    # For a squared loss, the matrix is JᵀJ/n, on the pytree of weights.
    _, push = jax.linearize(lambda w: jax.vmap(eqx.combine(w, rest))(x), weights)
    pull = jax.linear_transpose(push, weights)
    G = lx.FunctionLinearOperator(lambda v: pull(push(v) / len(x))[0], weights)

    A = sp.nystrom(G, sp.gaussian_projection(G, rank, key=sketch_key))
    values, _ = A.eigenpairs(40)
    exact = jnp.linalg.eigvalsh(G.as_matrix())[::-1][:40]

    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    axes.semilogy(exact, label=f"exact, from {G.in_size()} products")
    axes.semilogy(values, ".", label=f"from {rank} products")
    axes.set(xlabel="index", ylabel="eigenvalue")
    axes.legend()
    figure.savefig(picture, dpi=90)
    return float(jnp.abs(values / exact - 1)[:10].max())


if __name__ == "__main__":
    print(f"The top ten eigenvalues are within {main():.1%}.")
