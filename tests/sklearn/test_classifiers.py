"""`GaussianProcessClassifier` beside scikit-learn's, and `TableClassifier`."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from dense_ep import drawn, field, matern, propagated
from reference import assert_close, gradient
from scipy import special
from sklearn import gaussian_process
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import jaxspsd as sp
from jaxspsd.sklearn import GaussianProcessClassifier, TableClassifier

(X, Y), (NEW, F_NEW) = drawn("bernoulli", 300), field(50, seed=1)
# Below the number of rows, so that scikit-learn's own code does not run.
RANK = 100


def test_it_is_expectation_propagation_and_near_laplaces_method():
    kernel, names = 1.5 * Matern(0.4) + WhiteKernel(0.3), np.where(Y, "yes", "no")
    ours = GaussianProcessClassifier(kernel, optimizer=None, rank=RANK).fit(X, names)
    theirs = gaussian_process.GaussianProcessClassifier(kernel, optimizer=None).fit(
        X, names
    )
    assert_close(ours.predict_proba(NEW), theirs.predict_proba(NEW), 0.03)
    assert np.mean(ours.predict(NEW) == theirs.predict(NEW)) > 0.95
    K, log_prob = (
        matern(X, X) + 0.3 * np.eye(300),
        lambda y, f: special.log_expit((2 * y - 1) * f),
    )
    exact = propagated(K, Y, log_prob)
    expected = exact.predict(matern(NEW, X), 1.8)
    assert_close(np.array(ours.latent_mean_and_variance(NEW)), expected, 0.01)
    assert ours.log_marginal_likelihood() == pytest.approx(exact.evidence, abs=0.1)


@pytest.mark.slow
def test_it_learns_scikit_learns_kernel_within_its_bounds():
    ours = GaussianProcessClassifier(1.0 * Matern(), rank=RANK, random_state=0).fit(
        X, Y
    )
    theirs = gaussian_process.GaussianProcessClassifier(1.0 * Matern()).fit(X, Y)
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=0.2)
    theta = ours.kernel_.theta + [0.5, -0.5]
    expected = gradient(lambda step: ours.log_marginal_likelihood(theta + step), 2)
    assert_close(ours.log_marginal_likelihood(theta, True)[1], expected, 0.02)
    with pytest.warns(ConvergenceWarning, match="at its bound"):
        ours.set_params(kernel=1.0 * Matern(2.0, (1.0, 9.0))).fit(X, Y)
    assert ours.kernel_.k2.length_scale == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("multi_class", ["one_vs_rest", "one_vs_one"])
@pytest.mark.parametrize("kernel", [2.0 * Matern(0.4), sp.Matern(1.5, 0.4, 2.0)])
def test_more_classes_take_a_model_each(kernel, multi_class):
    y, options = np.digitize(field(300)[1], [-0.4, 0.4]), {"multi_class": multi_class}
    ours = GaussianProcessClassifier(kernel, optimizer=None, rank=RANK, **options)
    theirs = gaussian_process.GaussianProcessClassifier(
        2.0 * Matern(0.4), optimizer=None, **options
    )
    assert np.mean(ours.fit(X, y).predict(NEW) == theirs.fit(X, y).predict(NEW)) > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [GaussianProcessClassifier, TableClassifier])
def test_it_passes_scikit_learns_checks(kind):
    with mock.patch.object(
        GaussianProcessClassifier, "_is_exact_on", return_value=False
    ):
        results = check_estimator(kind())
    assert sum(result["status"] == "passed" for result in results) > 45


def table(n, seed, classes):
    random = np.random.default_rng(seed)
    shop, area = random.integers(0, 25, n), random.uniform(500, 2500, n)
    day = random.integers(0, 700, n)
    x = pd.DataFrame(
        {
            "area": np.where(random.random(n) < 0.03, np.nan, area),
            "shop": [f"S{i}" for i in shop],
            "sold": (np.datetime64("2021-03-01") + day).astype(str),
            "useless": random.choice(["a", "b"], n),
        }
    )
    logits = np.c_[
        0 * area, (area - 1500) / 200, 3 * np.sin(day / 90) + 2 * np.cos(shop)
    ]
    chances = special.softmax(logits[:, :classes], axis=1)
    labels = (chances.cumsum(axis=1) < random.random((n, 1))).sum(axis=1)
    return x, np.array(["a", "b", "c"])[labels], chances


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_a_raw_tables_probabilities_are_near_the_truth(classes):
    (x, y, _), (new, y_new, truth) = table(500, 0, classes), table(2000, 1, classes)
    model = TableClassifier().fit(x, pd.Series(y, dtype="category"))
    chances = model.predict_proba(new)
    assert log_loss(y_new, chances) < log_loss(y_new, truth) + 0.05 * classes
    assert (model.predict(new) == model.classes_[chances.argmax(axis=1)]).all()
    assert model.feature_importances_[0] > 0.3 and model.feature_importances_[3] < 0.02
    assert (pickle.loads(pickle.dumps(model)).predict_proba(new) == chances).all()
    assert "shop: share of b" in model.gp_.summary()
    assert cross_val_score(TableClassifier(directions=False), x, y, cv=2).min() > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_rows_that_repeat_with_other_labels_give_their_shares(classes):
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.integers(0, 4, (6000, 2)), columns=["deck", "age"])
    truth = special.softmax(
        np.c_[0 * x.age, x.deck - 1.5, np.cos(x.age)][:, :classes], 1
    )
    y = (truth.cumsum(axis=1) < random.random((6000, 1))).sum(axis=1)
    assert np.abs(TableClassifier().fit(x, y).predict_proba(x) - truth).max() < 0.08


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 300, "has one class, a"),
        (["a", None, "b"] * 100, "gap in 100 of them"),
        (["a", np.nan, "b"] * 100, "gap in 100 of them"),
        (["a", 1, "b"] * 100, "mixes strings"),
        (X[:, 0], "continuous"),
    ],
)
def test_bad_labels_are_refused(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TableClassifier().fit(X, y)
