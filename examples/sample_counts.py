"""NUTS on counts, with a `Vecchia` as the prior of a field of unknown length scale."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS
from threadpoolctl import threadpool_limits

import jaxspsd as sp

# The variance of the field's part that is each cell's own.
NUGGET = 0.01


def main(
    rows: int = 200, draws: int = 600, rank: int = 12, neighbours: int = 24
) -> dict[str, dict[str, np.ndarray]]:
    """Returns each parameter's posterior, and how well it has mixed."""
    random = np.random.default_rng(0)
    x = random.random((rows, 2))
    counts = random.poisson(np.exp(np.sin(7 * x[:, 0]) * np.cos(5 * x[:, 1])))

    def prior(
        lengthscale: jax.Array, variance: jax.Array, **options: object
    ) -> sp.Vecchia:
        K = sp.KernelMatrix(sp.Matern(1.5, lengthscale, variance), x)
        return sp.vecchia(K, NUGGET, **options)

    # One pattern for every draw makes the prior smooth. Take it from a short length scale.
    first = prior(0.1, 1.0, key=jax.random.key(0), rank=rank, neighbours=neighbours)

    def model() -> None:
        lengthscale = numpyro.sample("lengthscale", distributions.LogNormal(-1.2, 0.7))
        deviation = numpyro.sample("deviation", distributions.HalfNormal(1.0))
        white = numpyro.sample(
            "white", distributions.Normal().expand([first.noise_size])
        )
        field = prior(lengthscale, deviation**2, pattern=first.pattern).colour(white)
        numpyro.sample("counts", distributions.Poisson(jnp.exp(field)), obs=counts)

    chain = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    # Under a sampler's own `jit`, the idle threads of BLAS would slow a CPU down.
    with threadpool_limits(1, "blas"):
        chain.run(jax.random.key(1))
        samples = jax.block_until_ready(chain.get_samples(group_by_chain=True))
    found = summary({name: samples[name] for name in ("lengthscale", "deviation")})
    for name, facts in found.items():
        print(name, *(f"{fact} {value:.3g}," for fact, value in facts.items()))
    print("Divergences:", chain.get_extra_fields()["diverging"].sum())
    return found


if __name__ == "__main__":
    main()
