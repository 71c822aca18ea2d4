"""`fit_gp`: choose a start, climb the likelihood in rounds, and fit at the top.

In a plain call its loops are Python's, around a few compiled programs. Under a
transformation the same loops are `lax`'s.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow, as_count, as_key, as_scalar
from ...inputs.checks import (
    is_concrete,
    require,
    require_finite,
    require_positive,
    unchecked,
)
from ...inputs.conversion import as_array, as_traced
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.labels import fingerprint, require_same_order
from ...inputs.modules import with_fields
from ...inputs.signatures import explained
from ...kernels.base import Constant, KernelLike, as_kernel, bound_to
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.vecchia.vecchia import vecchia
from ..process import GaussianProcess, Learning
from ..regression import gp_regression
from .ascent import Ascent, advanced, ascent_from, restarted
from .final import final_model
from .objectives import (
    CHUNK,
    MOST_BLOCKS,
    AbstractObjective,
    Data,
    evaluate,
    model_at,
    objective_at,
    read_data,
)
from .parameters import Parameters
from .starts import CENTRAL_START, FAMILIES, NOISE_SHARE, starts

T = TypeVar("T")

_MOST_STEPS = 400
# For each round: its blocks, its most steps, and the gain for one row that counts as none.
# The first is a race between some starts, and the last repeats as often as it must.
_BLOCKS = (CHUNK, 2 * CHUNK, MOST_BLOCKS)
_STEPS = (12, 25, 60)
_TOLERANCES = (1e-3, 3e-4, 1e-4)
# A round that gains less than this for each row was given a pattern that already suited.
_SETTLED = 0.02
# A climb that ends on a steeper slope was stopped by an edge, and not by a maximum.
_FLAT = 0.05


@explained
def fit_gp(
    kernel: KernelLike,
    x: Numeric,
    y: PerRow,
    *,
    key: PRNGKeyArray,
    noise: Numeric | None = None,
    rank: int = 256,
    neighbours: int = 192,
    steps: int | None = None,
    progress: bool = False,
) -> GaussianProcess:
    """Learn the kernel, the noise and a constant mean from a table, and fit `vecchia`.

    It maximises the likelihood by L-BFGS, from the best of your start and some taken from
    the data, so the columns and `y` need no scaling. Rows that are copies of each other,
    in `y` too, count once. Above 2048 rows its steps use batches of up to 8192, so they
    cost the same for any n. The learnt values are constants to a derivative. It warns if
    round-off holds the noise well above the data's.

    **Arguments:**

    - `kernel`: where to start. Each of its floating-point arrays is learnt, the library's
        on a log scale. A length scale for each column, as in `Matern(1.5, jnp.ones(d))`,
        suits most tables. In a plain call, a single one becomes a multiple of each
        column's spread if those differ more than a hundredfold.
    - `x`: the points: an array or a frame.
    - `y`: a vector of n entries, or a matrix whose columns share the kernel and the noise.
    - `key`: a PRNG key.
    - `noise`: the noise variance to start from: by default, a tenth of y's variance.
    - `rank`, `neighbours`: as for `vecchia`.
    - `steps`: the most evaluations of the likelihood from the winning start, by default
        400. With 0, the kernel and the noise stay as given.
    - `progress`: show the step and the likelihood on standard error.

    **Returns:** a `GaussianProcess`, with `.kernel`, `.noise` and `.history` in the data's
    own units. Check its `.converged`.

    ```python
    gp = sp.fit_gp(sp.Matern(1.5, jnp.ones(2)), x[:100], y[:100], key=key, rank=0)
    assert gp.kernel.lengthscale[1] > 10 * gp.kernel.lengthscale[0]
    ```
    """
    steps = _MOST_STEPS if steps is None else as_count(steps, "steps", least=0)
    as_kernel(kernel)  # First, since arguments in the wrong order spoil all three.
    K, key = KernelMatrix(Constant(), x), as_key(key)
    with unchecked():
        require_same_order(K.schema.rows, fingerprint(y), "The index of `y`", "`x`")
    y, centre = _centred(y, K.dtype)
    data = read_data(*constant((K, y)), 0.0, rank, neighbours, "constant", steps > 0)
    variance = on_host(data.variance)
    with unchecked():  # `vecchia` checks a traced one.
        noise = NOISE_SHARE * variance if noise is None else noise
        require_positive(noise := on_host(as_scalar(noise, "noise", K.dtype)), "noise")
    learning = Learning(on_device(np.array(False)), on_device(np.zeros(0, K.dtype)))
    if steps > 0:
        # A module's Python floats are not learnt, and `as_kernel` would make them arrays.
        start: Any = kernel if isinstance(kernel, eqx.Module) else as_kernel(kernel)
        start = bound_to(start, K.sites.points, K.schema.columns.names)
        found = starts(data, constant(start), constant(noise))
        kernel, noise, learning = _learn(data, *found, key, steps, progress)

    K = KernelMatrix(kernel, x)
    if steps > 0:
        gp, has_digits = final_model(data, K, y, noise, key)
        converged = on_device(on_host(learning.converged) & has_digits)
        learning = with_fields(learning, converged=converged)
    else:
        P = vecchia(K, noise, key=key, rank=rank, neighbours=neighbours)
        gp = gp_regression(P, y, prior_mean="constant")
    mean = on_device((on_host(gp._posterior.prior_mean) + centre).astype(K.dtype))
    posterior = with_fields(gp._posterior, prior_mean=mean)
    return with_fields(gp, _posterior=posterior, _learning=learning)


def _centred(y: PerRow, dtype: np.dtype) -> tuple[Any, Any]:
    """`y` less its mean, which is taken off before any digits are lost to `dtype`."""
    y = on_host(as_array(y, "y"))
    if y.ndim not in (1, 2) or y.size == 0:
        return y, 0.0  # Its reader names the fault.
    xp = np if is_concrete(y) else jnp
    # Values that differ by their own rounding alone, as c·q/q does, are one constant.
    rounding = 4 * float(jnp.finfo(y.dtype).eps) if eqx.is_inexact_array(y) else 0
    if xp is np:
        y = np.asarray(y, np.result_type(y.dtype, np.float64))
        require_finite(y, "y")
    fixed = constant(y) if xp is jnp else y
    centre = fixed[:1] + xp.mean(fixed - fixed[:1], axis=0, keepdims=True)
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


class _Climb(NamedTuple):
    origin: Any
    ascent: Ascent
    history: Any
    steps: Any


def _while(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if not is_plain_call():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def _either(condition: Any, if_true: T, if_false: T) -> T:
    if is_plain_call():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _best(
    function: Callable[[Any], tuple[Any, T]], items: Any, groups: tuple[slice, ...]
) -> list[T]:
    """For each group of `items`, the result of `function` that has the highest score."""
    if is_plain_call():
        found, results = zip(*map(function, np.asarray(items)), strict=True)
        scores = np.nan_to_num(np.stack(found), nan=-np.inf)
        return [results[group][np.argmax(scores[group])] for group in groups]
    scores, results = jax.lax.map(function, jnp.asarray(items))
    scores = jnp.nan_to_num(scores, nan=-jnp.inf)
    return [
        jax.tree.map(lambda a, g=group: a[g][jnp.argmax(scores[g])], results)
        for group in groups
    ]


def _show(steps: Any, likelihood: Any, end: str = "") -> None:
    line = f"fit_gp: step {int(steps):3d}, log likelihood {float(likelihood):<12.6g}"
    print(f"\r{line}", end=end, file=sys.stderr, flush=True)


def _learn(
    data: Data,
    parameters: Parameters,
    origins: Any,
    size: int,
    key: PRNGKeyArray,
    most: int,
    progress: bool,
) -> tuple[KernelLike, Array, Learning]:
    origins, xp = on_host(origins), np if is_plain_call() else jnp
    zero, last = np.zeros(size, origins.dtype), len(_BLOCKS) - 1

    def around(origin: Any) -> Parameters:
        return with_fields(parameters, origin=origin)

    def climb(objective: AbstractObjective, start: _Climb, stage: Any) -> _Climb:
        blocks, steps, tolerance = (
            xp.asarray(table)[xp.minimum(stage, last)]
            for table in (_BLOCKS, _STEPS, _TOLERANCES)
        )
        tolerance = tolerance * objective.fineness
        end = xp.minimum(start.steps + steps, most)

        def step(state: _Climb) -> _Climb:
            found = evaluate(
                objective, around(state.origin), state.ascent.trial, blocks
            )
            ascent = advanced(state.ascent, *found, tolerance)
            value = data.in_own_units(ascent.value)
            if progress:
                jax.debug.callback(_show, state.steps + 1, value)
            history = xp.where(xp.arange(most) >= state.steps, value, state.history)
            return _Climb(state.origin, ascent, history, state.steps + 1)

        return _while(
            lambda s: ~xp.asarray(s.ascent.is_done) & (s.steps < end), step, start
        )

    first = objective_at(data, around(origins[CENTRAL_START]), zero, key)

    def score(origin: Any) -> tuple[Any, Any]:
        return evaluate(first, around(origin), zero, np.asarray(CHUNK))[0], origin

    def race(origin: Any) -> tuple[Any, _Climb]:
        blank = np.zeros(most, origins.dtype)
        done = climb(first, _Climb(origin, ascent_from(zero), blank, np.int32(0)), 0)
        # A near tie goes to the data's start, whose result does not depend on the units.
        is_own = (origin == finalists[0]).all()
        return on_host(done.ascent.value) - _SETTLED * is_own, done

    def next_round(state: tuple[_Climb, Any, Any]) -> tuple[_Climb, Any, Any]:
        before, stage, _ = state
        objective = objective_at(
            data, around(before.origin), before.ascent.position, key
        )
        after = climb(
            objective, before._replace(ascent=restarted(before.ascent)), stage
        )
        # At the edge of the dtype, a new pattern may fail where the last one held.
        has_failed = ~xp.isfinite(after.ascent.value)
        after = _either(has_failed, before, after)
        history = xp.asarray(after.history)
        gain = (history[-1] - history[before.steps]) / data.count
        is_settled = (
            xp.asarray(after.ascent.is_done) & (stage >= last) & ~(gain > _SETTLED)
        )
        return after, stage + 1, is_settled | has_failed

    finalists = _best(score, origins, FAMILIES)
    (winner,) = _best(race, xp.stack(finalists), (slice(None),))
    with unchecked():  # Under a trace, `.converged` is false.
        require(
            xp.isfinite(winner.ascent.value),
            "The likelihood or its gradient is not finite at any start. `kernel` must be "
            "positive semi-definite, and differentiable in its arrays.",
        )
    state = winner, np.int32(1), np.array(False)
    end, _, is_over = _while(lambda s: ~s[2] & (s[0].steps < most), next_round, state)
    if progress:
        jax.debug.callback(
            functools.partial(_show, end="\n"), end.steps, end.history[-1]
        )

    ascent = jax.tree.map(on_host, end.ascent)
    converged = (
        is_over
        & ascent.is_done
        & xp.isfinite(ascent.value)
        & (abs(ascent.gradient).max() < _FLAT)
    )
    history = end.history[: end.steps] if is_plain_call() else end.history
    kernel, noise = model_at(data, around(end.origin), ascent.position)
    return kernel, noise, Learning(on_device(converged), on_device(history))
