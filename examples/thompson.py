"""Bayesian optimisation: evaluate where a joint draw from the posterior is lowest."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspsd as sp

LOW, HIGH, LEAST = np.array([-5, 0]), np.array([10, 15]), 0.3979
BATCH = 5
NOISE = 0.02


def branin(x: np.ndarray) -> np.ndarray:
    """Branin's test function, which has three equal minima."""
    a, b = x.T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def main(rounds: int = 9, candidates: int = 2000) -> float:
    random = np.random.default_rng(0)

    def observe(x: np.ndarray) -> np.ndarray:
        return np.log(1 + branin(x)) + NOISE * random.standard_normal(len(x))

    x = random.uniform(LOW, HIGH, (17, 2))
    y, kernel = observe(x), sp.Matern(2.5, np.ones(2))
    for key in jax.random.split(jax.random.key(0), rounds):
        fit_key, draw_key = jax.random.split(key)
        gp = sp.fit_gp(kernel, x, y, key=fit_key, noise=NOISE**2, learn_noise=False)
        options = random.uniform(LOW, HIGH, (candidates, 2))
        chosen = options[np.argmin(gp.sample(options, BATCH, key=draw_key), axis=1)]
        x, y = np.vstack([x, chosen]), np.concatenate([y, observe(chosen)])
    regret = np.minimum.accumulate(branin(x)) - LEAST
    print(
        f"After {len(x)} evaluations, the best is {regret[-1]:.3f} above the minimum."
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    left.tricontourf(*options.T, gp.mean(options), 14, cmap="Greys")
    left.scatter(*x.T, c=np.arange(len(x)), cmap="autumn_r", s=14)
    left.set(title="The posterior mean; later points are redder")
    right.semilogy(np.arange(1, len(x) + 1), regret)
    right.set(title="The best value less the minimum", xlabel="evaluations")
    figure.savefig("thompson.png", dpi=90)
    return float(regret[-1])


if __name__ == "__main__":
    main()
