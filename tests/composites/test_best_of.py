import numpy as np
import pytest
from reference import cloud, error, key, lazy, rbf

import jaxspsd as sp

X = cloud()
DENSE = rbf(X, X)


@pytest.mark.slow
def test_best_of_beats_nearly_every_single_draw():
    best = sp.best_of(lazy(X), 12, 40, key=key(), sampler=sp.uniform)
    draws = [sp.uniform(lazy(X), 12, key=key(seed)) for seed in range(40)]
    errors = [error(DENSE, sp.diagonal_nystrom(lazy(X), columns)) for columns in draws]
    assert error(DENSE, best) < np.quantile(errors, 0.15)
