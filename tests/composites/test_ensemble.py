import jax
import numpy as np
import pytest
import reference as ref
from reference import assert_close, cloud, error, key, lazy, rbf

import jaxspsd as sp

X = cloud()
DENSE = rbf(X, X)


def fitted_weights(A, model):
    members = [
        model(lazy(X), row).to_dense().ravel() for row in A.indices.reshape(3, 12)
    ]
    members, total = np.transpose(members).astype(np.float64), A.to_dense().ravel()
    weights = np.linalg.lstsq(members, total)[0]
    assert_close(members @ weights, total, 2e-5)
    return weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "weighting"),
    [
        (sp.spectral_shift, "uniform"),
        (sp.diagonal_nystrom, "exponential"),
        (sp.nystrom, "ridge"),
    ],
)
def test_an_ensemble_is_the_weighted_sum_of_its_members(model, weighting):
    A = sp.ensemble(lazy(X), 12, 3, key=key(), model=model, weights=weighting)
    weights = fitted_weights(A, model)
    assert (weights > -1e-4).all()
    assert A.rank == len(set(A.indices.tolist()))
    if weighting == "uniform":
        assert_close(weights, [1 / 3] * 3, 1e-4)
    elif weighting == "exponential":
        assert abs(weights.sum() - 1) < 1e-4 and np.ptp(weights) > 1e-3
    else:
        equal = (
            sum(model(lazy(X), row).to_dense() for row in A.indices.reshape(3, 12)) / 3
        )
        assert error(DENSE, A) < error(DENSE, equal)
        assert_close(A.features(X) @ A.features(X).T, A.to_dense(), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [sp.gaussian_projection, sp.rpcholesky])
def test_a_ridge_ensemble_of_exact_members_is_exact(sampler):
    K = ref.low_rank(3, np.float32)
    A = sp.ensemble(K, 5, 2, key=key(), sampler=sampler, weights="ridge")
    assert A.rank == 3 and error(K, A) < 1e-5
    assert error(K, A.features(K) @ A.features(K).T) < 1e-5


@pytest.mark.slow
def test_gradients_pass_through_the_weights(x64):
    x, y = cloud(np.float64), ref.normal(ref.N)

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        A = sp.ensemble(lazy(x, scale), 6, 2, key=key(), weights="ridge")
        return A.solve(y, 0.1) @ y + A.logdet(0.1)

    assert_close(loss(3.0)[1], ref.slope(lambda scale: loss(scale)[0], 3.0), 1e-6)
    # Here K is the identity, and every eigenvalue is repeated.
    assert loss(1e-3)[1] == 0
