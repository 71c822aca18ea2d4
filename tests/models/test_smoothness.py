"""On a fixed sketch, features follow the kernel's parameters without a jump."""

from functools import partial

import jax
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import COLUMNS, COUNT, N, assert_close, cloud, key, lazy, normal

import jaxspsd as sp

X = cloud()
REPEATED = np.r_[COLUMNS[:4], COLUMNS[1], COLUMNS[4:-1]]
PAIRS = {
    "nystrom": (sp.nystrom, COLUMNS),
    "nystrom, repeated": (sp.nystrom, REPEATED),
    "nystrom, landmarks": (sp.nystrom, sp.Landmarks(cloud(n=COUNT, seed=1))),
    "nystrom, projection": (sp.nystrom, sp.Projection(normal(N, COUNT))),
    "diagonal_nystrom": (sp.diagonal_nystrom, COLUMNS),
    "prototype": (sp.prototype, COLUMNS),
    "prototype, repeated": (sp.prototype, REPEATED),
    "prototype, projection": (sp.prototype, sp.Projection(normal(N, COUNT))),
    "spectral_shift": (partial(sp.spectral_shift, initial_shift=0.01), COLUMNS),
    "faster": (partial(sp.faster, rows="uniform", samples=40), COLUMNS),
}
QUICK = ["nystrom", "nystrom, repeated", "prototype", "prototype, repeated"]


@pytest.mark.parametrize("name", cases([*PAIRS], slow=[*PAIRS.keys() - QUICK]))
def test_features_and_draws_have_no_jump(name):
    model, sketch = PAIRS[name]
    built = (model(lazy(X, s), sketch, key=key()) for s in np.geomspace(1, 3, 60))
    path = [np.c_[A.features(X), A.sample(key=key()) / 10] for A in built]
    assert np.abs(np.diff(path, 2, axis=0)).max() < 0.01


@pytest.mark.precision
def test_features_are_the_cholesky_factors_even_where_a_pivot_is_small():
    x = X.copy()
    x[COLUMNS[2]] = x[COLUMNS[0]] + 0.005
    C = ref.rbf(x, x[COLUMNS])
    lower = np.linalg.cholesky(C[COLUMNS])
    assert 100 < lower[2, 2] ** 2 / np.finfo(np.float32).eps < 1000
    features = sp.nystrom(lazy(x), COLUMNS).features(x)
    assert_close(features, np.linalg.solve(lower, C.T).T, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_the_derivative_of_features_is_their_slope(name, x64):
    model, sketch = PAIRS[name]

    @jax.jit
    def features(scale):
        return model(lazy(X.astype(np.float64), scale), sketch).features(X)

    assert_close(jax.jacfwd(features)(1.5), ref.slope(features, 1.5), 1e-7)
