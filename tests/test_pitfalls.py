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
from marks import cases
from methods import COMPOSITES, MODELS, SAMPLERS, SHIFTED, build, groups_of
from reference import COLUMNS, COUNT, N, assert_close, cloud, error, key, lazy, rbf
from scipy.optimize import nnls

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
# The two right clusters. Of the three points, the farthest from the others is alone.
GROUPS = {
    "three points, repeated": np.arange(N) % 3 == rbf(X[:3], X[:3]).sum(0).argmin(),
    "two distant clusters": np.arange(N) % 2,
}
# Points and a variance that give `lazy(X)`, times that variance.
EQUIVALENT = [(X, 2.0**-40), (X, 2.0**40), (X + FAR, 1.0)]

QUICK_SAMPLERS = ["uniform", "rpcholesky", "pivoted_cholesky", "screened_cholesky"]
every_sampler = pytest.mark.parametrize(
    "sampler", cases(SAMPLERS, quick=QUICK_SAMPLERS)
)
every_builder = pytest.mark.parametrize(
    "name",
    cases(
        [*MODELS, *COMPOSITES],
        slow=["faster", "faster_spectral_shift", "ensemble", "best_of", "meka"],
    ),
)
# The applications see a result's structure, and not the model that made it.
STRUCTURES = cases(
    ["nystrom", "approximate", "spectral_shift", "meka"],
    slow=["spectral_shift", "meka"],
)


@pytest.mark.slow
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


@pytest.mark.slow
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


# These fit a core or weights to a sample, so only their error is near the formula's.
ESTIMATED = ("faster", "faster_spectral_shift", "ensemble")


def formula(name, K, indices, groups=None):
    """What `build` should give, where no entry of K links one cluster to another."""
    S = np.asarray(indices)
    if name == "ensemble":
        members = [formula("nystrom", K, half).ravel() for half in S.reshape(2, -1)]
        if np.array_equal(
            K, np.eye(N)
        ):  # Held-out columns then give no reason to reweight.
            return np.mean(members, axis=0).reshape(K.shape)
        return (nnls(np.transpose(members), K.ravel())[0] @ members).reshape(K.shape)
    C, nystrom = K[:, S], ref.nystrom(K[:, S], K[S][:, S])
    if name == "block_nystrom":
        return np.where(groups[:, None] == groups, K, nystrom)
    return {
        "nystrom": nystrom,
        "meka": nystrom,
        "diagonal_nystrom": ref.with_diagonal(K, nystrom),
        "approximate": ref.with_diagonal(K, nystrom),
        "best_of": ref.with_diagonal(K, nystrom),
        "prototype": ref.prototype(K, C),
        "faster": ref.prototype(K, C),
        "inexact_spectral_shift": ref.prototype(K, C),
        "spectral_shift": ref.spectral_shift(K, C),
        "faster_spectral_shift": ref.spectral_shift(K, C),
    }[name]


@every_builder
def test_hard_points_give_a_psd_result_with_its_true_error(name):
    for case, (x, scale) in HARD.items():
        K, exact = lazy(x, scale), rbf(x, x, scale)
        A = build(name, K)
        values = np.linalg.eigvalsh(np.asarray(A.to_dense(), np.float64))
        assert values[0] > -1e-6 * values[-1], case
        if case in EXACT:
            assert error(exact, A) < 2e-5, case
        elif name in ESTIMATED:
            expected = error(exact, formula(name, exact, A.indices))
            assert abs(error(exact, A) - expected) < 0.05 * expected + 2e-5, case
        else:
            groups = groups_of(A) if name == "block_nystrom" else None
            assert error(formula(name, exact, A.indices, groups), A) < 2e-5, case
        assert abs(sp.relative_error(K, A) - error(exact, A)) < 1e-5, case


@pytest.mark.parametrize("name", SHIFTED)
def test_hard_points_follow_the_formula_with_an_initial_shift(name):
    for case, (x, scale) in HARD.items():
        exact = rbf(x, x, scale)
        C = (exact - 0.25 * np.eye(N))[:, COLUMNS]
        if name.startswith("inexact"):
            expected = ref.inexact_spectral_shift(exact, C, 0.25)
        else:
            expected = ref.spectral_shift(exact, C)
        A = build(name, lazy(x, scale))
        if name.startswith("faster"):
            assert error(exact, A) < 1.1 * error(exact, expected) + 2e-5, case
        else:
            assert error(expected, A) < 2e-5, case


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
    assert_close(build(name, K).to_dense(), expected, 0)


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
        "labels": clustering.labels,
        "predicted": clustering.predict(new),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_applications_ignore_scale_and_offset(name):
    expected = apply_all(lazy(X), build(name, lazy(X)), X, 0.1)
    powers = {"variance": 1, "spectrum": 1, "pca": 1, "embedding": 0.5}
    for x, variance in EQUIVALENT:
        K = lazy(x, variance=variance)
        for what, found in apply_all(K, build(name, K), x, 0.1 * variance).items():
            assert_close(found / variance ** powers.get(what, 0), expected[what], 1e-3)


def spectral_embedding(F, diagonal):
    """The unit rows of two-way clustering, without an eigenvector that is round-off."""
    degrees = np.maximum(F @ F.sum(axis=0), diagonal)
    scaled = F / np.sqrt(np.where(degrees > 0, degrees, np.inf))[:, None]
    vectors, roots, _ = np.linalg.svd(scaled)
    kept = np.sum(roots[:2] > 1e-3 * roots[0])
    return vectors[:, :kept] / np.linalg.norm(vectors[:, :kept], axis=1, keepdims=True)


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("name", STRUCTURES)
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
    assert np.isfinite(found["embedding"]).all()

    rows, labels = np.asarray(found["clustering"]), np.asarray(found["labels"])
    np.testing.assert_array_equal(found["predicted"], labels)
    assert np.isfinite(rows).all() and set(labels.tolist()) <= {0, 1}
    # The identity's eigenvalues are all equal, so any eigenvectors are right.
    if case != "K is the identity":
        expected = spectral_embedding(F, np.diag(dense))
        # Inner products of rows ignore a rotation.
        assert_close(rows @ rows.T, expected @ expected.T, 1e-3)
    if case in GROUPS:
        groups = GROUPS[case]
        np.testing.assert_array_equal(labels == labels[0], groups == groups[0])


@every_builder
def test_at_low_noise_a_gp_fits_and_its_variance_is_never_negative(name):
    x, scale = HARD[SMOOTH]
    y = np.sin(6 * x[:, 0])
    gp = sp.gp_regression(build(name, lazy(x, scale / 3)), y, 1e-5)
    mean, variance = gp.predict(x)
    assert variance.min() >= 0
    assert np.mean((mean - y) ** 2) < 1e-4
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(SAMPLERS)[2:], *MODELS, *COMPOSITES])
def test_a_job_that_cannot_fit_is_refused_at_once(name):
    K = sp.KernelMatrix(sp.RBF(), np.zeros(1_000_000, np.float32))
    size = np.arange(100_000) if name in MODELS else 100_000
    method = getattr(sp, name) if name in SAMPLERS else METHODS[name]
    with pytest.raises(MemoryError, match=r"estimated [\d.]+ GB.*Rank \d+ would"):
        jax.eval_shape(lambda: method(K, size, key=key()))
