import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import tinygp
from reference import COLUMNS, COUNT, N, assert_close, cloud, key, lazy, normal

import jaxspsd as sp

X, Y = cloud(np.float64), normal(N, seed=5)


def peer_kernel(library, scale):
    if library == "tinygp":
        return tinygp.kernels.ExpSquared(scale).evaluate
    import gpjax

    return gpjax.kernels.RBF(lengthscale=scale)


@pytest.mark.parametrize(
    "library", [pytest.param("tinygp", marks=pytest.mark.slow), "gpjax"]
)
def test_their_kernels_work_and_are_differentiable(library, x64):
    def elbo(kernel):
        return sp.gp_elbo(sp.KernelMatrix(kernel, X), COLUMNS, Y, 0.1)

    kernel = peer_kernel(library, jnp.array(1.5))
    A = sp.approximate(sp.KernelMatrix(kernel, X), COUNT, key=key(), sampler=sp.uniform)
    assert_close(
        A.to_dense(), sp.diagonal_nystrom(lazy(X), A.indices).to_dense(), 1e-10
    )
    gradient = eqx.filter_jit(jax.grad(lambda scale: elbo(peer_kernel(library, scale))))
    assert_close(
        gradient(jnp.array(1.5)), ref.slope(lambda s: elbo(sp.RBF(s)), 1.5), 1e-6
    )
