"""The model that `fit_gp` returns, at the kernel and the noise that it has learnt.

Its system is a `Vecchia`'s. That holds a `DenseSystem` where the plan asks for one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...approximations.refinement import read_request
from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow
from ...inputs.checks import all_passed, with_checks
from ...inputs.host import is_plain_call, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ...systems.vecchia.pattern import Pattern
from ...systems.vecchia.result import Vecchia, system_of
from ...systems.vecchia.vecchia import factorise_by_plan
from ..along import AlongPosterior, quickest_form
from ..process import GaussianProcess
from ..record import Learning
from ..refinement.refine import MEAN_TOLERANCE
from ..regression import regression
from ..trend.basis import Trend
from ..trend.posterior import TrendPosterior
from .data import Data
from .left_out import LeftOut, check_rows
from .noise import GivenNoise
from .optimise import Search
from .parameters import Parameters

_MOST_DOUBLINGS = 12


class Model(NamedTuple):
    """A kernel and a noise, with their system."""

    K: KernelMatrix
    P: Vecchia
    """Of `quickest_form(K)`."""
    level: Any
    """The noise that was learnt or given."""
    noise: Any
    """The mean noise of one observation, above its floor."""
    copies_term: Any
    """Added to the system's log likelihood, it gives that of the distinct rows."""
    rows: LeftOut
    learning: Learning


class GaussianLearner(NamedTuple):
    """It and `LatentLearner` have the same methods, for `directions` to call."""

    search: Search
    data: Data
    """With the user's points, where the search may have their images."""

    def model(
        self,
        parameters: Parameters,
        starts: Any,
        matrix_of: Callable[[Any], KernelMatrix],
    ) -> Model:
        kernel, level, learning = self.search.from_starts(parameters, starts)
        return learnt_model(self.data, matrix_of(kernel), level, learning)

    def regression_of(self, model: Model, table: Data) -> tuple[Data, Any, Pattern]:
        """The targets, the noise level and the pattern of the model's regression."""
        return table, model.level, model.P.pattern

    def after(self, model: Model) -> "GaussianLearner":
        return self

    def gains(self, first: Model, second: Model, cost: Any) -> Any:
        """How much better each row is left out, less a `cost` in log density."""
        return on_host(first.rows.squares) - (1 + 2 * cost) * on_host(
            second.rows.squares
        )


@entry
def regressed(
    P: Vecchia,
    K: KernelMatrix,
    y: PerRow,
    trend: Trend,
    passes: Numeric | None,
    progress: bool,
) -> GaussianProcess:
    system, request = system_of(P), None
    if passes is not None:
        own = system.matrix()
        own = with_fields(own, tiling=with_fields(own.tiling, progress=progress))
        request = read_request(own, None, passes, MEAN_TOLERANCE, system.tiling)
    gp = regression(system, y, "constant", trend, request, K)
    if isinstance(found := gp._posterior, TrendPosterior):
        posterior = with_fields(found, gp=AlongPosterior.around(found.gp, K))
    else:
        posterior = AlongPosterior.around(found, K)
    return with_fields(gp, _posterior=posterior)


def given_model(data: Data, K: KernelMatrix, noise: GivenNoise) -> Model:
    """At the user's own kernel and noise, which are refused if they will not do."""
    P = factorise_by_plan(quickest_form(K), noise.level * noise.shares, data.plan)
    nothing = Learning.without_steps(K.dtype, converged=False)
    return Model(K, P, noise.level, noise.level, 0, check_rows(data, P), nothing)


def learnt_model(data: Data, K: KernelMatrix, level: Any, learning: Learning) -> Model:
    """At a learnt kernel and noise level. Copies count once."""
    rows = on_host(_rows_noise(data, K.kernel, level))
    P, growth = _with_enough_noise(
        quickest_form(K), rows[: K.tiling.n] if rows.ndim else rows, data.plan
    )
    found = _noise_and_copies_term(data, K.kernel, level, growth)
    return Model(K, P, level, *found, check_rows(data, P), learning)


@entry
def _rows_noise(data: Data, kernel: KernelLike, level: Numeric) -> Float[Array, "..."]:
    return data.copies * data.model(kernel, level)[1]


def _with_enough_noise(K: KernelMatrix, noise: Any, plan: Plan) -> tuple[Vecchia, Any]:
    """Learning may see only some blocks. If round-off spoils others, the noise doubles.

    It also returns the factor by which the noise has grown.
    """
    growth, most = np.ones((), K.dtype), 2**_MOST_DOUBLINGS
    if is_plain_call():
        # The compiled loop below returns only the factor, and so builds the system twice.
        while growth < most:
            if (P := _try_to_factorise(K, growth * noise, plan)).ok:
                return P, growth
            growth = 2 * growth
    else:
        growth = jax.lax.while_loop(
            lambda growth: (
                (growth < most)
                & ~_try_to_factorise(constant(K), growth * noise, plan).ok
            ),
            lambda growth: 2 * growth,
            growth,
        )
    return factorise_by_plan(K, growth * noise, plan), growth


@entry
def _try_to_factorise(K: KernelMatrix, noise: PerRow, plan: Plan) -> Vecchia:
    """`factorise_by_plan`, with a false `ok` in place of an error."""
    P, checks = with_checks(factorise_by_plan)(K, noise, plan)
    return with_fields(P, ok=all_passed(checks))


@entry
def _noise_and_copies_term(
    data: Data, kernel: KernelLike, level: Numeric, growth: Numeric
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    copies_term = data.copies_term(growth * data.model(kernel, level)[1])
    return growth * data.mean_noise(kernel, level), copies_term
