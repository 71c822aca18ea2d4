import numpy as np
import pytest
from reference import COLUMNS, assert_close, cloud, error, key, lazy, normal, rbf

import jaxspsd as sp


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.02, 0.1, 1.0])
def test_the_estimated_errors_standard_error_covers_the_truth(scale):
    K = sp.KernelMatrix(sp.RBF(scale), normal(1500, 3, dtype=np.float32))
    A = sp.diagonal_nystrom(K, np.arange(50))
    estimates = [sp.estimate_error(K, A, key=key(i), samples=128) for i in range(100)]
    values, spreads = np.transpose(estimates)
    misses = np.abs(values - sp.relative_error(K, A))
    assert np.mean(misses < 2 * spreads) >= 0.9
    assert np.median(spreads) < 3 * np.sqrt(np.mean(misses**2))


def test_the_estimate_is_exact_when_it_reads_every_column():
    A = sp.nystrom(lazy(cloud()), COLUMNS)
    value, spread = sp.estimate_error(lazy(cloud()), A, key=key())
    assert spread == 0
    assert_close(value, error(rbf(cloud(), cloud()), A), 1e-5)
