"""scikit-learn's `GaussianProcessRegressor`, for any number of rows."""

import functools
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..gp.process import GaussianProcess
from .accuracy import warn_if_inexact
from .base import ApproximatingEstimator, rank_of
from .data import key_from, require_meaning_kept
from .gp_kernels import translated
from .parameters import estimator
from .posterior import posterior
from .precision import float64
from .theta import Regression, require_theta, theta_of, warn_of_bound


class _Fit(NamedTuple):
    gp: GaussianProcess
    white: float
    """The `WhiteKernel`'s level, which scikit-learn's predictions include."""
    centre: np.ndarray
    scale: np.ndarray
    seed: int


@estimator
class GaussianProcessRegressor(
    ApproximatingEstimator, gaussian_process.GaussianProcessRegressor
):
    """Gaussian process regression, in place of scikit-learn's.

    On up to 4000 rows it is scikit-learn's own. On more it is `vecchia`, in float64. As in
    `fit_gp`, its mean is refined, and the optimiser is given the likelihood of up to 8192
    of the rows. There is then no `L_`, and `alpha_` is approximate. If `alpha` is too small
    for the matrix to be definite, it is raised, with a warning. It also warns if the
    predicted mean stays far from scikit-learn's.

    **Arguments:**

    - `kernel`: one of scikit-learn's, or of the library's.
    - `alpha`, `optimizer`, `n_restarts_optimizer`, `normalize_y`: as in scikit-learn.
    - `copy_X_train`, `n_targets`, `random_state`: likewise.
    - `n_jobs`: for the restarts of an exact fit, from scikit-learn 1.10 on.
    - `rank`: the number of columns; n or more is exact. By default it is exact on up to
        4000 rows, and above has 256, or all that a kernel of finite rank needs.

    ```python
    from jaxspsd.sklearn import GaussianProcessRegressor

    model = GaussianProcessRegressor(alpha=0.01).fit(x, y)
    mean, deviation = model.predict(x_new, return_std=True)
    ```
    """

    _parameter_constraints = {
        **gaussian_process.GaussianProcessRegressor._parameter_constraints,
        "kernel": [None, gaussian_process.kernels.Kernel, eqx.Module],
    }

    kernel: Any = None
    _: KW_ONLY
    alpha: Any = 1e-10
    optimizer: Any = "fmin_l_bfgs_b"
    n_restarts_optimizer: int = 0
    normalize_y: bool = False
    copy_X_train: bool = True
    n_targets: int | None = None
    random_state: Any = None
    n_jobs: int | None = None
    rank: int | None = None

    def fit(self, X: Any, y: Any) -> Self:
        if self._begin_fit(X, y):
            return super().fit(X, y)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=float)
        targets = np.asarray(y, float).reshape(len(y), -1)
        if self.n_targets not in (None, targets.shape[1]):
            raise ValueError(
                f"`n_targets` is {self.n_targets}, but `y` has {targets.shape[1]}."
            )
        if np.size(self.alpha) not in (1, len(y)):
            raise ValueError(
                f"`alpha` must be a number, or one for each of the {len(y)} rows, but has "
                f"shape {np.shape(self.alpha)}."
            )
        if not np.min(self.alpha) >= 0:
            raise ValueError(
                f"`alpha` must not be negative, but holds {np.min(self.alpha)}."
            )
        centre, scale = np.zeros(targets.shape[1]), np.ones(targets.shape[1])
        if self.normalize_y:
            centre = targets.mean(axis=0)
            scale = np.where(np.ptp(targets, axis=0) > 0, targets.std(axis=0), 1)
        self.X_train_ = X.copy() if self.copy_X_train else X
        self.y_train_ = ((targets - centre) / scale).reshape(y.shape)
        self.kernel_: Any = _default_kernel() if self.kernel is None else self.kernel
        self.kernel_ = clone(self.kernel_, safe=False)
        random = check_random_state(self.random_state)
        seed = random.randint(2**31 - 1)
        with float64():
            if self.optimizer is not None and len(theta_of(self.kernel_)[0]):
                self.kernel_, is_at_bound = self._regression(seed).learnt(
                    self.optimizer, self.n_restarts_optimizer, random
                )
                if is_at_bound:
                    warn_of_bound()
            kernel, white = translated(self.kernel_, X.shape[1])
            counts = self._vecchia_counts(len(y), rank_of(kernel, X.shape[1]))
            targets, noise = self.y_train_.reshape(len(y), -1), self.alpha + white
            gp, dual, error = posterior(kernel, X, targets, noise, seed, **counts)
        self.alpha_ = dual.reshape(y.shape)
        self.log_marginal_likelihood_value_ = float(gp.log_marginal_likelihood)
        self._approximation = _Fit(gp, white, centre, scale, seed)
        if not self._is_exact_on(len(y)):
            warn_if_inexact(error, "predictions", len(y))
        return self

    def _regression(self, seed: int) -> Regression:
        X, y = self.X_train_, self.y_train_
        counts = self._vecchia_counts(len(y))
        return Regression(self.kernel_, X, y, self.alpha, seed, counts)

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False
    ) -> Any:
        require_meaning_kept(self, X, reset=False)
        if self._approximation is None:
            if self._has_module_kernel():
                raise NotFittedError("With the library's kernels, call `fit` first.")
            return super().predict(X, return_std, return_cov)
        if return_std and return_cov:
            raise RuntimeError("Ask for `return_std` or `return_cov`, and not both.")
        gp, white, centre, scale, _ = self._approximation
        X = validate_data(self, X, dtype=float, reset=False)
        with float64():
            mean, variance = gp.predict(X) if return_std else (gp.mean(X), None)
            mean = _squeezed(centre + scale * np.asarray(mean))
            if return_cov:
                covariance = np.asarray(gp.covariance(X)) + white * np.eye(len(X))
                return mean, _squeezed(covariance[..., None] * scale**2)
        if return_std:
            return mean, _squeezed(
                np.sqrt(np.asarray(variance) + white)[:, None] * scale
            )
        return mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        if self._approximation is None:
            return super().sample_y(X, n_samples, random_state)
        require_meaning_kept(self, X, reset=False)
        gp, white, centre, scale, _ = self._approximation
        X = validate_data(self, X, dtype=float, reset=False)
        random = check_random_state(random_state)
        with float64():
            draws = np.asarray(gp.sample(X, n_samples, key=key_from(random)))
        draws = draws + white**0.5 * random.standard_normal(draws.shape)
        return np.moveaxis(_squeezed(centre + scale * draws), 0, -1)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        if self._approximation is None or theta is None:
            return super().log_marginal_likelihood(theta, eval_gradient, clone_kernel)
        require_theta(self.kernel_)
        if self.kernel_.n_dims == 0:
            value = self.log_marginal_likelihood_value_
            return (value, np.zeros(0)) if eval_gradient else value
        with float64():
            found = self._regression(self._approximation.seed).log_likelihood(theta)
        if not clone_kernel:
            self.kernel_.theta = theta
        return found if eval_gradient else found[0]


@functools.cache
def _default_kernel() -> Any:
    """scikit-learn's, whose parameters are fixed or free, depending on its version."""
    unlearnt = gaussian_process.GaussianProcessRegressor(optimizer=None)  # pyright: ignore[reportArgumentType]
    return unlearnt.fit([[0.0]], [0.0]).kernel_


def _squeezed(array: np.ndarray) -> np.ndarray:
    return array[..., 0] if array.shape[-1] == 1 else array
