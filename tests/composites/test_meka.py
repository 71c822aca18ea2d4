import jax
import numpy as np
import pytest
import reference as ref
from reference import N, assert_close, cloud, error, key, lazy, normal, rbf
from scipy.stats import multivariate_normal

import jaxspsd as sp
from jaxspsd.approximations.approximation import decomposition_of

X = cloud()
DENSE = rbf(X, X)


def blobs(n=60):
    return (
        normal(n, 2) + 30 * np.array([[0, 0], [1, 0], [3, 0]])[np.arange(n) % 3]
    ).astype("f4")


def test_meka_without_links_is_each_clusters_own_model():
    x = blobs()
    A, K = sp.meka(lazy(x), 13, key=key(), clusters=3, links=0), rbf(x, x)
    S = np.asarray(A.indices)
    ref.assert_distinct(S, 13, 60)
    assert sorted(np.bincount(S % 3)) == [4, 4, 5] and A.rank == 13
    assert_close(A.to_dense(), ref.nystrom(K[:, S], K[S][:, S]), 2e-5)
    new = x[:9] + 0.3
    expected = rbf(new, x[S]) @ np.linalg.solve(K[S][:, S], K[S])
    assert_close(A.features(new) @ A.features(x).T, expected, 5e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"sampler": sp.rpcholesky, "model": sp.diagonal_nystrom},
            marks=pytest.mark.slow,
        ),
        pytest.param({"sampler": sp.gaussian_projection}, marks=pytest.mark.slow),
    ],
)
def test_meka_recovers_a_low_rank_array(options):
    K = ref.low_rank(3, np.float32)
    A = sp.meka(K, 16, key=key(), clusters=4, **options)
    assert A.rank == 3 and error(K, A) < 1e-5
    assert error(K, A.features(K) @ A.features(K).T) < 1e-5


@pytest.mark.slow
def test_meka_at_full_rank_is_exact_and_its_error_is_measured():
    A = sp.meka(lazy(X), N, key=key(), clusters=3)
    ref.assert_distinct(A.indices, N)
    assert error(DENSE, A) < 1e-5
    assert_close(sp.relative_error(lazy(2 * X), A), error(rbf(2 * X, 2 * X), A), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("links", [0.3, 1.0])
def test_meka_stays_psd_on_smooth_kernels_with_repeated_rows(links):
    for seed in range(20):
        x = np.random.default_rng(seed).random((100, 5), np.float32)[
            np.arange(200) % 100
        ]
        A = sp.meka(lazy(x, 1.0), 60, key=key(seed), clusters=5, links=links)
        values = np.linalg.eigvalsh(np.asarray(A.to_dense(), np.float64))
        assert values[0] > -1e-6 * values[-1]
        assert np.isfinite(A.solve(x[:, 0], 1e-3)).all()


def smooth(dtype, dimension, n=301, seed=0):
    """Points in the unit cube of `dimension`, as four coordinates."""
    x = np.random.default_rng(seed).random((n, 4))
    return (x * (np.arange(4) < dimension)).astype(dtype)


@pytest.mark.slow
@pytest.mark.precision
@pytest.mark.parametrize(
    ("clusters", "options", "stored"),
    [
        (10, {}, False),
        (2, {"sampler": sp.gaussian_projection, "model": sp.spectral_shift}, False),
        (3, {"sampler": sp.rpcholesky, "model": sp.diagonal_nystrom}, True),
    ],
    ids=["default", "projection and shift", "array and diagonal"],
)
def test_meka_keeps_all_the_digits_of_a_smooth_kernel(clusters, options, stored, dtype):
    for dimension, scale in [(1, 0.3), (1, 1.0), (2, 10.0), (4, 300.0)]:
        x, new = smooth(dtype, dimension, 601), smooth(dtype, dimension, 50, seed=1)
        exact, cross = rbf(x, x, scale), rbf(new, x, scale)
        K = sp.KernelMatrix(sp.RBF(scale), x, block_size=128)
        if stored:
            K, x, new = (a.astype(dtype) for a in (exact, exact, cross))
        A = sp.meka(K, 36 * clusters, key=key(), clusters=clusters, **options)
        assert error(exact, A) < ref.tolerance(dtype)
        assert error(cross, A.features(new) @ A.features(x).T) < ref.tolerance(dtype)
        assert A.shift.max() < ref.tolerance(dtype) / 2
        mean = sp.gp_regression(A, exact[0], 1e-5).mean(new)
        assert_close(mean, cross[:, 0], 1e-3)


def test_meka_refits_a_cluster_within_its_share_of_the_rank():
    A = sp.meka(lazy(smooth(np.float32, 1, N), 0.5), 9, key=key(), clusters=2)
    assert decomposition_of(A).low_rank.live.sum(axis=1).tolist() == [5, 4]


@pytest.mark.slow
def test_meka_far_from_round_off_keeps_each_clusters_own_columns():
    A, alone = (sp.meka(lazy(X), 12, key=key(), clusters=2, links=s) for s in (1, 0))
    np.testing.assert_array_equal(A.indices, alone.indices)
    assert_close(
        decomposition_of(A).low_rank.basis, decomposition_of(alone).low_rank.basis, 1e-5
    )


@pytest.mark.slow
def test_gradients_pass_through_refitted_clusters_with_dead_columns(x64):
    def results(scale, x, new):
        A = sp.meka(
            lazy(x, scale), 36, key=key(), clusters=2, model=sp.diagonal_nystrom
        )
        gp = sp.gp_regression(A, jax.numpy.sin(6 * x[:, 0]), 0.1)
        return jax.numpy.append(gp.log_marginal_likelihood, gp.mean(new))

    def exact(scale):
        noisy, y = rbf(x, x, scale) + 0.1 * np.eye(N), np.sin(6 * x[:, 0])
        mean = rbf(new, x, scale) @ np.linalg.solve(noisy, y)
        return np.append(multivariate_normal(cov=noisy).logpdf(y), mean)

    slopes, line = jax.jit(jax.jacfwd(results)), smooth(np.float64, 1, N)
    repeated = np.outer(np.arange(N) % 8 / 8, np.eye(4)[0])
    # Repeated rows kill columns, and leave the live ones well conditioned. On a smooth
    # kernel, new points reach the basis through weights of 1e13, which magnify each
    # processor's own round-off, and leave the three digits of the manual.
    for x, step, scale, tolerance in [
        (repeated, 0, 0.1, 1e-8),
        (line, 0.01, 0.7, 2e-3),
    ]:
        new = x[:7] + step * np.eye(4)[0]
        found, expected = slopes(scale, x, new), ref.slope(exact, scale, scale / 3000)
        assert_close(found[0], expected[0], 1e-9)
        assert_close(found[1:], expected[1:], tolerance)


def test_mekas_size_is_its_bases_and_links():
    n, rank, clusters = 20_000, 1000, 10
    K, width = sp.KernelMatrix(sp.RBF(), np.zeros((n, 2), np.float32)), rank // clusters
    for links, kept in [(0.2, 9), (1.0, 45)]:
        A = jax.eval_shape(lambda links=links: sp.meka(K, rank, key=key(), links=links))
        stored = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(A))
        assert 1 < stored / (4 * (n * width + (kept + clusters) * width**2)) < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda K: sp.meka(K, 12, key=key(), clusters=3),
        lambda K: sp.meka(K, 12, key=key(), clusters=4, links=0.5),
    ],
    ids=["meka", "sparse meka"],
)
def test_gradients_equal_finite_differences(build, x64):
    x, y = cloud(np.float64), normal(N)

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        A = build(lazy(x, scale))
        return A.solve(y, 0.1) @ y + A.logdet(0.1)

    assert_close(loss(3.0)[1], ref.slope(lambda scale: loss(scale)[0], 3.0), 1e-6)
    # Here K is the identity, and every eigenvalue is repeated.
    assert loss(1e-3)[1] == 0


def test_a_wrapped_cholesky_sampler_is_given_the_unshifted_block():
    def wrapped(K, count, key):
        return sp.rpcholesky(K, count, key=key)

    options = {
        "clusters": 2,
        "links": 0,
        "model": sp.spectral_shift,
        "initial_shift": 2.0,
    }
    A = sp.meka(lazy(X), 12, key=key(), sampler=wrapped, **options)
    ref.assert_distinct(A.indices, 12)
