"""The model of two classes inside `GaussianProcessClassifier`."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils import check_random_state

from ..core.entry import entry
from ..gp.latent.latent_gp import warn_if_unsettled
from ..gp.latent.problem import read_problem
from ..gp.latent.sweeps import Settled, Sweeps, first_sweeps, settled, swept
from ..gp.learning.rounds import LEAST_GAIN, MOST_ROUNDS
from ..gp.regression import gp_regression
from ..inputs.arguments import Numeric
from ..likelihoods.bernoulli import Bernoulli
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.plan import Plan
from .data import key_from
from .gp_kernels import translated
from .precision import float64
from .theta import Regression, require_theta, theta_of, warn_of_bound


class _Fit(NamedTuple):
    regression: Regression
    """On the stand-ins."""
    found: Settled
    sweeps: Sweeps
    white: float
    """The `WhiteKernel`'s level, which is part of the latent function."""


@dataclasses.dataclass(repr=False, eq=False)
class TwoClasses(ClassifierMixin, BaseEstimator):
    kernel: Any
    optimizer: Any
    restarts: int
    sweeps: int
    counts: dict[str, Any]
    random_state: Any

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, self.y_train_ = np.unique(y, return_inverse=True)
        random = check_random_state(self.random_state)
        self.X_train_, self._seed = X, random.randint(2**31 - 1)
        with float64():
            best = self._fitted(clone(self.kernel, safe=False))
            if self.optimizer is not None and len(theta_of(self.kernel)[0]):
                best = self._learnt(best, random)
            warn_if_unsettled(best.found, best.sweeps, stacklevel=4)
            self._gp = jax.device_get(gp_regression(best.found.P, best.found.values))
        self.kernel_, self._white = best.regression.kernel, best.white
        self.log_marginal_likelihood_value_ = float(best.found.evidence)
        return self

    def _fitted(self, kernel: Any, sweeps: Sweeps | None = None) -> _Fit:
        X, plan = self.X_train_, Plan.of(key_from(self._seed), **self.counts)
        own, white = translated(kernel, X.shape[1])
        K = KernelMatrix(own, X).shifted(white) if white else KernelMatrix(own, X)
        problem, likelihood = read_problem(K, self.y_train_, Bernoulli(), 0.0, 0.0)
        sweeps = first_sweeps(K, problem, likelihood) if sweeps is None else sweeps
        pattern, sweeps = swept(K, problem, sweeps, plan, self.sweeps)
        found = settled(K, pattern, problem, likelihood, sweeps)
        noise = np.asarray(sweeps.last.stand_ins.noise)[: len(X)]
        stand_ins = np.asarray(found.values), noise
        regression = Regression(kernel, X, *stand_ins, self._seed, self.counts)
        return _Fit(regression, found, sweeps, white)

    def _learnt(self, best: _Fit, random: np.random.RandomState) -> _Fit:
        """By rounds, as in `fit_gp`, but with scikit-learn's optimiser and bounds."""
        is_at_bound = False
        for restarts in [self.restarts, *[0] * (MOST_ROUNDS - 1)]:
            kernel, is_stopped = best.regression.learnt(
                self.optimizer, restarts, random
            )
            fit = self._fitted(kernel, best.sweeps)
            if (gain := float(fit.found.evidence) - float(best.found.evidence)) > 0:
                best, is_at_bound = fit, is_stopped
            if not gain > LEAST_GAIN * len(self.X_train_):
                break
        if is_at_bound:
            warn_of_bound()
        return best

    def latent_mean_and_variance(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with float64():
            mean, variance = map(np.array, self._gp.predict(X))
        return mean, variance + self._white

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        with float64():
            second = np.asarray(_probability(*self.latent_mean_and_variance(X)))
        return np.stack([1 - second, second], axis=1)

    def predict(self, X: np.ndarray) -> np.ndarray:
        with float64():
            return self.classes_[(np.asarray(self._gp.mean(X)) > 0).astype(int)]

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        if theta is None:
            return self.log_marginal_likelihood_value_
        require_theta(self.kernel_)
        with float64():
            fit = self._fitted(kernel := self.kernel_.clone_with_theta(theta))
            value = float(fit.found.evidence)
            has_slope = eval_gradient and kernel.n_dims > 0
            slope = (
                fit.regression.log_likelihood(theta)[1] if has_slope else np.zeros(0)
            )
        if not clone_kernel:
            self.kernel_ = kernel
        return (value, slope) if eval_gradient else value


@entry
def _probability(mean: Numeric, variance: Numeric) -> Float[Array, " m"]:
    return Bernoulli()._expected(mean, variance)
