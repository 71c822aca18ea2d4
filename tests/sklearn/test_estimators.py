"""The four estimators that subclass scikit-learn's, beside their parents."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import assert_close, normal
from sklearn.base import clone
from sklearn.datasets import make_circles
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxspsd as sp
from jaxspsd.sklearn import (
    GaussianProcessRegressor,
    KernelPCA,
    KernelRidge,
    SpectralClustering,
    base,
    gp_kernels,
)
from jaxspsd.sklearn.base import ApproximatingEstimator
from jaxspsd.sklearn.precision import float64

ALL = [GaussianProcessRegressor, KernelPCA, KernelRidge, SpectralClustering]
X, NEW = normal(120, 2), normal(7, 2, seed=1)
Y = np.sin(2 * X) + 0.1 * normal(120, 2, seed=2) + [5, 0]


def both(kind, rank=40, **parameters):
    return kind(rank=rank, **parameters), kind.__bases__[1](**parameters)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ALL)
def test_it_passes_scikit_learns_checks_and_has_its_parameters(kind):
    results = check_estimator(kind())
    assert sum(result["status"] == "passed" for result in results) > 35
    # scikit-learn's GP has `n_jobs` from 1.10 on.
    added = {"rank": None} | (
        {"n_jobs": None} if kind is GaussianProcessRegressor else {}
    )
    assert kind().get_params() == kind.__bases__[1]().get_params() | added


def test_a_parameter_that_scikit_learn_adds_later_has_its_default():
    class Later:
        def __init__(self, alpha=1, novelty=7): ...

    class Ours(ApproximatingEstimator, Later):
        def __init__(self, alpha=1):
            self.alpha = alpha

    assert Ours().novelty == 7 and not hasattr(Ours, "alpha")


@pytest.mark.parametrize("kernel", ["rbf", "poly", "cosine"])
def test_approximate_ridge_takes_weights_and_an_alpha_for_each_target(kernel):
    ours, peer = both(KernelRidge, kernel=kernel, gamma=0.5, alpha=[0.1, 2.0])
    weights = np.r_[0, np.linspace(0.5, 2, 119)]
    for model in (ours, peer):
        model.fit(X, Y, sample_weight=weights)
    assert ours._approximation is not None
    assert_close(pickle.loads(pickle.dumps(ours)).predict(NEW), peer.predict(NEW), 1e-9)
    assert_close(ours.dual_coef_, peer.dual_coef_, 1e-8)
    assert ours.set_params(rank=None, alpha=1).fit(X, Y[:, 0])._approximation is None


def test_the_default_rank_approximates_only_many_rows(monkeypatch):
    monkeypatch.setattr(base, "EXACT_UP_TO", 100)
    x = scipy.sparse.csr_matrix(X)
    ours, peer = (model.fit(x, Y) for model in both(KernelRidge, None))
    assert ours._approximation is not None
    assert_close(ours.predict(x), peer.predict(x), 1e-9)
    assert ours.fit(x[:100], Y[:100])._approximation is None


@pytest.mark.parametrize("solver", ["auto", "arpack"])
def test_approximate_pca_is_scikit_learns_where_the_rank_suffices(solver):
    options = {"n_components": 3, "kernel": "poly", "fit_inverse_transform": True}
    ours, peer = both(KernelPCA, eigen_solver=solver, **options)
    assert_close(ours.fit_transform(X), peer.fit_transform(X), 1e-9)
    for name in ("eigenvalues_", "eigenvectors_", "gamma_", "dual_coef_"):
        assert_close(getattr(ours, name), getattr(peer, name), 1e-6)
    embedded = pickle.loads(pickle.dumps(ours)).transform(NEW)
    assert_close(embedded, peer.transform(NEW), 1e-9)
    assert_close(
        ours.inverse_transform(embedded), peer.inverse_transform(embedded), 1e-6
    )
    assert len(ours.get_feature_names_out()) == 3
    assert KernelPCA(rank=40).fit_transform(X).shape == (120, 2)


def test_approximate_clustering_separates_rings_as_scikit_learn_does():
    x = make_circles(120, factor=0.3, noise=0.03, random_state=0)[0]
    ours, peer = both(SpectralClustering, n_clusters=2, gamma=15.0, random_state=0)
    assert adjusted_rand_score(ours.fit_predict(x), peer.fit_predict(x)) == 1
    assert_close(
        ours.affinity_matrix_ @ np.ones(120), peer.affinity_matrix_.sum(1), 0.05
    )


def test_the_approximate_gp_learns_and_predicts_as_scikit_learns():
    fixed = gp.DotProduct(0.5, "fixed")
    kernel = gp.ConstantKernel() * gp.Matern([1.0, 1.0]) + fixed + gp.WhiteKernel()
    options = {
        "kernel": kernel,
        "normalize_y": True,
        "alpha": np.linspace(0, 0.01, 120),
    }
    ours, peer = (
        model.fit(X, Y) for model in both(GaussianProcessRegressor, **options)
    )
    assert not hasattr(ours, "L_") and ours.kernel_.k1.k2 == fixed
    assert_close(ours.kernel_.theta, peer.kernel_.theta, 0.01)
    theta = ours.kernel_.theta + 0.2
    pairs = [model.log_marginal_likelihood(theta, True) for model in (ours, peer)]
    ours = pickle.loads(pickle.dumps(ours))
    peer.set_params(kernel=ours.kernel_, optimizer=None).fit(X, Y)
    for flag in ("return_std", "return_cov"):
        found = (model.predict(NEW, **{flag: True}) for model in (ours, peer))
        pairs = [a + b for a, b in zip(pairs, found, strict=True)]
    for found, expected in zip(*pairs, strict=True):
        assert_close(found, expected, 1e-8)
    assert_close(ours.alpha_, peer.alpha_, 1e-8)
    assert_close(ours.log_marginal_likelihood(), peer.log_marginal_likelihood(), 1e-10)
    draws, (mean, deviation) = ours.sample_y(NEW, 4000), peer.predict(NEW, True)
    assert_close(draws.mean(axis=2), mean, 3e-3)
    assert_close(draws.std(axis=2), deviation, 0.05)


def test_every_translated_kernel_follows_theta():
    kernel = gp.RationalQuadratic(2.0, 0.5) * gp.ExpSineSquared(
        1.5, 3.0
    ) + gp.WhiteKernel(0.1)
    kernel += gp.DotProduct(0.7) ** 2 + 3.0 * gp.Matern(0.8, nu=np.inf)
    step, x = 0.3 * normal(kernel.n_dims), X[:, :1]
    with float64():
        ours, noise = gp_kernels.parameters_around(kernel, 1)(jnp.asarray(step))
        found = sp.KernelMatrix(ours, x).to_dense() + noise * np.eye(120)
    assert_close(found, kernel.clone_with_theta(kernel.theta + step)(x), 1e-12)


@pytest.mark.slow
def test_a_grid_search_reaches_the_librarys_kernels_and_the_gp_learns_them():
    model = make_pipeline(StandardScaler(), KernelRidge(0.1, kernel=sp.RBF()))
    grid = {"kernelridge__kernel__lengthscale": [0.01, 1.0]}
    search = GridSearchCV(model, grid, cv=2).fit(X, Y[:, 1])
    assert search.best_index_ == 1 and search.best_score_ > 0.7
    ours = GaussianProcessRegressor(sp.RBF(), alpha=0.01).fit(X, Y[:, 1])
    peer = GaussianProcessRegressor(alpha=0.01).fit(X, Y[:, 1])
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
        (KernelRidge(0.0, rank=9), "alpha"),
        (KernelRidge(rank=0), "rank"),
        (KernelPCA(max_iter=5, rank=9), "max_iter"),
        (KernelPCA(10, rank=9), "rank"),
        (SpectralClustering(assign_labels="discretize", rank=9), "assign_labels"),
        (SpectralClustering(affinity="nearest_neighbors", rank=9), "rank"),
        (GaussianProcessRegressor(gp.Matern(nu=0.7), rank=9), "kernel"),
        (GaussianProcessRegressor(gp.ExpSineSquared(), rank=9), "kernel"),
        (GaussianProcessRegressor(n_targets=3, rank=9), "n_targets"),
    ],
)
def test_what_cannot_take_effect_is_refused_by_name(model, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        model.fit(X, Y)


def test_masks_and_reordered_columns_are_refused_on_small_data_too():
    with pytest.raises(ValueError, match="`y` has masked"):
        KernelRidge().fit(X, np.ma.masked_less(Y, 0))
    with pytest.raises(ValueError, match="same order"):
        KernelRidge().fit(pd.DataFrame(X), Y).predict(pd.DataFrame(X)[[1, 0]])
