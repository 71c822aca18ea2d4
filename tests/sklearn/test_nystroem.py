"""The estimators, against scikit-learn's own and against NumPy in float64."""

import collections
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reference import COUNT, N, assert_close, cloud, counting_programs, rbf
from sklearn import kernel_approximation
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.gaussian_process import kernels as gp
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import jaxspsd as sp
from jaxspsd.sklearn import Nystroem, kernels

X = cloud(np.float64)
SETTINGS = {"n_components": COUNT, "random_state": 0}


def assert_approximates(model, exact, x=X, tolerance=1e-9):
    """The features of `x` give the Nyström approximation of `exact` on their rows."""
    features = model.fit_transform(x)
    C = exact[:, model.component_indices_]
    expected = C @ np.linalg.solve(C[model.component_indices_], C.T)
    assert_close(features @ features.T, expected, tolerance)
    assert_close(model.transform(x), features, 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_nystroem_passes_scikit_learns_checks():
    results = check_estimator(Nystroem(n_components=1))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"kernel": "laplacian", "gamma": 0.3},
        {"kernel": "poly", "degree": 2, "coef0": 0.5},
        {"kernel": "rbf", "kernel_params": {"gamma": 2.0}},
        {"kernel": "chi2"},
        {
            "kernel": lambda a, b, c: np.exp(-c * np.abs(a - b).sum()),
            "kernel_params": {"c": 1},
        },
    ],
)
def test_with_uniform_rows_nystroem_is_scikit_learns(parameters):
    x, settings = np.abs(X), {"n_components": COUNT, "random_state": 0, **parameters}
    peer = kernel_approximation.Nystroem(**settings).fit(x)
    ours = Nystroem(sampler="uniform", **settings).fit(x)
    np.testing.assert_array_equal(ours.component_indices_, peer.component_indices_)
    assert ours.transform(x).dtype == np.float64 and not jax.config.jax_enable_x64
    assert_close(ours.normalization_, peer.normalization_, 1e-9)
    assert_close(ours.transform(x), peer.transform(x), 1e-9)


@pytest.mark.parametrize("kernel", ["linear", "cosine", "precomputed"])
def test_nystroems_own_sampler_recovers_low_rank_kernels(kernel):
    exact = pairwise_kernels(X, metric="linear" if kernel == "precomputed" else kernel)
    data = exact if kernel == "precomputed" else X
    features = Nystroem(kernel, n_components=COUNT, random_state=0).fit_transform(data)
    assert_close(features @ features.T, exact, 1e-10)


@pytest.mark.slow
def test_nystroem_works_in_a_pipeline_and_a_grid_search():
    x, y = load_digits(return_X_y=True)
    pipeline = make_pipeline(
        Nystroem(n_components=60, random_state=0), RidgeClassifier(0.01)
    )
    search = GridSearchCV(pipeline, {"nystroem__gamma": [5e-4, 1.0]}, cv=2).fit(
        x[:600], y[:600]
    )
    assert (
        search.best_params_ == {"nystroem__gamma": 5e-4} and search.best_score_ > 0.85
    )


class Plain(eqx.Module):
    """An RBF kernel, as a user would write it."""

    width: float

    def __check_init__(self):
        if self.width <= 0:
            raise ValueError("`width` must be positive.")

    def __call__(self, a, b, height=1.0):
        return height * np.exp(-np.sum((a - b) ** 2) / (2 * self.width**2))


class Doubling(eqx.Module):
    """Its constructor does not store what it is given."""

    width: float
    height: float

    def __init__(self, width, height):
        self.width, self.height = width, 2 * height

    def __call__(self, a, b):
        return Plain(self.width)(a, b, self.height)


@pytest.mark.parametrize("route", ["kernel_params", "set_params"])
@pytest.mark.parametrize(
    ("kernel", "changes", "exact"),
    [
        (sp.RBF(), {"lengthscale": 5.0}, rbf(X, X, 5.0)),
        (sp.RBF(2.0), {"variance": 3.0}, 3 * rbf(X, X, 2.0)),
        (sp.Matern(0.5, 2.0), {"nu": 2.5}, gp.Matern(2.0, nu=2.5)(X)),
        (sp.Polynomial(1, 0.5), {"degree": 2}, (0.5 * X @ X.T + 1) ** 2),
        (
            sp.RBF() * sp.Linear() + sp.RBF(),
            {
                "left__left__lengthscale": 2.0,
                "right": sp.RBF(3.0),
                "right__variance": 4,
            },
            rbf(X, X, 2.0) * (X @ X.T) + 4 * rbf(X, X, 3.0),
        ),
        (Plain(1.0), {"width": 2.0}, rbf(X, X, 2.0)),
        (Doubling(1.0, 1.5), {"width": 2.0}, 3 * rbf(X, X, 2.0)),
    ],
    ids=["lengthscale", "variance", "nu", "degree", "nested", "module", "transformed"],
)
def test_a_kernels_parameter_takes_effect_on_a_copy(kernel, changes, exact, route):
    before = pickle.dumps(kernel)
    model = Nystroem(kernel, sampler="uniform", **SETTINGS)
    nested = {f"kernel__{name}": value for name, value in changes.items()}
    model.set_params(**(nested if route == "set_params" else {route: changes}))
    model = clone(model)
    assert_approximates(model, exact)
    assert eqx.tree_equal(kernel, pickle.loads(before))
    name, value = nested.popitem()
    assert model.get_params()[name] == value
    assert_approximates(model.set_params(**model.get_params()), exact)


def test_a_kernel_and_its_parameter_are_set_in_one_call():
    model = Nystroem(**SETTINGS).set_params(kernel__lengthscale=2.0, kernel=sp.RBF())
    assert_approximates(model, rbf(X, X, 2.0))


def test_a_nested_parameter_overrides_kernel_params():
    given = {"lengthscale": 5.0, "variance": 3.0}
    model = Nystroem(sp.RBF(), kernel_params=given, **SETTINGS)
    assert_approximates(model.set_params(kernel__lengthscale=2.0), 3 * rbf(X, X, 2.0))
    assert given == {"lengthscale": 5.0, "variance": 3.0}


def test_keywords_of_a_modules_call_still_reach_it():
    model = Nystroem(
        Plain(1.0), kernel_params={"width": 2.0, "height": 3.0}, **SETTINGS
    )
    assert_approximates(model, 3 * rbf(X, X, 2.0))


def test_a_scikit_learn_kernel_is_changed_on_a_copy():
    kernel = gp.RBF(1.0)
    model = Nystroem(kernel, **SETTINGS).set_params(kernel__length_scale=2.0)
    assert_approximates(model, rbf(X, X, 2.0))
    assert kernel.length_scale == 1.0


def test_a_grid_over_the_length_scale_scores_as_scikit_learns_over_gamma():
    def scores(features, name, values):
        pipeline, y = make_pipeline(features, Ridge(0.01)), np.sin(X[:60, 0])
        search = GridSearchCV(pipeline, {f"nystroem__{name}": values}, cv=2)
        return search.fit(X[:60], y).cv_results_["mean_test_score"]

    ours = Nystroem(sp.RBF(), sampler="uniform", **SETTINGS)
    expected = scores(kernel_approximation.Nystroem(**SETTINGS), "gamma", [2, 1 / 32])
    assert_close(scores(ours, "kernel__lengthscale", [0.5, 4.0]), expected, 1e-8)


@pytest.mark.parametrize(
    ("kernel", "parameters", "named"),
    [
        (sp.RBF(), {"kernel_params": {"gamma": 1.0}}, "`gamma`.*lengthscale, variance"),
        (sp.RBF(), {"kernel_params": {"lengthscale": -1.0}}, "`lengthscale`"),
        (sp.RBF(), {"kernel__lengthscale": -1.0}, "`lengthscale`"),
        (sp.RBF(), {"kernel__nu": 1.5}, "`nu`"),
        (sp.RBF(), {"kernel__variance__x": 1.5}, "`x`"),
        (sp.RBF(), {"gamma": 1.0}, "Don't pass gamma, coef0 or degree to Nystroem"),
        (sp.RBF, {}, "`kernel`"),
        (sp.Matern(1.5), {"kernel__nu": 2.0}, "`nu`"),
        (sp.RBF() + sp.Linear(), {"kernel__left": 2.0}, "`left`"),
        (sp.RBF() + sp.Linear(), {"kernel__right__lengthscale": 2.0}, "`lengthscale`"),
        (Plain(1.0), {"kernel__width": -1.0}, "`width`"),
        (Plain(1.0), {"kernel_params": {"depth": 1.0}}, "`depth`"),
        ("rbf", {"kernel__lengthscale": 1.0}, "`lengthscale`"),
        ("rbf", {"kernel_params": 1.0}, "`kernel_params`"),
        ("rbf", {"gamma": np.inf}, "`gamma`"),
        ("rbf", {"n_jobs": "all"}, "`n_jobs`"),
        ("rbf", {"sampler": lambda K, count, key: np.arange(2)}, "`sampler`"),
        ("poly", {"degree": np.nan}, "`degree`"),
        ("precomputed", {"coef0": 1.0}, "`coef0`"),
    ],
)
def test_a_parameter_that_cannot_take_effect_is_refused_by_name(
    kernel, parameters, named
):
    with pytest.raises((TypeError, ValueError), match=named):
        Nystroem(kernel, **SETTINGS).set_params(**parameters).fit(X)


def test_a_named_kernel_ignores_the_parameters_of_others_as_in_scikit_learn():
    settings = {"degree": 2, "kernel_params": {"lengthscale": 5.0}, **SETTINGS}
    expected = kernel_approximation.Nystroem(**settings).fit_transform(X)
    assert_close(
        Nystroem(sampler="uniform", **settings).fit_transform(X), expected, 1e-9
    )


@pytest.mark.parametrize("sampler", ["screened_cholesky", "uniform"])
@pytest.mark.parametrize("kernel", ["additive_chi2", "sigmoid", "precomputed"])
def test_an_indefinite_kernel_warns_and_gives_scikit_learns_features(kernel, sampler):
    x, name = np.abs(X), "sigmoid" if kernel == "precomputed" else kernel
    peer = kernel_approximation.Nystroem(name, **SETTINGS).fit(x)
    data = pairwise_kernels(x, metric=name) if kernel == "precomputed" else x
    with pytest.warns(UserWarning, match="not positive semi-definite"):
        ours = Nystroem(kernel, sampler=sampler, **SETTINGS).fit(data)
    np.testing.assert_array_equal(ours.component_indices_, peer.component_indices_)
    assert_close(ours.transform(data), peer.transform(x), 1e-8)


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize(
    ("sampler", "pool"), [("screened_cholesky", 4 * COUNT), ("uniform", COUNT)]
)
def test_a_python_kernel_is_called_once_for_each_entry_needed(sampler, pool, n_jobs):
    pairs = []

    def kernel(a, b):
        pairs.append(frozenset([a.tobytes(), b.tobytes()]))
        return Plain(1.5)(a, b)

    model = Nystroem(kernel, sampler=sampler, n_jobs=n_jobs, **SETTINGS).fit(X)
    assert len(pairs) == len(set(pairs)) == pool * (pool + 1) // 2
    pairs.clear()
    model.fit_transform(X)
    assert len(pairs) == len(set(pairs)) == pool * (pool + 1) // 2 + (N - pool) * COUNT
    assert_approximates(model, rbf(X, X))


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_callable_written_in_jax_runs_in_float64(n_jobs):
    def kernel(a, b):
        return jnp.exp(-jnp.sum(jnp.square(a - b)) / 2)

    model = Nystroem(kernel, sampler="uniform", n_jobs=n_jobs, **SETTINGS)
    assert_approximates(model, rbf(X, X, 1.0))


def test_float32_attributes_cost_the_features_no_accuracy():
    x, settings = X.astype(np.float32), {"gamma": 1e-4, **SETTINGS}
    ours = Nystroem(sampler="uniform", **settings).fit(x)
    peer = kernel_approximation.Nystroem(**settings).fit(x.astype(np.float64))
    features = pickle.loads(pickle.dumps(ours)).transform(x)
    assert ours.normalization_.dtype == ours.components_.dtype == np.float32
    assert features.dtype == np.float32
    assert_close(ours.normalization_, peer.normalization_, 1e-6)
    assert_close(features, peer.transform(x.astype(np.float64)), 1e-6)


def test_float64_work_leaves_a_device_that_may_lack_it(monkeypatch):
    # A second CPU device stands for the TPU, and the kernel's arrays are tied to it.
    cpu, tpu = jax.devices()[:2]
    model = Nystroem(jax.device_put(sp.RBF(1.5), tpu), **SETTINGS)
    used = collections.Counter()

    def watching(name):
        original = getattr(sp.KernelMatrix, name)

        def method(K, *args):
            result = original(K, *args)
            dense = result.to_dense() if name == "cross" else result
            used.update([*dense.devices(), *jnp.zeros(1).devices()])
            return result

        monkeypatch.setattr(sp.KernelMatrix, name, method)

    watching("to_dense")
    watching("cross")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.default_device(tpu):
        assert_approximates(model, rbf(X, X))
    assert set(used) == {cpu}


def test_sparse_points_give_the_dense_ones_features():
    x = np.maximum(X, 0)
    dense, sparse = (Nystroem(sp.RBF(1.5), **SETTINGS) for _ in range(2))
    assert_approximates(sparse, rbf(x, x), scipy.sparse.csr_array(x))
    assert_close(sparse.transform(x), dense.fit_transform(x), 1e-12)
    assert_close(dense.transform(scipy.sparse.coo_matrix(x)), dense.transform(x), 1e-12)


def test_large_sparse_points_are_made_dense_in_chunks(monkeypatch):
    x, rows, sizes = np.maximum(X[:60], 0), 6, []
    toarray = scipy.sparse.csr_array.toarray
    monkeypatch.setattr(kernels, "_DENSE_ENTRIES", rows * x.shape[1])
    monkeypatch.setattr(
        scipy.sparse.csr_array,
        "toarray",
        lambda a: sizes.append(a.shape[0]) or toarray(a),
    )
    model = Nystroem(sp.RBF(1.5), **SETTINGS)
    assert_approximates(model, rbf(x, x), scipy.sparse.csr_array(x))
    assert max(sizes) == rows


@pytest.mark.parametrize("container", [np.ma.asarray, list])
def test_masked_entries_are_refused(container):
    model = Nystroem(**SETTINGS)
    assert_approximates(
        model, rbf(X, X, 2.5**0.5), container(np.ma.array(X, mask=False))
    )
    for method in (model.transform, model.fit, model.fit_transform):
        with pytest.raises(ValueError, match="`X` has masked entries"):
            method(container(np.ma.masked_greater(X, 2)))


@pytest.mark.parametrize(
    "labels", [list("abcde"), range(5)], ids=["strings", "integers"]
)
def test_reordered_columns_are_refused(labels):
    frame = pd.DataFrame(X, columns=labels)
    model = Nystroem(**SETTINGS)
    assert_approximates(model, rbf(X, X, 2.5**0.5), frame)
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame.iloc[:, ::-1])


def test_features_can_come_as_a_frame():
    frame = pd.DataFrame(X, index=np.arange(N) + 7)
    features = Nystroem(**SETTINGS).set_output(transform="pandas").fit_transform(frame)
    assert features.index.equals(frame.index) and features.columns[0] == "nystroem0"


def test_on_few_rows_any_number_of_components_shares_a_program_and_beats_uniform():
    x = cloud(np.float64, n=300)
    names = ("screened_cholesky", "uniform")
    Nystroem(n_components=5).fit(x)
    with counting_programs() as programs:
        models = [Nystroem(n_components=90, sampler=s, random_state=0) for s in names]
        traces = [np.sum(model.fit_transform(x) ** 2) for model in models]
    assert not programs and len(set(models[0].component_indices_)) == 90
    assert 300 - traces[0] < 0.6 * (300 - traces[1])
