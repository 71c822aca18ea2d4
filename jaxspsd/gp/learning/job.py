"""What `fit_gp` was asked for, apart from `y` and how that is observed."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ...approximations.refinement import MOST_PASSES
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow, as_count, as_flag
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike, as_kernel, bound_to
from ...kernels.elementary import Constant
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan, exact_where_small
from ...systems.vecchia.result import Vecchia
from ..process import GaussianProcess
from ..trend.basis import Trend, read_trend
from .data import Data
from .directions import model_along_directions
from .final import regressed
from .held import Picker, learnt_places
from .optimise import MOST_STEPS, Search
from .starts import starts

# The entries of K that refinement may read by default, which keeps the whole cost linear.
_REFINEMENT_BUDGET = 2 * 10**10


def affordable_passes(n: int) -> int:
    return min(_REFINEMENT_BUDGET // n**2, MOST_PASSES)


class Job(NamedTuple):
    kernel: Any
    """As it was given."""
    start: Any
    places: tuple[int, ...]
    """Which leaves of `start` are learnt."""
    K: KernelMatrix
    """For its points. Any kernel would do."""
    matrix_of: Callable[[KernelLike], KernelMatrix]
    plan: Plan
    log_prior: Any
    trend: Trend
    directions: bool
    steps: int
    passes: int
    progress: bool

    @staticmethod
    def of(
        kernel: KernelLike,
        x: Numeric,
        key: PRNGKeyArray,
        *,
        fixed: Picker | None = None,
        log_prior: Any = None,
        trend: Trend = None,
        directions: bool = False,
        rank: int = 256,
        neighbours: int = 192,
        steps: int | None = None,
        passes: int | None = None,
        progress: bool = False,
    ) -> "Job":
        steps = MOST_STEPS if steps is None else as_count(steps, "steps", least=0)
        as_kernel(kernel)  # First: with swapped arguments, its error is the clearest.
        K, plan = KernelMatrix(Constant(), x), exact_where_small(key, rank, neighbours)
        passes = affordable_passes(K.tiling.n) if passes is None else passes
        passes = as_count(passes, "passes", least=0)
        # A module's Python floats are not learnt, and `as_kernel` would make them arrays.
        start: Any = kernel if isinstance(kernel, eqx.Module) else as_kernel(kernel)
        start = bound_to(start, K.sites.points, K.schema.columns.names)
        return Job(
            kernel=kernel,
            start=constant(start),
            places=learnt_places(start, fixed),
            K=K,
            matrix_of=functools.partial(KernelMatrix, x=x),
            plan=plan,
            log_prior=_read_prior(log_prior),
            trend=None if trend is None else read_trend(trend),
            directions=as_flag(directions, "directions"),
            steps=steps,
            passes=0 if plan.is_dense(K.tiling) else passes,
            progress=bool(progress),
        )

    def search(self, data: Data) -> Search:
        table = with_fields(data, log_prior=self.log_prior)
        return Search(table, self.steps, self.progress)

    def learnt(self, learner: Any, data: Data, level: Any) -> Any:
        """The model that a `GaussianLearner` or a `LatentLearner` finds."""
        first = self.start, constant(level), self.places
        if self.directions:
            return model_along_directions(learner, *first, self.matrix_of)
        return learner.model(*starts(data, *first), self.matrix_of)

    def posterior(self, P: Vecchia, K: KernelMatrix, y: PerRow) -> GaussianProcess:
        """With a constant mean or the trend, and refined. `P` is of `quickest_form(K)`."""
        most = np.int32(self.passes) if self.passes else None
        return regressed(P, K, y, self.trend, most, self.progress)


def _read_prior(log_prior: Any) -> Any:
    if log_prior is None:
        return None
    try:
        inspect.signature(log_prior).bind("kernel", "noise")
    except TypeError:
        raise TypeError(
            f"`log_prior` must be a function of `(kernel, noise)`, but got {log_prior!r}."
        ) from None
    return constant(log_prior)
