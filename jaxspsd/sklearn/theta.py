"""Learning a regression's kernel by scikit-learn's `theta`, bounds and optimiser."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array
from sklearn.exceptions import ConvergenceWarning

from ..core.entry import entry
from ..core.programs import differentiating
from ..gp.learning.data import MOST_BLOCKS, Data, read_table
from ..gp.learning.objectives import AbstractObjective, evaluate
from ..gp.learning.optimise import objective_at
from ..gp.learning.parameters import Parameters, arrays_of
from ..gp.learning.sampled import CHUNK
from ..inputs.arguments import Numeric
from ..inputs.checks import all_passed, with_checks
from ..kernels.elementary import Constant
from ..matrices.kernel_matrix import KernelMatrix
from ..systems.plan import Plan, exact_where_small
from .data import key_from
from .gp_kernels import parameters_around

# A module's parameters may move by this on their own scale: a factor of 10⁵, if ours.
_MODULE_RANGE = np.log(1e5)


def theta_of(kernel: Any) -> tuple[np.ndarray, np.ndarray]:
    """A kernel's position, and its bounds. A module's are relative to its values."""
    if not isinstance(kernel, eqx.Module):
        return kernel.theta, kernel.bounds
    size = sum(array.size for array in arrays_of(kernel))
    return np.zeros(size), np.tile([-_MODULE_RANGE, _MODULE_RANGE], (size, 1))


def warn_of_bound() -> None:
    message = "A parameter of `kernel` ended at its bound. Try a wider one."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def require_theta(kernel: Any) -> None:
    if isinstance(kernel, eqx.Module):
        raise ValueError(
            "`theta` is for scikit-learn's kernels: the library's have none."
        )


class Regression(NamedTuple):
    """With a prior mean of zero. Use it with float64 on."""

    kernel: Any
    X: np.ndarray
    y: np.ndarray
    noise: Any
    seed: int
    counts: dict[str, Any]
    """The `rank` and the `neighbours`."""

    def _problem(self) -> tuple[Data, Parameters]:
        plan = exact_where_small(key_from(self.seed), **self.counts)
        K = KernelMatrix(Constant(), self.X)
        data = read_table(K, self.y, self.noise, plan, prior_mean=0.0)
        if not isinstance(self.kernel, eqx.Module):
            return data, parameters_around(self.kernel, self.X.shape[1])
        initial = np.concatenate([*map(np.ravel, arrays_of(self.kernel)), [0.0]])
        ties = np.arange(len(initial), dtype=np.int32) % max(len(initial) - 1, 1)
        return data, Parameters(self.kernel, initial, np.ones_like(initial), ties)

    def learnt(
        self, optimizer: Any, restarts: int, random: np.random.RandomState
    ) -> tuple[Any, bool]:
        """The best kernel, and whether it is at a bound."""
        (data, parameters), (first, bounds) = self._problem(), theta_of(self.kernel)
        if restarts and not np.isfinite(bounds).all():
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

            if callable(optimizer):
                return optimizer(loss, start, bounds=bounds)
            return _by_lbfgs(loss, start, bounds, self.y.size)

        others = [random.uniform(*bounds.T) for _ in range(restarts)]
        objective = around(first)
        found = [minimised(objective, s, 2 * CHUNK) for s in (first, *others)]
        best = min(found, key=lambda result: result[1])[0]
        best = minimised(around(best), best, MOST_BLOCKS)[0]
        is_at_bound = bool(np.isclose(best[:, None], bounds).any())
        if isinstance(self.kernel, eqx.Module):
            return jax.device_get(parameters(jnp.asarray(best))[0]), is_at_bound
        return self.kernel.clone_with_theta(best), is_at_bound

    def log_likelihood(self, theta: Any) -> tuple[float, np.ndarray]:
        """That of the fitted model's own approximation, and its gradient."""
        position = np.asarray(theta) - self.kernel.theta
        plan = Plan.of(key_from(self.seed), **self.counts)
        return _or_lowest(*_whole_likelihood(*self._problem(), position, plan))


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
