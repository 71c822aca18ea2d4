import functools

import numpy as np
import pytest
import reference as ref
from methods import groups_of
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf, tolerance

import jaxspsd as sp


@pytest.mark.parametrize("stored", [False, True])
def test_it_is_nystrom_plus_blocks_and_predicts_as_pic(stored, dtype):
    x, new, y = cloud(dtype), cloud(dtype, 7, seed=1), normal(N)
    K, cross = rbf(x, x), rbf(new, x)
    A = sp.block_nystrom(K.astype(dtype) if stored else lazy(x), COLUMNS, block=16)
    group, weights = groups_of(A), np.linalg.solve(K[COLUMNS][:, COLUMNS], K[COLUMNS])
    dense = np.where(group[:, None] == group, K, K[:, COLUMNS] @ weights)
    assert np.bincount(group).max() <= 16
    assert_close(A.to_dense(), dense, tolerance(dtype))
    assert_close(A.shift, np.diag(K - K[:, COLUMNS] @ weights), tolerance(dtype))
    assert_close(
        sp.relative_error(K.astype(dtype), A), ref.error(K, dense), tolerance(dtype)
    )

    joined = group[cross.argmax(axis=1), None] == group
    covariance = np.where(joined, cross, cross[:, COLUMNS] @ weights)
    smoother = np.linalg.solve(dense + 0.1 * np.eye(N), covariance.T).T
    mean, variance = sp.gp_regression(A, y, 0.1).predict(cross if stored else new)
    assert_close(mean, smoother @ y, 5 * tolerance(dtype))
    assert_close(
        variance, 1 - np.sum(smoother * covariance, axis=1), 5 * tolerance(dtype)
    )


def test_its_extremes_are_the_diagonal_model_and_the_matrix():
    K = lazy(cloud())
    assert_close(
        sp.block_nystrom(K, COLUMNS, block=1).to_dense(),
        sp.diagonal_nystrom(K, COLUMNS).to_dense(),
        1e-6,
    )
    for block in (N, 1000):
        assert_close(
            sp.block_nystrom(K, COLUMNS, block=block).to_dense(), K.to_dense(), 1e-5
        )


def test_groups_follow_clusters():
    x = (
        normal(64, 2)
        + 30 * np.array([[0, 0], [1, 0], [3, 0], [5, 1]])[np.arange(64) % 4]
    ).astype("f4")
    assert ref.error(rbf(x, x), sp.block_nystrom(lazy(x), [0], block=16)) < 1e-5


def test_an_ensemble_adds_up_its_members_and_meka_refuses_it():
    K, model = lazy(cloud()), functools.partial(sp.block_nystrom, block=16)
    A = sp.ensemble(K, 12, 2, key=key(), model=model)
    members = [model(K, columns).to_dense() for columns in A.indices.reshape(2, 12)]
    assert_close(A.to_dense(), sum(members) / 2, 2e-5)
    with pytest.raises(
        TypeError, match="`meka` needs a `model` whose residual is diagonal"
    ):
        sp.meka(K, 12, key=key(), clusters=2, model=model)
