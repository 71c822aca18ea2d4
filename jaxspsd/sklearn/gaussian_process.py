"""scikit-learn's `GaussianProcessRegressor`, for any number of rows."""

import functools
import warnings
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..core.entry import entry
from ..core.programs import differentiating
from ..gp.learning.data import Data, read_table
from ..gp.learning.fit import learning_plan
from ..gp.learning.objectives import AbstractObjective, evaluate
from ..gp.learning.optimise import objective_at
from ..gp.learning.parameters import Parameters, arrays_of
from ..gp.learning.sampled import CHUNK, MOST_BLOCKS
from ..gp.process import GaussianProcess
from ..inputs.arguments import Numeric
from ..inputs.checks import all_passed, with_checks
from ..kernels.elementary import Constant
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.plan import Plan
from .accuracy import warn_if_inexact
from .base import ApproximatingEstimator, rank_of
from .data import key_from, require_meaning_kept
from .gp_kernels import parameters_around, translated
from .parameters import estimator
from .posterior import posterior
from .precision import float64

# A module's parameters may move by this on their own scale: a factor of 10⁵, if ours.
_MODULE_RANGE = np.log(1e5)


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
            if self.optimizer is not None and len(self._theta()[0]):
                self._learn(seed, random)
            kernel, white = self._own(self.kernel_)
            counts = self._vecchia_counts(len(y), rank_of(kernel, X.shape[1]))
            targets, noise = self.y_train_.reshape(len(y), -1), self.alpha + white
            gp, dual, error = posterior(kernel, X, targets, noise, seed, **counts)
        self.alpha_ = dual.reshape(y.shape)
        self.log_marginal_likelihood_value_ = float(gp.log_marginal_likelihood)
        self._approximation = _Fit(gp, white, centre, scale, seed)
        if not self._is_exact_on(len(y)):
            warn_if_inexact(error, "predictions", len(y))
        return self

    def _own(self, kernel: Any) -> tuple[Any, float]:
        if isinstance(kernel, eqx.Module):
            return kernel, 0.0
        return translated(kernel, self.X_train_.shape[1])

    def _theta(self) -> tuple[np.ndarray, np.ndarray]:
        """`kernel_`'s position, and its bounds. A module's are relative to its values."""
        if not self._has_module_kernel():
            return self.kernel_.theta, self.kernel_.bounds
        size = sum(array.size for array in arrays_of(self.kernel_))
        return np.zeros(size), np.tile([-_MODULE_RANGE, _MODULE_RANGE], (size, 1))

    def _problem(self, seed: int) -> tuple[Data, Parameters]:
        K, y = KernelMatrix(Constant(), self.X_train_), self.y_train_
        plan = learning_plan(key_from(seed), **self._vecchia_counts(len(y)))
        data = read_table(K, y, self.alpha, plan, prior_mean=0.0)
        if not self._has_module_kernel():
            return data, parameters_around(self.kernel_, self.X_train_.shape[1])
        initial = np.concatenate([*map(np.ravel, arrays_of(self.kernel_)), [0.0]])
        ties = np.arange(len(initial), dtype=np.int32) % max(len(initial) - 1, 1)
        return data, Parameters(self.kernel_, initial, np.ones_like(initial), ties)

    def _learn(self, seed: int, random: np.random.RandomState) -> None:
        (data, parameters), (first, bounds) = self._problem(seed), self._theta()
        if self.n_restarts_optimizer and not np.isfinite(bounds).all():
            raise ValueError(
                "`n_restarts_optimizer` needs all the bounds to be finite."
            )

        def around(theta: np.ndarray) -> AbstractObjective:
            return _objective_at(data, parameters, theta - first)

        def minimised(objective: Any, start: np.ndarray, blocks: int) -> Any:
            def loss(theta: np.ndarray, eval_gradient: bool = True) -> Any:
                value, slope = _or_lowest(
                    *_likelihood(objective, parameters, theta - first, blocks)
                )
                return (-value, -slope) if eval_gradient else -value

            if callable(self.optimizer):
                return self.optimizer(loss, start, bounds=bounds)
            return _by_lbfgs(loss, start, bounds, self.y_train_.size)

        restarts = [random.uniform(*bounds.T) for _ in range(self.n_restarts_optimizer)]
        objective = around(first)
        found = [minimised(objective, s, 2 * CHUNK) for s in (first, *restarts)]
        best = min(found, key=lambda result: result[1])[0]
        best = minimised(around(best), best, MOST_BLOCKS)[0]
        if np.isclose(best[:, None], bounds).any():
            message = "A parameter of `kernel` ended at its bound. Try a wider one."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self._has_module_kernel():
            self.kernel_ = jax.device_get(parameters(jnp.asarray(best))[0])
        else:
            self.kernel_.theta = best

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
        if self._has_module_kernel():
            raise ValueError(
                "`theta` is for scikit-learn's kernels: the library's have none."
            )
        if self.kernel_.n_dims == 0:
            value = self.log_marginal_likelihood_value_
            return (value, np.zeros(0)) if eval_gradient else value
        position = np.asarray(theta) - self.kernel_.theta
        seed = self._approximation.seed
        counts = self._vecchia_counts(len(self.y_train_))
        with float64():
            plan = Plan.of(key_from(seed), **counts)
            found = _or_lowest(*_whole_likelihood(*self._problem(seed), position, plan))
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


_objective_at = entry(objective_at)


@entry
def _likelihood(
    objective: Any, parameters: Parameters, position: Numeric, blocks: Numeric
) -> tuple[Array, Array]:
    """The objective, as the log likelihood of all the rows; and its gradient."""
    value, slope = evaluate(objective, parameters, position, blocks)
    return objective.data.in_own_units(value), objective.data.count * slope


@entry
def _whole_likelihood(
    data: Data, parameters: Parameters, position: Numeric, plan: Plan
) -> tuple[Array, Array]:
    """That of the fitted model itself, which reads every row; and its gradient."""

    def likelihood(position: Array) -> Array:
        system = plan.system(*data.model(*parameters(position)))
        return system.log_density(data.targets, system.solve(data.targets))

    with differentiating():
        (value, checks), slope = jax.value_and_grad(
            with_checks(likelihood), has_aux=True
        )(position)
    return jnp.where(all_passed(checks), value, jnp.nan), slope


def _or_lowest(value: Array, slope: Array) -> tuple[float, np.ndarray]:
    """In NumPy; and −∞ where the matrix is not definite."""
    if np.isfinite(value) and np.isfinite(slope).all():
        return float(value), np.asarray(slope)
    return -np.inf, np.zeros(slope.shape)


def _by_lbfgs(loss: Any, start: np.ndarray, bounds: np.ndarray, count: int) -> Any:
    # The first step is as long as the gradient, so it must be that of one row.
    unit, worst = max(count, np.abs(loss(start)[1]).max()), -np.inf

    def scaled(theta: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        value, slope = loss(theta)
        # SciPy's search gives up at an infinity, but backs off from a high value.
        worst = max(worst, value) if np.isfinite(value) else worst
        return min(value, abs(worst) + unit) / unit, slope / unit

    tolerances = {"ftol": 1e-6 * count / unit, "gtol": 1e-5 * count / unit}
    found = scipy.optimize.minimize(
        scaled, start, method="L-BFGS-B", jac=True, bounds=bounds, options=tolerances
    )
    if not np.isfinite(found.fun) or found.status == 1:
        warnings.warn(
            f"L-BFGS failed: {found.message}", ConvergenceWarning, stacklevel=5
        )
    return found.x, found.fun * unit
