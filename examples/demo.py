"""Each model's error and time, on scikit-learn's handwritten digits."""

import time

import jax
from sklearn.datasets import load_digits

import jaxspsd as sp


def main(rows: int = 1797, rank: int = 180) -> dict[str, float]:
    K = sp.KernelMatrix(sp.RBF(lengthscale=0.8), load_digits().data[:rows] / 16)
    key, errors = jax.random.key(0), {}
    print(f"A {rows} x {rows} kernel matrix at rank {rank}, in {K.dtype}.\n")
    print(f"{'sampler':<30}{'model':<22}{'error':>7}{'time':>10}{'first call':>13}")
    for sampler, model in [
        (sp.uniform, sp.nystrom),
        (sp.uniform_adaptive2, sp.nystrom),
        (sp.uniform_adaptive2, sp.prototype),
        (sp.uniform_adaptive2, sp.spectral_shift),
        (sp.incomplete_uniform_adaptive2, sp.faster),
        (sp.incomplete_uniform_adaptive2, sp.faster_spectral_shift),
        (sp.screened_cholesky, sp.diagonal_nystrom),
    ]:
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            A = sp.approximate(K, rank, key=key, sampler=sampler, model=model)
            jax.block_until_ready(A)
            seconds.append(time.perf_counter() - start)
        errors[model.__name__] = error = float(sp.relative_error(K, A))
        print(
            f"{sampler.__name__:<30}{model.__name__:<22}{error:>7.3f}"
            f"{1000 * seconds[1]:>7.0f} ms{seconds[0]:>11.1f} s"
        )
    return errors


if __name__ == "__main__":
    main()
