"""scikit-learn's `GaussianProcessClassifier`, for any number of rows."""

import functools
from dataclasses import KW_ONLY
from typing import Any, Self

import equinox as eqx
import numpy as np
from sklearn import gaussian_process
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .base import ApproximatingEstimator
from .data import require_meaning_kept
from .parameters import estimator
from .two_classes import TwoClasses

_MANY_CLASSES = {"one_vs_rest": OneVsRestClassifier, "one_vs_one": OneVsOneClassifier}


@estimator
class GaussianProcessClassifier(
    ApproximatingEstimator, gaussian_process.GaussianProcessClassifier
):
    """Gaussian process classification, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own, which is Laplace's approximation. On more
    it is `latent_gp` with `Bernoulli`, in float64. That is closer to the true posterior,
    and where the kernel's variance is large, its probabilities are more confident. As in
    scikit-learn, more than two classes take a model each.

    **Arguments:**

    - `kernel`: one of scikit-learn's, or of the library's.
    - `optimizer`, `n_restarts_optimizer`, `copy_X_train`, `random_state`: as in
        scikit-learn.
    - `multi_class`, `n_jobs`: likewise.
    - `max_iter_predict`: the most Newton steps, or above 4000 rows, the most sweeps.
    - `warm_start`: for Newton's steps. Sweeps always go on from the last ones.
    - `rank`: the number of columns; n or more is scikit-learn's own. By default that is so
        on up to 4000 rows, and above it has 256.

    ```python
    from jaxspsd.sklearn import GaussianProcessClassifier

    model = GaussianProcessClassifier().fit(x, y > 0)
    assert model.predict_proba(x_new).shape == (5, 2)
    ```
    """

    _parameter_constraints = {
        **gaussian_process.GaussianProcessClassifier._parameter_constraints,
        "kernel": [None, gaussian_process.kernels.Kernel, eqx.Module],
    }

    kernel: Any = None
    _: KW_ONLY
    optimizer: Any = "fmin_l_bfgs_b"
    n_restarts_optimizer: int = 0
    max_iter_predict: int = 100
    warm_start: bool = False
    copy_X_train: bool = True
    random_state: Any = None
    multi_class: str = "one_vs_rest"
    n_jobs: int | None = None
    rank: int | None = None

    def fit(self, X: Any, y: Any) -> Self:
        if self._begin_fit(X, y):
            return super().fit(X, y)
        X, y = validate_data(self, X, y, dtype=float, copy=self.copy_X_train)
        check_classification_targets(y)
        self.n_classes_ = len(classes := np.unique(y))
        if self.n_classes_ == 1:
            raise ValueError(
                f"`y` must hold two classes or more, but has 1 class, {y[0]}."
            )
        model: Any = TwoClasses(
            kernel=_default_kernel() if self.kernel is None else self.kernel,
            optimizer=self.optimizer,
            restarts=self.n_restarts_optimizer,
            sweeps=self.max_iter_predict,
            counts=self._vecchia_counts(len(y)),
            random_state=self.random_state,
        )
        if self.n_classes_ > 2:
            model = _MANY_CLASSES[self.multi_class](model, n_jobs=self.n_jobs)
        self.classes_, self.base_estimator_ = classes, model.fit(X, y)
        parts = getattr(model, "estimators_", [model])
        evidence = np.mean([part.log_marginal_likelihood() for part in parts])
        self.log_marginal_likelihood_value_, self._approximation = evidence, model
        return self

    def _delegated(self, name: str, X: Any) -> Any:
        check_is_fitted(self)
        require_meaning_kept(self, X, reset=False)
        # The parent also explains what it cannot give for many classes.
        if self._approximation is None or not hasattr(self._approximation, name):
            return getattr(super(), name)(X)
        X = validate_data(self, X, dtype=float, reset=False)
        return getattr(self._approximation, name)(X)

    def predict(self, X: Any) -> np.ndarray:
        return self._delegated("predict", X)

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._delegated("predict_proba", X)

    def latent_mean_and_variance(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        return self._delegated("latent_mean_and_variance", X)


@functools.cache
def _default_kernel() -> Any:
    """scikit-learn's, whose parameters are fixed or free, depending on its version."""
    unlearnt = gaussian_process.GaussianProcessClassifier(optimizer=None)  # pyright: ignore[reportArgumentType]
    return unlearnt.fit([[0.0], [1.0]], [0, 1]).kernel_
