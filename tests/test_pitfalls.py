"""Inputs that break other libraries, through every sampler, model and application.

The cases differ in values alone, so each method compiles once for points and once for an
array.
"""

import equinox as eqx
import jax
import lineax as lx
import numpy as np
import pytest
import reference as ref
from methods import COMPOSITES, MODELS, SAMPLERS, build
from reference import COLUMNS, COUNT, N, assert_close, cloud, error, key, lazy, rbf

import jaxspsd as sp

# On a grid, so that float32 can move the points by 1e4 exactly.
X = np.round(256 * cloud()) / 256
Y = np.sin(X[:, 0])
FAR = np.float32(1e4)
METHODS = SAMPLERS | MODELS | COMPOSITES

SMOOTH = "smooth, on [0, 1]"
# Points and a length scale.
HARD = {
    "three points, repeated": (X[np.arange(N) % 3], 1.5),
    "K is the identity": (X, 1e-3),
    "K is all ones": (X, 1e6),
    SMOOTH: (np.outer(np.linspace(0, 1, N), np.eye(5)[0]).astype("f4"), 1),
    "two distant clusters": (X + FAR * (np.arange(N) % 2 == 0)[:, None], 1.5),
}
EXACT = ("three points, repeated", "K is all ones", SMOOTH)
# Points and a variance that give `lazy(X)`, times that variance.
EQUIVALENT = [(X, 2.0**-40), (X, 2.0**40), (X + FAR, 1.0)]

# Bases that match MEKA's diagonal blocks to eps span the other blocks only to √eps.
MEKA_ROUND_OFF = np.finfo(np.float32).eps ** 0.5

every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
every_builder = pytest.mark.parametrize("name", [*MODELS, *COMPOSITES])
# The applications see a result's structure, and not the model that made it.
STRUCTURES = ["nystrom", "approximate", "spectral_shift", "meka"]


@every_sampler
def test_a_draw_ignores_scale_offset_and_how_the_matrix_is_given(sampler):
    indices = sampler(lazy(X), COUNT, key=key())
    ref.assert_distinct(indices, COUNT)
    matrices = [lazy(x, variance=variance) for x, variance in EQUIVALENT]
    for K in [*matrices, rbf(X, X).astype(np.float32)]:
        np.testing.assert_array_equal(sampler(K, COUNT, key=key()), indices)


@every_sampler
def test_indices_stay_distinct_when_nothing_is_left_to_sample(sampler):
    arrays = [ref.low_rank(rank, np.float32) for rank in (0, 3)]
    for K in arrays + [lazy(*case) for case in HARD.values()]:
        ref.assert_distinct(sampler(K, COUNT, key=key()), COUNT)


@pytest.mark.parametrize(
    "sampler",
    [*SAMPLERS.values(), sp.gaussian_projection],
    ids=[*SAMPLERS, "projection"],
)
def test_every_sampler_with_every_model_recovers_a_low_rank_matrix(sampler):
    exact = X.astype(np.float64) @ X.T
    for K in (sp.KernelMatrix(sp.Linear(), X, block_size=25), exact.astype(np.float32)):
        sketch = sampler(K, COUNT, key=key())
        for model in MODELS.values():
            A = model(K, sketch, key=key())
            assert A.rank == 5 and error(exact, A) < 1e-5


@every_builder
def test_a_result_ignores_scale_and_offset(name):
    expected = build(name, lazy(X))
    for x, variance in EQUIVALENT:
        A = build(name, lazy(x, variance=variance))
        assert A.rank == expected.rank
        assert_close(A.to_dense() / variance, expected.to_dense(), 1e-4)


@every_builder
def test_hard_points_give_a_psd_result_with_its_true_error(name):
    round_off = MEKA_ROUND_OFF if name == "meka" else 2e-5
    for case, (x, scale) in HARD.items():
        K, exact = lazy(x, scale), rbf(x, x, scale)
        A = build(name, K)
        values = np.linalg.eigvalsh(np.asarray(A.to_dense(), np.float64))
        assert values[0] > -1e-6 * values[-1], case
        assert error(exact, A) < (round_off if case in EXACT else 1), case
        assert abs(sp.relative_error(K, A) - error(exact, A)) < 1e-5, case


def test_meka_keeps_half_the_digits_and_a_gp_divides_its_error_by_the_noise(dtype):
    x, noise = HARD[SMOOTH][0].astype(dtype), 0.1
    exact, round_off = rbf(x, x, 1), np.finfo(dtype).eps ** 0.5
    A = build("meka", lazy(x, 1.0))
    assert error(exact, A) < round_off
    mean, variance = sp.gp_regression(A, Y.astype(dtype), noise).predict(x)
    smoother = np.linalg.solve(exact + noise * np.eye(N), exact).T
    assert np.abs(mean - smoother @ Y).max() < round_off / noise
    assert np.abs(variance - 1 + np.diag(smoother @ exact)).max() < round_off / noise


@every_builder
@pytest.mark.parametrize("rank", [0, 2, 3])
def test_a_singular_block_leaves_dead_columns_and_an_exact_result(name, rank):
    K = ref.low_rank(rank, np.float32)
    A = build(name, K)
    assert A.rank == rank
    assert_close(A.to_dense(), K, 1e-5)
    assert_close(A.features(K[:7]) @ A.features(K).T, K[:7], 1e-5)


@every_builder
def test_an_indefinite_matrix_is_named(name):
    with pytest.raises(ValueError, match="`K` must be positive semi-definite"):
        build(name, np.tanh(4 * X @ X.T))


@every_builder
def test_a_replaced_lengthscale_is_used(name):
    K = eqx.tree_at(lambda K: K.kernel.lengthscale, lazy(X), np.float32(0.8))
    expected = build(name, lazy(X, 0.8)).to_dense()
    np.testing.assert_array_equal(build(name, K).to_dense(), expected)


def apply_all(K, A, new, noise):
    gp, pca = sp.gp_regression(A, Y, noise), sp.kernel_pca(A, 2)
    ridge = sp.kernel_ridge(K, Y, noise, preconditioner=A)
    clustering = sp.spectral_clustering(A, 2, key=key())
    assert ridge.converged
    mean, variance = gp.predict(new)
    return {
        "mean": mean,
        "variance": variance,
        "ridge": ridge.predict(new),
        "spectrum": A.eigenpairs(2)[0],
        "pca": pca.eigenvalues,
        "embedding": pca.transform(new),
        "clustering": clustering.embedding,
        "labels": clustering.predict(new),
    }


@pytest.mark.parametrize("name", STRUCTURES)
def test_applications_ignore_scale_and_offset(name):
    expected = apply_all(lazy(X), build(name, lazy(X)), X, 0.1)
    powers = {"variance": 1, "spectrum": 1, "pca": 1, "embedding": 0.5}
    for x, variance in EQUIVALENT:
        K = lazy(x, variance=variance)
        for what, found in apply_all(K, build(name, K), x, 0.1 * variance).items():
            assert_close(found / variance ** powers.get(what, 0), expected[what], 1e-3)


# MEKA on a smooth kernel has its own test, above.
@pytest.mark.parametrize(
    ("name", "case"),
    [
        (name, case)
        for name in STRUCTURES
        for case in HARD
        if (name, case) != ("meka", SMOOTH)
    ],
)
def test_applications_follow_their_formulas_on_hard_points(name, case):
    x, scale = HARD[case]
    K, exact, noise = lazy(x, scale), rbf(x, x, scale), 0.1 * np.eye(N)
    A = build(name, K)
    found = apply_all(K, A, x, 0.1)
    dense, F = (np.asarray(a, np.float64) for a in (A.to_dense(), A.features(x)))
    smoother = np.linalg.solve(dense + noise, F @ F.T).T
    own = np.maximum(1, np.sum(F * F, axis=1))
    for what, expected, unit in [
        ("mean", smoother @ Y, 1),
        ("variance", own - np.diag(smoother @ F @ F.T), 1),
        ("ridge", exact @ np.linalg.solve(exact + noise, Y), 3),
        ("spectrum", np.linalg.eigvalsh(dense)[:-3:-1], 1),
        ("pca", np.linalg.svd(F - F.mean(axis=0))[1][:2] ** 2, 1),
    ]:
        np.testing.assert_allclose(found[what], expected, 0, 3e-4 * unit, err_msg=what)
    assert (
        np.isfinite(found["embedding"]).all() and np.isfinite(found["clustering"]).all()
    )
    assert set(found["labels"].tolist()) <= {0, 1}


@every_builder
def test_at_low_noise_a_gp_fits_and_its_variance_is_never_negative(name):
    x, scale = HARD[SMOOTH]
    y = np.sin(6 * x[:, 0])
    gp = sp.gp_regression(build(name, lazy(x, scale / 3)), y, 1e-5)
    mean, variance = gp.predict(x)
    assert variance.min() >= 0
    # This noise is below MEKA's round-off.
    assert name == "meka" or np.mean((mean - y) ** 2) < 1e-4
    assert_close(gp.predict(x + 50)[1], np.ones(N), 1e-6)


@every_builder
def test_a_gp_does_not_mix_the_exact_kernel_with_an_approximate_inverse(name):
    K, y, new = lazy(X, 6.0), X[:, 0], X[::-1] / 2
    A = build(name, K)

    def miss(prediction):
        return np.mean((prediction - new[:, 0]) ** 2) / y.var()

    assert miss(sp.gp_regression(A, y, 5e-4).predict(new)[0]) < 0.15
    if name == "nystrom":
        assert miss(K.cross(new) @ A.solve(y, 5e-4)) > 0.15


def test_applications_on_an_array_take_the_cross_block():
    array = rbf(X, X).astype(np.float32)
    expected = apply_all(lazy(X), build("nystrom", lazy(X)), X, 0.1)
    for what, found in apply_all(
        array, build("nystrom", array), array[:7], 0.1
    ).items():
        assert_close(found, expected[what][: len(found)], 1e-3)


def test_applications_keep_the_digits_of_float64_points():
    # With x64 off, float32 alone would round all these points to one.
    x = X.astype(np.float64) + 1.4e9
    expected = apply_all(lazy(X), build("approximate", lazy(X)), X, 0.1)
    for what, found in apply_all(
        lazy(x), build("approximate", lazy(x)), x, 0.1
    ).items():
        assert_close(found, expected[what], 1e-3)


@pytest.mark.parametrize("name", [*list(SAMPLERS)[2:], *MODELS, *COMPOSITES])
def test_an_operator_is_refused_by_name_where_entries_are_needed(name):
    operator = lx.MatrixLinearOperator(jax.numpy.eye(N))
    arguments = [COLUMNS, sp.Landmarks(X)] if name in MODELS else [COUNT]
    if name in MODELS and name not in (
        "nystrom",
        "prototype",
        "inexact_spectral_shift",
    ):
        arguments.append(sp.Projection(X))
    for argument in arguments:
        with pytest.raises(
            TypeError, match=f"`{name}` needs entries|`Landmarks` need a"
        ):
            METHODS[name](operator, argument, key=key())


@pytest.mark.parametrize("name", [*list(SAMPLERS)[2:], *MODELS, *COMPOSITES])
def test_a_job_that_cannot_fit_is_refused_at_once(name):
    K = sp.KernelMatrix(sp.RBF(), np.zeros(1_000_000, np.float32))
    size = np.arange(100_000) if name in MODELS else 100_000
    method = getattr(sp, name) if name in SAMPLERS else METHODS[name]
    with pytest.raises(MemoryError, match=r"estimated [\d.]+ GB.*Rank \d+ would"):
        jax.eval_shape(lambda: method(K, size, key=key()))
