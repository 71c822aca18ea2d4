"""`fit_gp`: read the table, maximise the likelihood, and fit the model at the maximum."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...approximations.refinement import MOST_PASSES
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow, as_count, as_key
from ...inputs.checks import (
    is_concrete,
    require,
    require_finite,
    unchecked,
)
from ...inputs.conversion import as_array, as_traced
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.labels import fingerprint, require_same_order
from ...inputs.modules import with_fields
from ...inputs.signatures import explained
from ...kernels.base import KernelLike, as_kernel, bound_to
from ...kernels.elementary import Constant
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.plan import Plan
from ...systems.vecchia.vecchia import factorise_by_plan
from ..process import GaussianProcess, Learning
from ..trend.basis import Trend, read_trend
from .data import read_table
from .final import Regression, final_model
from .held import Picker, learnt_places
from .noise import read_noise
from .optimise import optimise
from .starts import NOISE_SHARE, starts

_MOST_STEPS = 400
_DENSE_UP_TO = 2048
# The entries of K that refinement may read by default, which keeps the whole cost linear.
_REFINEMENT_BUDGET = 2 * 10**10


def learning_plan(key: PRNGKeyArray, rank: int, neighbours: int) -> Plan:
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
    It warns if round-off holds the noise well above the data's.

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
    gp = sp.fit_gp(sp.Matern(1.5, jnp.ones(2)), x[:100], y[:100], key=key)
    assert gp.kernel.lengthscale[1] > 10 * gp.kernel.lengthscale[0]
    ```
    """
    steps = _MOST_STEPS if steps is None else as_count(steps, "steps", least=0)
    as_kernel(kernel)  # First: with swapped arguments, its error is the clearest.
    K = KernelMatrix(Constant(), x)  # For its points. Any kernel would do.
    plan = learning_plan(key, rank, neighbours)
    passes = affordable_passes(K.tiling.n) if passes is None else passes
    passes = as_count(passes, "passes", least=0)
    if plan.is_dense(K.tiling):
        passes = 0  # It is exact already.
    with unchecked():
        require_same_order(K.schema.rows, fingerprint(y), "The index of `y`", "`x`")
    y, centre = _centred(y, K.dtype)
    trend = None if trend is None else read_trend(trend)
    regression = Regression(trend, passes, bool(progress))
    noise = read_noise(given := noise, learn_noise, K)
    data = read_table(
        *constant((K, y)),
        known_noise=0.0,
        plan=plan,
        prior_mean="constant",
        discount_repeats=steps > 0 and bool(learn_noise),
        noise_shares=constant(noise.shares),
        learns_noise=bool(learn_noise),
        trend=trend,
    )
    level = NOISE_SHARE * on_host(data.variance) if given is None else noise.level
    # A module's Python floats are not learnt, and `as_kernel` would make them arrays.
    start: Any = kernel if isinstance(kernel, eqx.Module) else as_kernel(kernel)
    start = bound_to(start, K.sites.points, K.schema.columns.names)
    places = learnt_places(start, fixed)
    if steps == 0:
        K = KernelMatrix(kernel, x)
        gp = regression.posterior(
            factorise_by_plan(K, level * noise.shares, plan), K, y
        )
        learning = Learning(
            *map(on_device, (np.False_, np.zeros(0, K.dtype), np.int32(0)))
        )
        final = level
    else:
        found = starts(data, constant(start), constant(level), places)
        kernel, learnt, learning = optimise(
            with_fields(data, log_prior=_read_prior(log_prior)),
            *found,
            np.int32(steps),
            max(steps, _MOST_STEPS),
            bool(progress),
        )
        gp, final, has_digits = final_model(
            data, KernelMatrix(kernel, x), y, learnt, regression
        )
        converged = on_device(on_host(learning.converged) & has_digits)
        learning = with_fields(learning, converged=converged)
        if not is_plain_call():  # All of a batch's histories must have one length.
            learning = Learning(converged, learning.values[:steps], jnp.int32(steps))
    if np.ndim(noise.shares):
        factor = (
            on_host(final) / on_host(level) if learn_noise else np.ones((), K.dtype)
        )
        learning = with_fields(learning, noise_factor=on_device(constant(factor)))
    mean = on_device((on_host(gp._prior_mean) + centre).astype(K.dtype))
    return with_fields(gp, _prior_mean=mean, _learning=learning)


def _read_prior(log_prior: Any) -> Any:
    if log_prior is not None and not callable(log_prior):
        raise TypeError(
            f"`log_prior` must be a function of `(kernel, noise)`, but got {log_prior!r}."
        )
    return constant(log_prior)


def _centred(y: PerRow, dtype: np.dtype) -> tuple[Any, Any]:
    """`y` less its mean, which is taken off before any digits are lost to `dtype`."""
    y = on_host(as_array(y, "y"))
    if y.ndim not in (1, 2) or y.size == 0:
        return y, 0.0  # `read_table` raises the error for it.
    xp = np if is_concrete(y) else jnp
    # Values that differ by their own rounding alone, as c·q/q does, are one constant.
    rounding = 4 * float(jnp.finfo(y.dtype).eps) if eqx.is_inexact_array(y) else 0
    if xp is np:
        y = np.asarray(y, np.result_type(y.dtype, np.float64))
        require_finite(y, "y")
    fixed = constant(y) if xp is jnp else y
    # Any of the values would do, but a mesh's explicit axes refuse to slice one row.
    origin = fixed.max(axis=0, keepdims=True)
    centre = origin + xp.mean(fixed - origin, axis=0, keepdims=True)
    is_constant = xp.ptp(fixed, axis=0, keepdims=True) <= rounding * abs(centre)
    y = y - xp.where(is_constant, fixed, centre)
    if xp is jnp:
        return y, centre.reshape(-1)
    spread = y.std(axis=0).astype(float).max()
    step = float(np.finfo(dtype).eps * np.abs(centre).max())
    require(
        step <= 0.3 * spread or is_constant.all(),
        f"`y` is too far from zero for predictions in {dtype}, which are rounded by {{}} "
        "where its standard deviation is {}. Subtract an origin, or enable float64.",
        step,
        spread,
    )
    # The kernel holds y's variance, and the noise may be far below that.
    widest = float(np.finfo(dtype).max) ** 0.4
    require(
        1 / widest < spread < widest or is_constant.all(),
        f"`y` has a standard deviation of {{}}, whose square {dtype} has no room to work "
        "with. Rescale `y`, or enable float64.",
        spread,
    )
    return as_traced(y, "y"), centre.reshape(-1).astype(float)
