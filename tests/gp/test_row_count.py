"""A GP with one more row has the same structure, so the user's programs serve it too."""

import chex
import jax
import numpy as np
import pytest
from marks import cases
from reference import assert_close, key, normal

import jaxspsd as sp

X = normal(302, 2, dtype="f4")
Y = np.sin(3 * X[:, 0]) + 0.1 * normal(302, seed=1, dtype="f4")


def matrix(n):
    return sp.KernelMatrix(sp.Matern(1.5, 0.5), X[:n])


def by_vecchia(n):
    return sp.gp_regression(
        sp.vecchia(matrix(n), 0.1, key=key(), rank=5, neighbours=9), Y[:n]
    )


def low_rank(n):
    return sp.gp_regression(sp.diagonal_nystrom(matrix(n), np.arange(9)), Y[:n], 0.1)


def learnt(n):
    # Their searches take different numbers of steps.
    return sp.fit_gp(sp.Matern(1.5), X[:n], Y[:n], key=key(), steps=n - 297)


@pytest.mark.parametrize(
    "fit", cases([learnt, by_vecchia, low_rank], slow=[by_vecchia])
)
def test_a_refit_or_an_update_is_not_traced_again(fit):
    def score(gp, x):
        mean, variance = gp.predict(x)
        return (mean + variance).sum()

    chex.clear_trace_counter()
    program = jax.jit(jax.value_and_grad(chex.assert_max_traces(score, 1), 1))
    first, found = fit(300), []
    for gp in (first, fit(301), first.update(X[300:301], Y[300:301])):
        found.append(program(gp, X[300:])[0])
        assert_close(found[-1], score(gp, X[300:]), 1e-4)
    assert len(set(map(float, found))) > 1
