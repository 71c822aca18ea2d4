"""scikit-learn's own checks, on the code for few rows and on the code for many."""

from unittest import mock

import pytest
from marks import cases
from sklearn.utils.estimator_checks import check_estimator

from jaxspsd.sklearn import (
    GaussianProcessClassifier,
    GaussianProcessRegressor,
    KernelPCA,
    KernelRidge,
    SpectralClustering,
)

# The checks fit tens of rows, so it takes a small `rank` to make `Nystroem` approximate.
ESTIMATORS = {
    "linear ridge": KernelRidge(),
    "polynomial ridge": KernelRidge(kernel="poly", degree=2),
    "linear pca": KernelPCA(),
    "ridge by vecchia": KernelRidge(kernel="rbf"),
    "pca by nystroem": KernelPCA(2, kernel="rbf", rank=8),
    "clustering": SpectralClustering(3, gamma=0.1, rank=8),
    "gp": GaussianProcessRegressor(),
}
QUICK = ["linear ridge", "polynomial ridge", "linear pca"]


def assert_passes_the_checks(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", cases(ESTIMATORS, quick=QUICK))
def test_the_code_for_many_rows_passes_the_checks(estimator):
    kind, parent = type(estimator), type(estimator).__bases__[1]
    with (
        mock.patch.object(kind, "_is_exact_on", return_value=False),
        mock.patch.object(
            kind, "_begin_fit", autospec=True, side_effect=kind._begin_fit
        ) as fits,
        mock.patch.object(
            parent, "fit", autospec=True, side_effect=parent.fit
        ) as theirs,
    ):
        assert_passes_the_checks(estimator)
    # scikit-learn's code is left only the tables with more exact features than rows, and
    # one fit that finds its default kernel.
    has_exact_features = getattr(estimator, "kernel", None) in ("linear", "poly")
    assert fits.call_count > 30
    assert theirs.call_count <= 1 + has_exact_features * fits.call_count / 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind",
    [
        GaussianProcessClassifier,
        GaussianProcessRegressor,
        KernelPCA,
        KernelRidge,
        SpectralClustering,
    ],
)
def test_with_its_defaults_it_passes_the_checks_and_has_its_parents_parameters(kind):
    assert_passes_the_checks(kind())
    # scikit-learn's GP has `n_jobs` from 1.10 on.
    added = {"rank": None} | (
        {"n_jobs": None} if kind is GaussianProcessRegressor else {}
    )
    assert kind().get_params() == kind.__bases__[1]().get_params() | added
