"""The four estimators that subclass scikit-learn's, beside their parents."""

import pickle
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from marks import cases
from reference import assert_close, normal
from sklearn.base import clone
from sklearn.datasets import make_circles
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxspsd as sp
from jaxspsd.gp.learning import job
from jaxspsd.sklearn import (
    GaussianProcessRegressor,
    KernelPCA,
    KernelRidge,
    SpectralClustering,
    base,
    gp_kernels,
    kernel_pca,
    posterior,
    ridge_solvers,
)
from jaxspsd.sklearn.base import ApproximatingEstimator
from jaxspsd.sklearn.parameters import estimator
from jaxspsd.sklearn.precision import float64

# On up to 256 rows `vecchia` is the dense system.
N = 500
X, NEW = normal(N, 2), normal(40, 2, seed=1)
Y = np.sin(2 * X) + 0.1 * normal(N, 2, seed=2) + [5, 0]
WEIGHTS = np.r_[0, 0, np.linspace(0.5, 2, N - 2)]


@pytest.fixture(autouse=True)
def lower_limits(monkeypatch):
    """The default `rank` then treats small tables as it would large ones."""
    monkeypatch.setattr(base, "EXACT_UP_TO", 100)
    monkeypatch.setattr(base, "DEFAULT_FEATURES", 12)
    for module in (base, kernel_pca, ridge_solvers):
        monkeypatch.setattr(module, "MOST_FEATURES", 100)


def both(kind, rank=None, **parameters):
    return kind(rank=rank, **parameters), kind.__bases__[1](**parameters)


def fitted(kind, x, *arguments, **parameters):
    """Ours, by its own code and through a pickle; and scikit-learn's."""
    ours, peer = (model.fit(x, *arguments) for model in both(kind, **parameters))
    assert ours._approximation is not None
    return pickle.loads(pickle.dumps(ours)), peer


def assert_approximates(found, expected, tolerance):
    assert_close(found, expected, tolerance)
    assert np.abs(found - expected).max() > 1e-9 * np.abs(expected).max(), (
        "It is exact."
    )


def table(width, density=None, n=N + 40):
    """Training and new points off the origin, sparse if they have a `density`."""
    x = 0.5 + normal(n, width, seed=3)
    if density:
        x = scipy.sparse.csr_matrix(
            x * (np.random.default_rng(0).random(x.shape) < density)
        )
    return x[:-40], x[-40:]


def test_a_parameter_that_scikit_learn_adds_later_has_its_default():
    class Later:
        def __init__(self, alpha=1, novelty=7): ...

    @estimator
    class Ours(ApproximatingEstimator, Later):
        alpha: int = 2

    assert Ours().novelty == 7 and Ours().alpha == 2


def test_one_row_above_the_limit_a_wide_linear_ridge_is_still_exact(monkeypatch):
    monkeypatch.undo()
    x, new = table(768, n=4041)
    y = x @ normal(768)
    assert KernelRidge()._is_exact_on(4000)
    expected = new @ np.linalg.solve(x.T @ x + np.eye(768), x.T @ y)
    model = KernelRidge().fit(x, y)
    assert model._approximation is not None
    assert_close(model.predict(new), expected, 1e-9)


# Each has more features than `DEFAULT_FEATURES`.
FINITE = {
    "linear": (table(150), {}),
    "cosine": (table(150), {"kernel": "cosine"}),
    "sparse": (table(80, 0.2), {}),
    "sparse and wide": (table(900, 0.05), {}),
    "sparse cosine": (table(900, 0.05), {"kernel": "cosine"}),
    "poly": (table(5), {"kernel": "poly"}),
    "sparse poly": (
        table(9, 0.5),
        {"kernel": "poly", "degree": 2, "gamma": 0.3, "coef0": 2},
    ),
    "homogeneous": (table(5), {"kernel": "poly", "coef0": 0}),
}


@pytest.mark.parametrize("case", FINITE)
def test_ridge_with_a_kernel_of_finite_rank_is_exact(case):
    (x, new), options = FINITE[case]
    ours, peer = fitted(KernelRidge, x, Y, WEIGHTS, alpha=[0.1, 2.0], **options)
    assert_close(ours.predict(new), peer.predict(new), 1e-8)
    assert_close(ours.dual_coef_, peer.dual_coef_, 1e-8)


@pytest.mark.parametrize("case", FINITE)
def test_pca_with_a_kernel_of_finite_rank_is_exact(case):
    (x, new), options = FINITE[case]
    ours, peer = fitted(KernelPCA, x, n_components=4, random_state=0, **options)
    assert_close(ours.transform(new), peer.transform(new), 1e-8)
    assert_close(ours.eigenvalues_, peer.eigenvalues_, 1e-9)
    assert_close(ours.eigenvectors_, peer.eigenvectors_, 1e-8)


def test_more_features_than_rows_are_left_to_scikit_learn():
    x, new = table(600)
    ours, peer = (model.fit(x, Y) for model in both(KernelRidge))
    assert_close(ours.predict(new), peer.predict(new), 1e-12)
    x = FINITE["sparse and wide"][0][0]
    assert_close(*(model.fit(x).eigenvalues_ for model in both(KernelPCA)), 1e-12)


@pytest.mark.slow
def test_the_librarys_kernels_of_finite_rank_get_all_their_columns(monkeypatch):
    monkeypatch.setattr(base, "MOST_FEATURES", 400)
    x, new = table(300)
    ours = KernelRidge(kernel=sp.Linear()).fit(x, Y)
    assert_close(ours.predict(new), both(KernelRidge)[1].fit(x, Y).predict(new), 1e-8)
    options = {"kernel": gp.DotProduct(), "alpha": 1.0, "optimizer": None}
    ours, peer = fitted(GaussianProcessRegressor, x, Y, **options)
    assert_close(ours.predict(new), peer.predict(new), 1e-6)


@pytest.mark.parametrize("alpha", [0, 1e-14])
def test_a_linear_ridge_with_no_penalty_is_least_squares(alpha):
    def with_dependent_columns(x):
        return np.c_[x, x[:, 0] - x[:, 1], 0 * x[:, 0]]

    x, new = map(with_dependent_columns, table(20))
    expected = new @ np.linalg.lstsq(x, Y)[0]
    model = KernelRidge(alpha).fit(x, Y)
    assert_close(model.predict(new), expected, 1e-9)
    assert_close(new @ x.T @ model.dual_coef_, expected, 1e-2)
    units = np.geomspace(1e-3, 1e9, 22)
    assert_close(model.fit(x * units, Y).predict(new * units), expected, 1e-8)


def test_columns_far_from_the_origin_give_the_right_ridge_or_a_warning():
    x, new = table(100)
    y = x @ normal(100)
    stacked = np.vstack([x + 3e5, np.eye(100)])
    expected = (new + 3e5) @ np.linalg.lstsq(stacked, np.r_[y, np.zeros(100)])[0]
    assert_close(KernelRidge().fit(x + 3e5, y).predict(new + 3e5), expected, 3e-3)
    with pytest.warns(ConvergenceWarning, match="Round-off .* Standardise"):
        KernelRidge().fit(x + 1e7, y)


def test_a_singular_gram_matrix_of_many_sparse_rows_is_still_solved():
    # A sparse product sums in order, so equal terms build up round-off.
    x = np.tile([[0.1, 0.3, 0.7], [0.3, 0.1, 0.7]], (20_000, 1))
    y = x[:, 0]
    model = KernelRidge(0).fit(scipy.sparse.csr_matrix(x), y)
    assert_close(model.predict(x[:2]), y[:2], 1e-9)


def test_an_iterative_solve_that_stops_short_says_so():
    x = FINITE["sparse and wide"][0][0] @ scipy.sparse.diags(np.geomspace(1, 1e9, 900))
    with pytest.warns(ConvergenceWarning, match="not converge. Standardise"):
        KernelRidge().fit(x, Y)


class OnlyAnArray:
    def __array__(self, dtype=None, copy=None):
        return WEIGHTS

    def __array_function__(self, *_):
        raise TypeError


@pytest.mark.parametrize(
    "weights",
    [list(WEIGHTS), pd.Series(WEIGHTS), OnlyAnArray(), WEIGHTS > 1, 3, 0.5],
    ids=lambda weights: type(weights).__name__,
)
def test_sample_weight_may_be_any_array_like(weights):
    ours, peer = fitted(KernelRidge, X, Y, weights, alpha=100)
    assert_close(ours.predict(NEW), peer.predict(NEW), 1e-10)


@pytest.mark.parametrize("weights", [-WEIGHTS, 0 * WEIGHTS, WEIGHTS[1:], np.nan])
def test_bad_weights_are_refused_by_name(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        KernelRidge().fit(X, Y, weights)


@pytest.mark.parametrize("y", [Y.astype("f4"), Y[:, :1], Y[:, 0] > 5])
def test_ridge_has_scikit_learns_dtypes_and_shapes(y):
    ours, peer = fitted(KernelRidge, X.astype("f4"), y, alpha=100)
    found, expected = (model.predict(NEW.astype("f4")) for model in (ours, peer))
    assert found.dtype == expected.dtype == ours.dual_coef_.dtype
    assert_close(found, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_approximate_ridge_takes_weights_and_an_alpha_for_each_target(form):
    options = {"kernel": "rbf", "gamma": 0.5, "alpha": [0.1, 2.0], "rank": 120}
    ours, peer = fitted(KernelRidge, form(X), Y, WEIGHTS, **options)
    # Dense points are refined, here to round-off.
    check = assert_close if form is np.asarray else assert_approximates
    check(ours.predict(form(NEW)), peer.predict(form(NEW)), 2e-3)
    check(ours.dual_coef_, peer.dual_coef_, 0.02)
    assert ours.set_params(rank=N).fit(X, Y)._approximation is None


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0, 1e-14])
@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
@pytest.mark.filterwarnings("ignore:`alpha` was raised")
def test_ridge_by_vecchia_interpolates_with_no_penalty(kernel, alpha):
    x, new = np.tanh(X), np.tanh(NEW)
    model = KernelRidge(alpha, kernel=kernel, rank=80).fit(x, np.sin(x))
    assert_close(model.predict(x[:40]), np.sin(x[:40]), 1e-4)
    assert_close(model.predict(new), np.sin(new), 1e-4 if kernel == "rbf" else 0.02)


def test_round_off_at_a_tiny_alpha_is_not_taken_for_a_poor_fit():
    model = KernelRidge(1e-14, kernel="rbf", rank=80).fit(X, np.sin(X))
    assert_close(model.predict(NEW / 2), np.sin(NEW / 2), 1e-4)


def test_an_alpha_too_small_for_repeated_rows_is_raised_by_name(monkeypatch):
    # At the usual floor, whether these rows' matrix is definite is a matter of round-off.
    monkeypatch.setattr(posterior, "_LEAST_NOISE", 1e-20)
    x = X[np.arange(N) % 50]
    with pytest.warns(UserWarning, match="`alpha` was raised by 1e-"):
        model = KernelRidge(0, kernel="rbf", gamma=0.05, rank=80).fit(x, np.sin(x))
    assert_close(model.predict(x[:40]), np.sin(x[:40]), 1e-4)


@pytest.mark.parametrize("solver", ["auto", "arpack"])
def test_pca_has_scikit_learns_attributes_and_inverse(solver):
    options = {"n_components": 3, "kernel": "poly", "fit_inverse_transform": True}
    ours, peer = fitted(KernelPCA, X, eigen_solver=solver, max_iter=999, **options)
    assert_close(clone(ours).fit_transform(X), peer.fit_transform(X), 1e-9)
    for name in ("eigenvalues_", "eigenvectors_", "gamma_", "dual_coef_"):
        assert_close(getattr(ours, name), getattr(peer, name), 1e-6)
    embedded = ours.transform(NEW)
    assert_close(
        ours.inverse_transform(embedded), peer.inverse_transform(embedded), 1e-6
    )
    assert len(ours.get_feature_names_out()) == 3


@pytest.mark.parametrize(
    "options", [{}, {"n_components": 5}, {"n_components": 5, "remove_zero_eig": True}]
)
def test_pca_has_as_many_components_as_scikit_learns(options):
    ours, peer = fitted(KernelPCA, X, **options)
    assert_close(ours.transform(NEW), peer.transform(NEW), 1e-9)


def test_approximate_pca_is_near_scikit_learns():
    ours, peer = fitted(KernelPCA, X, n_components=3, kernel="rbf", rank=60)
    assert_approximates(ours.transform(NEW), peer.transform(NEW), 2e-3)


@pytest.mark.parametrize("labels", ["kmeans", "discretize", "cluster_qr"])
def test_approximate_clustering_separates_rings_as_scikit_learn_does(labels):
    x = make_circles(N, factor=0.3, noise=0.03, random_state=0)[0]
    options = {"assign_labels": labels, "eigen_solver": "arpack", "random_state": 0}
    ours, peer = both(SpectralClustering, 80, n_clusters=2, gamma=15.0, **options)
    assert adjusted_rand_score(ours.fit_predict(x), peer.fit_predict(x)) == 1
    degrees = ours.affinity_matrix_ @ np.ones(N)
    assert_approximates(degrees, peer.affinity_matrix_.sum(axis=1), 0.01)


def test_clustering_takes_exact_features_too():
    x = np.abs(table(60)[0]) + np.repeat(np.eye(3), 20, axis=1)[np.arange(N) % 3]
    ours, peer = both(
        SpectralClustering, n_clusters=3, affinity="cosine", random_state=0
    )
    assert adjusted_rand_score(ours.fit_predict(x), peer.fit_predict(x)) == 1
    assert_close(ours.affinity_matrix_ @ Y, peer.affinity_matrix_ @ Y, 1e-12)


@pytest.fixture
def allow_passes(monkeypatch):
    """As if the rows were so many that only `count` passes were affordable."""
    return lambda count: monkeypatch.setattr(job, "MOST_PASSES", count)


def stated_error(model, *data):
    with pytest.warns(ConvergenceWarning, match=f"Raise `rank`: at {N}") as caught:
        model.fit(*data)
    return int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100


POOR = {
    "ridge by vecchia": (KernelRidge, {"kernel": "rbf", "alpha": 0.01}),
    "ridge by nystroem": (KernelRidge, {"kernel": "poly"}),
    "ridge on a matrix": (KernelRidge, {"kernel": "precomputed", "alpha": 0.01}),
    "gp": (GaussianProcessRegressor, {"kernel": gp.RBF(3.0), "optimizer": None}),
}


@pytest.mark.parametrize("case", cases(POOR, slow=["gp", "ridge by vecchia"]))
def test_poor_predictions_come_with_a_warning_of_their_error(case, allow_passes):
    allow_passes(0)
    kind, options = case
    x, new = table(10)
    y = np.sin(x[:, 0] * x[:, 1]) + x[:, 2]
    if options["kernel"] == "precomputed":
        x, new = rbf_kernel(x), rbf_kernel(new, x)
    ours, peer = both(kind, 20, **options)
    stated = stated_error(ours, x, y)
    error = np.sqrt(np.mean((ours.predict(new) - peer.fit(x, y).predict(new)) ** 2))
    assert 0.5 < stated / (error / y.std()) < 2


@pytest.mark.parametrize(
    "model",
    [
        KernelPCA(3, kernel="rbf", rank=20),
        KernelPCA(3, kernel="rbf", gamma=100.0, rank=20),  # K is the identity.
        KernelPCA(rank=8),
        SpectralClustering(3, gamma=0.3, rank=20),
    ],
)
def test_a_poor_embedding_comes_with_a_warning(model, allow_passes):
    allow_passes(0)
    assert stated_error(model, table(10)[0]) > 0.04


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gp", "ridge by vecchia"])
def test_refinement_brings_poor_predictions_to_scikit_learns_in_any_units(case):
    (kind, options), (x, new) = POOR[case], table(10)
    y = np.sin(x[:, 0] * x[:, 1]) + x[:, 2]
    for unit in (1e-4, 1e4):
        ours, peer = fitted(kind, x, unit * y, rank=20, **options)
        assert (ours.predict(new) - peer.predict(new)).std() < 0.005 * unit * y.std()


def test_refinement_brings_poor_components_to_scikit_learns_or_warns(allow_passes):
    (x, new), options = table(10), {"n_components": 3, "kernel": "rbf", "rank": 20}
    ours, peer = fitted(KernelPCA, x, **options)
    assert_close(ours.transform(new), peer.transform(new), 2e-3)
    assert_close(ours.eigenvectors_, peer.eigenvectors_, 2e-3)
    allow_passes(1)
    assert stated_error(KernelPCA(**options), x) > 0.04


@pytest.mark.slow
def test_refinement_brings_poor_clusters_to_scikit_learns_or_warns(allow_passes):
    x, options = (
        table(10)[0],
        {"n_clusters": 3, "gamma": 0.3, "assign_labels": "cluster_qr"},
    )
    ours, peer = both(SpectralClustering, 20, random_state=0, **options)
    assert adjusted_rand_score(ours.fit_predict(x), peer.fit_predict(x)) > 0.99
    allow_passes(1)
    assert stated_error(ours, x) > 0.04


@pytest.mark.slow
def test_the_approximate_gp_learns_and_predicts_as_scikit_learns():
    fixed = gp.DotProduct(0.5, "fixed")
    kernel = gp.ConstantKernel() * gp.Matern([1.0, 1.0]) + fixed + gp.WhiteKernel()
    options = {"normalize_y": True, "alpha": np.linspace(0, 0.01, N), "rank": 80}
    ours, peer = fitted(GaussianProcessRegressor, X, Y, kernel=kernel, **options)
    assert not hasattr(ours, "L_") and ours.kernel_.k1.k2 == fixed
    assert_close(ours.kernel_.theta, peer.kernel_.theta, 0.01)
    theta = ours.kernel_.theta + 0.2
    pairs = [model.log_marginal_likelihood(theta, True) for model in (ours, peer)]
    peer.set_params(kernel=ours.kernel_, optimizer=None).fit(X, Y)
    for flag in ("return_std", "return_cov"):
        found = (model.predict(NEW, **{flag: True}) for model in (ours, peer))
        pairs = [a + b for a, b in zip(pairs, found, strict=True)]
    for found, expected in zip(*pairs, strict=True):
        assert_approximates(found, expected, 3e-3)
    assert_approximates(ours.alpha_, peer.alpha_, 5e-3)
    assert_close(ours.log_marginal_likelihood(), peer.log_marginal_likelihood(), 1e-4)
    draws, (mean, deviation) = ours.sample_y(NEW, 4000), peer.predict(NEW, True)
    assert_close(draws.mean(axis=2), mean, 3e-3)
    assert_close(draws.std(axis=2), deviation, 0.05)


@pytest.mark.slow
def test_on_few_rows_the_gps_own_code_is_exact():
    x, y = X[:120], Y[:120]
    kernel = gp.ConstantKernel() * gp.Matern([1.0, 1.0]) + gp.WhiteKernel(0.1)
    options = {"normalize_y": True, "alpha": np.linspace(0, 0.01, 120), "rank": 40}
    ours, peer = fitted(
        GaussianProcessRegressor, x, y, kernel=kernel, optimizer=None, **options
    )
    found, expected = (
        (
            *model.log_marginal_likelihood(kernel.theta + 0.2, True),
            *model.predict(NEW, return_std=True),
            *model.predict(NEW, return_cov=True),
            model.alpha_,
            model.log_marginal_likelihood(),
        )
        for model in (ours, peer)
    )
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-8)


def test_every_translated_kernel_follows_theta():
    kernel = gp.RationalQuadratic(2.0, 0.5) * gp.ExpSineSquared(
        1.5, 3.0
    ) + gp.WhiteKernel(0.1)
    kernel += gp.DotProduct(0.7) ** 2 + 3.0 * gp.Matern(0.8, nu=np.inf)
    step, x = 0.3 * normal(kernel.n_dims), X[:120, :1]
    with float64():
        ours, noise = gp_kernels.parameters_around(kernel, 1)(jnp.asarray(step))
        found = sp.KernelMatrix(ours, x).to_dense() + noise * np.eye(120)
    assert_close(found, kernel.clone_with_theta(kernel.theta + step)(x), 1e-12)


@pytest.mark.slow
def test_a_grid_search_reaches_the_librarys_kernels_and_the_gp_learns_them(monkeypatch):
    monkeypatch.undo()
    x, y = X[:120], Y[:120, 1]
    model = make_pipeline(StandardScaler(), KernelRidge(0.1, kernel=sp.RBF()))
    grid = {"kernelridge__kernel__lengthscale": [0.01, 1.0]}
    search = GridSearchCV(model, grid, cv=2).fit(x, y)
    assert search.best_index_ == 1 and search.best_score_ > 0.7
    ours = GaussianProcessRegressor(sp.RBF(), alpha=0.01).fit(x, y)
    peer = GaussianProcessRegressor(alpha=0.01).fit(x, y)
    assert_close(ours.kernel_.lengthscale, peer.kernel_.k2.length_scale, 0.01)
    assert (
        clone(SpectralClustering(affinity=sp.RBF(2.0))).get_params()[
            "affinity__lengthscale"
        ]
        == 2
    )


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (KernelRidge(kernel="rbf", kernel_params={"gamma": 2.0}), "kernel_params"),
        (KernelRidge(kernel=sp.RBF(), gamma=2.0), "gamma"),
        (KernelRidge([1.0, -1.0]), "alpha"),
        (KernelRidge([1.0] * 3), "alpha"),
        (GaussianProcessRegressor(alpha=-np.ones(N)), "alpha"),
        (KernelRidge(rank=0), "rank"),
        (KernelPCA(10, rank=9), "rank"),
        (SpectralClustering(affinity="nearest_neighbors", rank=9), "rank"),
        (GaussianProcessRegressor(gp.Matern(nu=0.7), rank=9), "kernel"),
        (GaussianProcessRegressor(gp.ExpSineSquared(), rank=9), "kernel"),
        (GaussianProcessRegressor(n_targets=3, rank=9), "n_targets"),
    ],
)
def test_what_cannot_take_effect_is_refused_by_name(model, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        model.fit(X, Y)


def test_masks_and_reordered_columns_are_refused_on_small_data_too(monkeypatch):
    monkeypatch.undo()
    with pytest.raises(ValueError, match="`y` has masked"):
        KernelRidge().fit(X, np.ma.masked_less(Y, 0))
    with pytest.raises(ValueError, match="same order"):
        KernelRidge().fit(pd.DataFrame(X), Y).predict(pd.DataFrame(X)[[1, 0]])
