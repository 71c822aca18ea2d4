"""`fit_gp`: read the table, maximise the likelihood, and fit the model at the maximum."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...approximations.refinement import MOST_PASSES
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow, as_count, as_flag, as_key
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ...inputs.signatures import explained
from ...kernels.base import KernelLike, as_kernel, bound_to
from ...kernels.elementary import Constant
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ..process import GaussianProcess, Learning
from ..trend.basis import Trend, read_trend
from .data import Data, read_table
from .directions import model_along_directions
from .edges import is_spoilt, warn_of_edges
from .final import Model, given_model, learnt_model
from .held import Picker, learnt_places
from .left_out import check_rows
from .noise import GivenNoise, read_noise
from .optimise import MOST_STEPS, Search
from .report import reported
from .starts import NOISE_SHARE, starts
from .targets import read_targets

_DENSE_UP_TO = 2048
# The entries of K that refinement may read by default, which keeps the whole cost linear.
_REFINEMENT_BUDGET = 2 * 10**10


def learning_plan(key: PRNGKeyArray, rank: int = 256, neighbours: int = 192) -> Plan:
    """Dense on few rows; and on at most twice the rank, where it costs no more."""
    limit = max(_DENSE_UP_TO, 2 * as_count(rank, "rank", least=0))
    return Plan.of(as_key(key), rank, neighbours, limit)


def affordable_passes(n: int) -> int:
    return min(_REFINEMENT_BUDGET // n**2, MOST_PASSES)


@explained
def fit_gp(
    kernel: KernelLike,
    x: Numeric,
    y: PerRow,
    *,
    key: PRNGKeyArray,
    noise: PerRow | None = None,
    learn_noise: bool = True,
    fixed: Picker | None = None,
    log_prior: Callable[[Any, Array], Numeric] | None = None,
    trend: Trend = None,
    scale_outputs: bool = False,
    directions: bool = False,
    rank: int = 256,
    neighbours: int = 192,
    steps: int | None = None,
    passes: int | None = None,
    progress: bool = False,
) -> GaussianProcess:
    """Learn the kernel, the noise and a constant mean from a table, and fit a GP.

    It maximises the likelihood by L-BFGS, from the best of your start and some taken from
    the data, so the columns and `y` need no scaling. If rows are copies of each other,
    in `y` too, far more often than chance, they count once. Up to 2048 rows it is the exact
    GP. Above, the model is `vecchia`'s, refined, and the steps use batches of up to 8192
    rows, so they cost the same for any n. The learnt values are constants to a derivative.
    A plain call warns if learning stops at an edge: the noise's floor, or a length scale
    below the data's spacing.

    **Arguments:**

    - `kernel`: where to start. Each of its floating-point arrays is learnt, the library's
        on a log scale; a Python float in a module of yours stays fixed, and so
        does `along`'s matrix. A length scale for
        each column, as in `Matern(1.5, jnp.ones(d))`, suits most tables. In a plain call,
        a single one becomes a multiple of each column's spread if those differ more than a
        hundredfold.
    - `x`: the points: an array or a frame.
    - `y`: a vector of n entries, or a matrix whose columns share the kernel and the noise.
    - `key`: a PRNG key.
    - `noise`: the noise variance to start from: by default, a tenth of y's variance. With
        one for each row, as from error bars, their common factor is learnt.
    - `learn_noise`: whether to learn it. If not, every copy of a row counts.
    - `fixed`: a function that picks parameters or parts out of the kernel, as in
        `lambda k: k.right.period`. They come back unchanged.
    - `log_prior`: a JAX function of the kernel and the noise variance, which is added to
        the log likelihood, in `.history` too. With a noise for each row, it is given
        their mean.
    - `trend`: `"linear"` for all columns, or a list of them by name or position. They and a
        constant are estimated by generalised least squares, as `.coefficients`.
    - `scale_outputs`: divide each column of a matrix `y` by its own scale. The kernel, and
        any `noise` that you give, then describe the quotients. A scale is the standard
        deviation, adjusted to that output's leave-one-out errors if the noise is learnt.
    - `directions`: learn along which mixtures of the columns the function varies, in up to
        twice the time. The result's kernel is `k.along(matrix)`. The matrix is the
        identity, unless another predicts left-out rows better.
    - `rank`, `neighbours`: as for `vecchia`, above 2048 rows.
    - `steps`: the most evaluations of the likelihood from the best start, by default
        400. With 0, the kernel and the noise stay as given, and every copy counts.
    - `passes`: above 2048 rows, the most passes that refine the mean, as in
        `gp_regression`. By default, as many as take 2·10¹⁰ entries of K: 32 up to 25,000
        rows, 2 at 100,000, and none above 141,421. With 0, it is not refined.
    - `progress`: show the steps and the passes on standard error.

    **Returns:** a `GaussianProcess`, with `.kernel`, `.noise` and `.history` in the data's
    own units. Check its `.converged`, and its `.refinement` if it has one.

    ```python
    noisy = y + 0.1 * jax.random.normal(key, y.shape)
    gp = sp.fit_gp(sp.Matern(1.5, jnp.ones(2)), x, noisy, key=key)
    assert gp.kernel.lengthscale[1] > 10 * gp.kernel.lengthscale[0]
    ```
    """
    steps = MOST_STEPS if steps is None else as_count(steps, "steps", least=0)
    as_kernel(kernel)  # First: with swapped arguments, its error is the clearest.
    K = KernelMatrix(Constant(), x)  # For its points. Any kernel would do.
    plan = learning_plan(key, rank, neighbours)
    passes = affordable_passes(K.tiling.n) if passes is None else passes
    passes = as_count(passes, "passes", least=0)
    trend = None if trend is None else read_trend(trend)
    directions = as_flag(directions, "directions")
    targets = read_targets(y, K, as_flag(scale_outputs, "scale_outputs"))
    given = read_noise(noise, learn_noise := as_flag(learn_noise, "learn_noise"), K)
    data = read_table(
        *constant((K, targets.values)),
        known_noise=0.0,
        plan=plan,
        prior_mean="constant",
        discount_repeats=steps > 0 and learn_noise,
        noise_shares=constant(given.shares),
        learns_noise=learn_noise,
        trend=trend,
    )
    if noise is None:
        given = GivenNoise(NOISE_SHARE * on_host(data.variance))
    # A module's Python floats are not learnt, and `as_kernel` would make them arrays.
    start: Any = kernel if isinstance(kernel, eqx.Module) else as_kernel(kernel)
    start = bound_to(start, K.sites.points, K.schema.columns.names)
    first = constant(start), constant(given.level), learnt_places(start, fixed)
    table = with_fields(data, log_prior=_read_prior(log_prior))
    search = Search(table, steps, bool(progress))
    matrix_of: Any = functools.partial(KernelMatrix, x=x)

    if steps == 0:
        model = given_model(data, matrix_of(kernel), given)
    elif directions:
        model = model_along_directions(search, *first, matrix_of)
    else:
        kernel, level, learning = search.from_starts(*starts(data, *first))
        model = learnt_model(data, matrix_of(kernel), level, learning)
    if steps > 0:
        model = _judged(model, data, steps)
    scaled = targets
    if targets.scales is not None and steps > 0 and learn_noise:
        # Equal standard deviations are not enough, if one output is easier to predict.
        scaled = targets.widened(widths := model.rows.fair_widths())
        model = model._replace(rows=check_rows(data, model.P, widths))
    is_exact = plan.is_dense(K.tiling)
    gp = model.posterior(
        scaled.values, trend, 0 if is_exact else passes, bool(progress)
    )
    return reported(gp, model, data, targets.scales, scaled, given)


def _judged(model: Model, data: Data, steps: int) -> Model:
    """Not converged if round-off spoilt the fit. A plain call also warns of any edge."""
    learning, found = model.learning, (model.level, model.noise, model.rows)
    converged = on_device(on_host(learning.converged) & ~is_spoilt(data, *found))
    if not is_plain_call():  # All of a batch's histories must have one length.
        learning = Learning(converged, learning.values[:steps], jnp.int32(steps))
        return model._replace(learning=learning)
    warn_of_edges(data, model.K.kernel, *found)
    return model._replace(learning=with_fields(learning, converged=converged))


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
