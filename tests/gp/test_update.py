import jax
import methods
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import (
    COLUMNS,
    N,
    assert_close,
    cloud,
    counting_programs,
    key,
    lazy,
    normal,
)
from scipy.stats import multivariate_normal

import jaxspsd as sp

X, NEW = cloud(n=N + 30), cloud(n=7, seed=1)
Y, NOISE = (
    normal(N + 30, 2, seed=5, dtype="f4"),
    np.geomspace(0.05, 2, N + 30, dtype="f4"),
)
CHUNKS = [
    slice(N, N + 1),
    slice(N + 1, N + 1),
    slice(N + 1, N + 16),
    slice(N + 16, None),
]


def grown(gp, x=X):
    for rows in CHUNKS:
        gp = gp.update(x[rows], Y[rows], noise=NOISE[rows])
    return gp


def assert_is_dense_gp(gp, K, cross, tolerance, level=0.5):
    noisy = K + np.diag(NOISE.astype(float))
    weights, y = np.linalg.solve(noisy, cross.T).T, Y.astype(float) - level
    mean, variance = gp.predict(NEW)
    assert_close(mean, level + weights @ y, tolerance)
    assert_close(variance, 1 - np.sum(weights * cross, axis=1), tolerance)
    likelihood = multivariate_normal(cov=noisy).logpdf(y.T).sum()
    assert_close(gp.log_marginal_likelihood, likelihood, tolerance)


@pytest.mark.parametrize("model", [sp.nystrom, sp.diagonal_nystrom])
def test_chunks_of_any_size_give_the_refit(model, dtype):
    x, z = X.astype(dtype), X[COLUMNS]
    first = sp.gp_regression(
        model(lazy(x[:N]), COLUMNS), Y[:N], NOISE[:N], prior_mean=0.5
    )
    both = np.vstack([X, NEW])
    Q = ref.nystrom(ref.rbf(both, z), ref.rbf(z, z))
    K = (
        Q[:-7, :-7]
        if model is sp.nystrom
        else ref.with_diagonal(ref.rbf(X, X), Q[:-7, :-7])
    )
    gp = grown(first, x)
    assert_is_dense_gp(gp, K, Q[-7:, :-7], ref.tolerance(dtype))
    assert jax.tree.map(np.shape, gp) == jax.tree.map(np.shape, first)


def test_with_every_row_a_neighbour_vecchia_stays_exact():
    P = sp.vecchia(lazy(X[:N]), NOISE[:N], key=key(), rank=5)
    gp = grown(sp.gp_regression(P, Y[:N], prior_mean=0.5))
    assert_is_dense_gp(gp, ref.rbf(X, X), ref.rbf(NEW, X), 5e-5)


def test_vecchia_conditions_new_rows_on_earlier_ones_and_compiles_once():
    x = normal(900, 2, dtype="f4")
    y = np.sin(4 * x[:, 0]) * x[:, 1] + 0.2 * normal(900, seed=1, dtype="f4")
    K = sp.KernelMatrix(sp.Matern(1.5, 0.5), x)
    first = sp.KernelMatrix(K.kernel, x[:30])
    gp = sp.gp_regression(
        sp.vecchia(first, 0.04, key=key(), rank=5, neighbours=40), y[:30]
    )
    gp = gp.update(x[30:130], y[30:130])
    with counting_programs() as programs:
        for start in range(130, 900, 110):
            gp = gp.update(x[start : start + 110], y[start : start + 110])
    assert not programs
    noisy, new = np.asarray(K.to_dense(), float) + 0.04 * np.eye(900), NEW[:, :2]
    cross = np.asarray(K.cross(new).to_dense(), float)
    weights, (mean, variance) = np.linalg.solve(noisy, cross.T).T, gp.predict(new)
    assert_close(mean, weights @ y, 0.02)
    assert_close(variance, 1 - np.sum(weights * cross, axis=1), 0.02)
    assert (
        abs(gp.log_marginal_likelihood - multivariate_normal(cov=noisy).logpdf(y)) < 2
    )


@pytest.mark.precision
def test_a_thousand_chunks_in_a_scan_build_up_no_float32_error():
    x = np.random.default_rng(0).random((1001, 64, 2), np.float32)
    y = np.sin(5 * x[..., 0]) * x[..., 1] + 0.1 * normal(1001, 64, dtype="f4")
    A = sp.nystrom(sp.KernelMatrix(sp.Matern(1.5, 0.5), x[0]), np.arange(30))
    first = sp.gp_regression(A, y[0], 0.01)
    gp, _ = jax.lax.scan(lambda gp, xy: (gp.update(*xy), None), first, (x[1:], y[1:]))
    features, y = (
        np.asarray(A.features(x.reshape(-1, 2)), float),
        y.ravel().astype(float),
    )
    precision = np.eye(30) + features.T @ features / 0.01
    weights = np.linalg.solve(precision, features.T @ y / 0.01)
    assert_close(gp.mean(x[0]), features[:64] @ weights, 5e-6)
    squares = np.sum((y - features @ weights) ** 2) / 0.01 + weights @ weights
    volume = np.linalg.slogdet(precision)[1] + len(y) * np.log(2 * np.pi * 0.01)
    assert_close(gp.log_marginal_likelihood, -(squares + volume) / 2, 5e-7)
    gram = np.asarray(gp._posterior.weights.sums.gram, float) + np.eye(30)
    assert_close(gram, precision, 1.5e-7)


def test_chunks_of_nearby_sizes_compile_once():
    gp = sp.gp_regression(sp.nystrom(lazy(X[:N]), COLUMNS), Y[:N], 0.1).update(
        X[:9], Y[:9]
    )
    with counting_programs() as programs:
        gp.update(X[:9], Y[:9]).update(X[9:20], Y[9:20])
    assert not programs


@pytest.mark.parametrize("name", ["prototype", "block_nystrom", "spectral_shift"])
def test_other_models_are_refused_by_name(name):
    gp = sp.gp_regression(methods.build(name, lazy(X[:N])), Y[:N], NOISE[:N])
    with pytest.raises(TypeError, match=f"on `{name}`"):
        gp.update(X, Y, noise=0.1)


def test_a_batch_is_updated_inside_a_vmap_and_refused_outside():
    def fit(noise):
        return sp.gp_regression(sp.vecchia(lazy(X[:N]), noise, rank=0), Y[:N])

    batch, rows = jax.vmap(fit)(NOISE[:2]), (X[N:], Y[N:])
    with pytest.raises(ValueError, match="Use it inside a `vmap`"):
        batch.update(*rows)
    means = jax.vmap(lambda gp: gp.update(*rows).mean(NEW))(batch)
    assert_close(means[1], fit(NOISE[1]).update(*rows).mean(NEW), 1e-4)


def test_bad_input_is_refused():
    x, y = pd.DataFrame(X[:9]), pd.DataFrame(Y[:9])
    A, P = (
        sp.nystrom(lazy(X[:N]), COLUMNS),
        sp.vecchia(lazy(X[:N]), NOISE[:N], key=key(), rank=5),
    )
    for gp in (sp.gp_regression(A, Y[:N], NOISE[:N]), sp.gp_regression(P, Y[:N])):
        for message, arguments, noise in [
            ("`noise` is needed", (x, y), None),
            ("`noise`.* must", (x, y), 0.0),
            ("`noise` must", (x, y), -1.0),
            (r"`y_new` must have shape \(9, 2\)", (x, y[0]), 0.1),
            ("`y_new` must be finite", (x, y * np.nan), 0.1),
            ("`x_new` must be finite", (x * np.nan, y), 0.1),
            ("in another order", (x, y[::-1]), 0.1),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                gp.update(*arguments, noise=noise)


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_posterior_on_a_mesh_is_one_devices(is_sparse):
    def results(mesh):
        K = sp.KernelMatrix(sp.RBF(1.5), cloud(n=150), mesh=mesh)
        y = normal(150, dtype="f4")
        if is_sparse:
            given = sp.vecchia(K, 0.1, key=key(), rank=4, neighbours=16), y
        else:
            given = sp.nystrom(K, COLUMNS), y, 0.1
        gp = sp.gp_regression(*given, prior_mean="constant")
        joint = gp.covariance(NEW), gp.sample(NEW, key=key()), *sp.leave_one_out(*given)
        return *joint, *gp.update(NEW, y[:7]).predict(X[:9])

    pairs = zip(results(jax.make_mesh((4,), ("rows",))), results(None), strict=True)
    for found, expected in pairs:
        assert_close(found, expected, 1e-5)
