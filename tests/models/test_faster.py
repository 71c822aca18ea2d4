from functools import partial

import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, COUNT, N, assert_close, cloud, error, key, lazy, rbf

import jaxspsd as sp


@pytest.mark.slow
@pytest.mark.parametrize("source", [None, "trace", "sample"])
def test_faster_models_fit_the_sampled_submatrix(source, x64):
    x, shifted = cloud(np.float64), source is not None
    K = rbf(x, x)
    model = partial(sp.faster_spectral_shift, delta=source) if shifted else sp.faster
    A = np.asarray(model(lazy(x), COLUMNS, key=key(), samples=N - 1).to_dense())

    def formula(S):
        C, inverse = K[:, COLUMNS], np.linalg.pinv(K[S][:, COLUMNS])
        delta = (
            np.trace(K[S][:, S] - C[S] @ inverse @ K[S][:, S])
            / (len(S) - COUNT)
            * shifted
        )
        U = inverse @ (K[S][:, S] - delta * np.eye(len(S))) @ inverse.T
        inside = C @ U @ C.T + delta * ref.projector(C)
        outside = (N - np.trace(inside)) / (N - COUNT) * shifted
        outside = delta if source == "sample" else outside
        return inside + outside * (np.eye(N) - ref.projector(C))

    left_out = np.setdiff1d(np.arange(N), COLUMNS)
    assert min(error(formula(np.delete(np.arange(N), i)), A) for i in left_out) < 1e-10


def test_faster_on_the_columns_alone_is_nystrom():
    A = sp.faster(lazy(cloud()), COLUMNS, key=key(), samples=COUNT, rows="uniform")
    assert_close(A.to_dense(), sp.nystrom(lazy(cloud()), COLUMNS).to_dense(), 2e-5)


def test_faster_spectral_shift_is_repaired_to_psd():
    K, least = lazy(cloud(), 0.9), []
    for seed in range(10):
        A = sp.faster_spectral_shift(
            K, COLUMNS, key=key(seed), samples=14, initial_shift=0.9
        )
        least.append(np.linalg.eigvalsh(A.to_dense()).min())
    # Some draw needed the repair, which leaves an eigenvalue of zero.
    assert abs(np.min(least)) < 1e-4
