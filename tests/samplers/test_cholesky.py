import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import COUNT, assert_close, cloud, error, key, normal, rbf

import jaxspsd as sp

CHOLESKY = [sp.pivoted_cholesky, sp.rpcholesky, sp.screened_cholesky]
every_cholesky = pytest.mark.parametrize("sampler", CHOLESKY, ids=lambda s: s.__name__)


def residual_after(K, pivots):
    pivots = list(pivots)
    return K - ref.nystrom(K[:, pivots], K[pivots][:, pivots]) if pivots else K


def test_rpcholesky_draws_by_the_exact_law():
    K = ref.low_rank(6, n=6) + 0.3 * np.eye(6)

    def law(pivots):
        diagonals = [np.diag(residual_after(K, pivots[:i])) for i in range(3)]
        return np.prod([d[j] / d.sum() for d, j in zip(diagonals, pivots, strict=True)])

    ref.assert_follows(ref.many(sp.rpcholesky, K, 3, 20_000), law)


def test_rpcholesky_keeps_its_law_across_rounds():
    # One row takes nearly every proposal of the first round.
    K = ref.low_rank(6, n=6) + np.diag([1e4, 1, 1, 1, 1, 1])
    draws = ref.many(sp.rpcholesky, K, 3, 20_000)
    d = np.diag(residual_after(K, [0]))
    ref.assert_follows(draws[draws[:, 0] == 0, 1:2], lambda o: d[o[0]] / d.sum())


def test_pivoted_cholesky_is_greedy_beyond_its_candidates(x64):
    x = normal(400, 3)
    K = rbf(x, x, 1.0) * np.outer(*[1 + x[:, 0] ** 2 / 9] * 2)
    pivots = sp.pivoted_cholesky(K, 40).tolist()
    assert pivots == [
        np.diag(residual_after(K, pivots[:i])).argmax() for i in range(40)
    ]


@pytest.mark.parametrize("sampler", cases(CHOLESKY, quick=[sp.screened_cholesky]))
@pytest.mark.precision
def test_float32_reaches_round_off_on_smooth_kernels_with_outliers(sampler):
    rng = np.random.default_rng(0)
    for x, scale in [(rng.random((1500, 2)), 0.7), (rng.standard_t(3, (1500, 2)), 2.0)]:
        K = sp.KernelMatrix(sp.RBF(scale), x.astype(np.float32))
        for seed in range(3):
            A = sp.approximate(K, 300, key=key(seed), sampler=sampler)
            ref.assert_distinct(A.indices, 300, 1500)
            assert A.rank < 300 and error(rbf(x, x, scale), A) < 2e-5


@pytest.mark.precision
def test_a_huge_row_hides_no_other():
    x = cloud()
    x[0] *= 1e4
    K = x.astype(np.float64) @ x.T
    A = sp.approximate(K.astype(np.float32), COUNT, key=key())
    assert_close(A.to_dense()[1:, 1:], K[1:, 1:], 1e-4)


def test_the_factor_and_its_inverse_are_nystroms_over_joined_tiles_and_a_short_round():
    x = normal(1500, 6).astype("f4")
    K = sp.KernelMatrix(sp.RBF(1.5), x)
    assert K.tiling.for_columns(32).tiles < K.tiling.tiles
    A = sp.approximate(K, 100, key=key(), model=sp.nystrom)
    squared = np.sum((x[:, None].astype(float) - x[A.indices][None]) ** 2, axis=2)
    C = np.exp(-squared / 4.5)
    expected = ref.nystrom(C, C[A.indices])
    features = np.asarray(A.features(x))
    assert A.rank == 100
    assert_close(features @ features.T, expected, 1e-4)
    assert_close(A @ x, expected @ x, 1e-4)
