import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import assert_close, key, normal, rbf, tolerance
from scipy.stats import multivariate_normal

import jaxspsd as sp

N, SCALE, RANK, NEIGHBOURS = 401, 0.5, 10, 40
X, NEW = normal(N, 3), normal(9, 3, seed=1)
Y = np.sin(2 * X[:, :2]) + 0.2 * normal(N, 2, seed=2)
NOISE = np.geomspace(0.03, 0.3, N)


def matrix(x=X, scale=SCALE, dtype=np.float32, **options):
    return sp.KernelMatrix(sp.RBF(scale), x.astype(dtype), **options)


def build(K, noise=NOISE, **options):
    return sp.vecchia(
        K, noise, **{"key": key(), "rank": RANK, "neighbours": NEIGHBOURS} | options
    )


def exact_gp(K, cross, prior, y, noise):
    weights = np.linalg.solve(K + noise * np.eye(len(K)), cross.T).T
    return weights @ y, prior - np.sum(weights * cross, axis=1)


def by_definition(K, noise, pattern):
    """Each block's Gaussian conditional on its neighbours, under the Nyström residual."""
    S = np.asarray(pattern.columns)
    low_rank = ref.nystrom(K[:, S], K[S][:, S]) if len(S) else 0 * K
    R, precision = K - low_rank + noise * np.eye(len(K)), 0 * K
    for own, given in zip(
        np.asarray(pattern.members), np.asarray(pattern.neighbours), strict=True
    ):
        own, given = own[own >= 0], given[given >= 0]
        regression = np.linalg.solve(R[given][:, given], R[given][:, own]).T
        innovation = np.eye(len(K))[own] - regression @ np.eye(len(K))[given]
        precision += innovation.T @ np.linalg.solve(
            innovation @ R @ innovation.T, innovation
        )
    return low_rank + np.linalg.inv(precision)


@pytest.mark.parametrize("rank", [RANK, pytest.param(0, marks=pytest.mark.slow)])
def test_it_is_its_definition_and_its_results_are_its_dense_matrixs(rank, dtype):
    P, bound = build(matrix(dtype=dtype), rank=rank), 5 * tolerance(dtype)
    dense = by_definition(rbf(X, X, SCALE), NOISE, P.pattern)
    assert P.ok and P.dtype == dtype and P.shape == (N, N)
    assert 1e-3 < ref.error(rbf(X, X, SCALE) + np.diag(NOISE), dense) < 0.3
    assert_close(P.to_dense(), dense, bound)
    assert_close(P.solve(Y), np.linalg.solve(dense, Y), bound)
    assert_close(P.logdet(), np.linalg.slogdet(dense)[1], bound)
    likelihood = multivariate_normal(cov=dense).logpdf(Y.T).sum()
    assert_close(sp.gp_regression(P, Y).log_marginal_likelihood, likelihood, bound)


def test_samples_have_its_covariance():
    P = build(matrix())
    draws = np.asarray(P.sample((100, 200), key=key()), np.float64).reshape(-1, N)
    assert np.abs(draws.T @ draws / len(draws) - P.to_dense()).max() < 0.06


@pytest.mark.parametrize("n", [1, 70])
def test_with_every_row_a_neighbour_it_is_the_exact_gp(n):
    x, y = X[:n], Y[:n, 0]
    gp = sp.gp_regression(sp.vecchia(matrix(x), 0.1, key=key(), rank=5), y)
    expected = exact_gp(rbf(x, x, SCALE), rbf(NEW, x, SCALE), 1, y, 0.1)
    for found, exact in zip(
        (*gp.predict(NEW), gp.mean(NEW)), (*expected, expected[0]), strict=True
    ):
        assert_close(found, exact, 5e-5)


def test_with_all_rows_but_one_as_neighbours_it_is_still_the_matrix():
    P = build(matrix(), neighbours=N - 1)
    assert_close(P.to_dense(), rbf(X, X, SCALE) + np.diag(NOISE), 1e-4)


def test_a_prediction_is_its_formula_and_ignores_the_other_points(x64):
    P, K, cross = build(matrix(dtype=np.float64)), rbf(X, X, SCALE), rbf(NEW, X, SCALE)
    gp, S, dense = (
        sp.gp_regression(P, Y),
        np.asarray(P.pattern.columns),
        np.asarray(P.to_dense()),
    )
    low_rank = (
        np.vstack([K, cross])[:, S] @ np.linalg.inv(np.linalg.cholesky(K[S][:, S])).T
    )
    F, features = low_rank[:N], low_rank[N:]
    R = K - F @ F.T + np.diag(NOISE)
    w, covariance = (
        F.T @ np.linalg.solve(dense, Y),
        np.eye(RANK) - F.T @ np.linalg.solve(dense, F),
    )
    mean, variance = gp.predict(NEW)
    for i, f in enumerate(features):
        near = np.argsort(-cross[i])[:64]
        k = cross[i, near] - F[near] @ f
        a = np.linalg.solve(R[near][:, near], k)
        g = f - a @ F[near]
        assert_close(mean[i], f @ w + a @ (Y - F @ w)[near], 1e-9)
        assert_close(variance[i], 1 - f @ f - a @ k + g @ covariance @ g, 1e-9)
    assert_close(gp.predict(NEW[3:4])[0], mean[3:4], 1e-12)


def periodic(a, b):
    return jnp.exp(-2 * jnp.sum(jnp.sin(jnp.pi * (a - b)) ** 2) / 0.1**2)


def wide(n, seed):
    return np.random.default_rng(seed).random((n, 2)) * [20, 20]


UNITS = np.array([1e-3, 1e3])
# A kernel, and the points that it is given. In all but the first, Euclidean distance
# misleads.
GEOMETRIES = {
    "narrow": (lambda: sp.Matern(1.5, 0.5), lambda x: x),
    "units": (lambda: sp.Matern(1.5, 0.5 * UNITS), lambda x: x * UNITS),
    "sum": (lambda: sp.RBF([0.4, 0.5]) * sp.RBF(9.0) + sp.Linear(1e-3), lambda x: x),
    "periodic": (lambda: periodic, lambda x: x),
    "callable": (
        lambda: functools.partial(sp.RBF(0.4 * UNITS).__call__),
        lambda x: x * UNITS,
    ),
    "array": (lambda: sp.RBF(0.4), lambda x: x),
}


@pytest.mark.parametrize(
    "name",
    cases(
        [*GEOMETRIES], slow=["narrow", "units", "sum", "callable", "array", "periodic"]
    ),
)
def test_neighbours_come_from_the_kernel(name):
    kernel, place = GEOMETRIES[name]
    x = place(wide(2100, 0)).astype(np.float32)
    whole = np.asarray(sp.KernelMatrix(kernel(), x).to_dense(), np.float64)
    K, cross, noisy = (
        whole[:2000, :2000],
        whole[2000:, :2000],
        whole[:2000, :2000] + 0.01 * np.eye(2000),
    )
    y = np.linalg.cholesky(noisy) @ normal(2000)
    given, new = (
        (K.astype("f4"), cross)
        if name == "array"
        else (sp.KernelMatrix(kernel(), x[:2000]), x[2000:])
    )
    gp = sp.gp_regression(
        sp.vecchia(given, 0.01, key=key(), rank=RANK, neighbours=96), y
    )
    assert (
        abs(gp.log_marginal_likelihood - multivariate_normal(cov=noisy).logpdf(y)) < 20
    )
    expected = exact_gp(K, cross, np.diag(whole)[2000:], y, 0.01)
    assert np.std(gp.predict(new)[0] - expected[0]) < 0.02 * y.std()
    assert_close(gp.predict(new)[1], expected[1], 0.02)


@pytest.mark.slow
def test_gradients_equal_finite_differences_with_or_without_the_pattern(x64):
    pattern = build(matrix(dtype=np.float64)).pattern

    def loss(t, **options):
        K = matrix(X + t[0] * X[::-1], SCALE + t[1], np.float64)
        gp = sp.gp_regression(build(K, NOISE * (1 + t[2]), **options), Y)
        return gp.log_marginal_likelihood + sum(map(jnp.sum, gp.predict(NEW)))

    fixed = jax.jit(
        jax.value_and_grad(functools.partial(loss, key=None, pattern=pattern))
    )
    expected = [ref.slope(lambda s, e=e: fixed(s * e)[0], 0.0, 1e-6) for e in np.eye(3)]
    np.testing.assert_allclose(fixed(np.zeros(3))[1], expected, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.zeros(3)), expected, 1e-6)


@pytest.mark.slow
def test_a_sweep_equals_a_loop_and_isolates_a_bad_member():
    def run(scale, noise):
        P = build(matrix(scale=scale), noise * jnp.asarray(NOISE))
        return P.ok, P.logdet(), *sp.gp_regression(P, Y).predict(NEW)

    settings = np.array([[0.5, 1.0], [0.5, -1.0], [0.7, 2.0]], np.float32)
    ok, *swept = jax.jit(jax.vmap(run))(*settings.T)
    assert ok.tolist() == [True, False, True] and all(
        np.isnan(r[1]).all() for r in swept
    )
    for member in (0, 2):
        chex.assert_trees_all_close(
            [r[member] for r in swept],
            list(run(*settings[member])[1:]),
            rtol=1e-4,
            atol=1e-4,
        )


@pytest.mark.slow
def test_a_mesh_gives_one_devices_results():
    def run(mesh):
        P = build(matrix(mesh=mesh))
        return P.logdet(), P.solve(Y), *sp.gp_regression(P, Y).predict(NEW)

    for found, expected in zip(
        run(jax.make_mesh((4,), ("rows",))), run(None), strict=True
    ):
        assert_close(found, expected, 1e-4)


def test_it_preconditions_the_exact_solve():
    K, noisy = matrix(), rbf(X, X, SCALE) + np.diag(NOISE)
    P = build(K)
    ours, low_rank = (
        sp.pcg(K, Y, NOISE, preconditioner=A)
        for A in (P, sp.nystrom(K, np.arange(RANK + NEIGHBOURS)))
    )
    assert ours.converged and 2 * ours.steps < low_rank.steps
    assert_close(ours.value, np.linalg.solve(noisy, Y), 3e-3)
    assert_close(sp.as_preconditioner(P).mv(Y[:, 0]), P.solve(Y[:, 0]), 1e-5)


@pytest.mark.parametrize("distinct", [1, 7, 40])
def test_repeated_rows_are_harmless(distinct):
    x = X[np.arange(N) % distinct]
    mean, variance = sp.gp_regression(
        build(matrix(x), neighbours=NEIGHBOURS), Y
    ).predict(x[:9])
    expected = exact_gp(rbf(x, x, SCALE), rbf(x[:9], x, SCALE), 1, Y, NOISE)
    assert np.abs(mean - expected[0]).max() < 0.01
    assert_close(variance, expected[1], 0.02)


REFUSALS = {
    "`noise` must be positive.*0": lambda: build(matrix(), 0 * NOISE),
    "`noise` must be finite": lambda: build(matrix(), np.nan * NOISE),
    "round-off swamps `noise`.*float64": lambda: build(matrix(scale=5.0), 1e-7 * NOISE),
    "`K` must be positive semi-definite": lambda: sp.vecchia(
        np.array([[1, 2], [2, 1.0]]), 0.1, rank=0
    ),
    "needs a `key`.*or a `pattern`": lambda: build(matrix(), key=None),
    "`neighbours` must be at least 0": lambda: build(matrix(), neighbours=-1),
    "`pattern` must be a `Vecchia`'s": lambda: build(matrix(), pattern=build(matrix())),
    "`pattern` was made for 401 rows, but `K` has 400": lambda: build(
        matrix(X[1:]), 0.1, pattern=build(matrix()).pattern
    ),
    "`noise` must be left out": lambda: sp.gp_regression(build(matrix()), Y, 0.1),
    "`noise` is needed": lambda: sp.gp_regression(sp.nystrom(matrix(), [0]), Y),
    "`A` must be an `Approximation`.*Vecchia": lambda: sp.kernel_pca(
        build(matrix()), 2
    ),
    r"`preconditioner` has shape \(401, 401\)": lambda: sp.pcg(
        matrix(X[1:]), Y[1:], 0.1, preconditioner=build(matrix())
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSALS[message]()


@pytest.mark.precision
def test_a_low_noise_holds_in_float32_where_the_rank_runs_out():
    season = sp.Periodic(1.0003, 2.9, 80.0) * sp.RBF(900.0, 0.75)
    kernel = sp.RBF(37.0, 1000.0) + season + sp.Matern(1.5, 0.3, 0.15)
    K = sp.KernelMatrix(kernel, np.arange(1995, 2018, 1 / 52))
    exact = np.linalg.slogdet(np.asarray(K.to_dense(), float) + 0.03 * np.eye(1196))[1]
    for seed in range(5):
        assert abs(sp.vecchia(K, 0.03, key=key(seed)).logdet() - exact) < 0.01 * abs(
            exact
        )
