"""Checking a model on its own rows, each left out in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric
from ...inputs.checks import all_passed, with_checks
from ...inputs.host import is_plain_call, on_host
from ...systems.vecchia.result import Vecchia, system_of
from ..regression import centred, left_out
from .data import Data

# Half the width of a 95% interval, in standard deviations.
_HALF_WIDTH = 1.96


class LeftOut(NamedTuple):
    """How well each output of a row is predicted from all the other rows."""

    error: Float[Array, " k"]
    """The root mean square."""
    coverage: Float[Array, " k"]
    """The share inside their 95% intervals."""
    surprise: Float[Array, " k"]
    """The mean squared error, in the predictions' own variances."""
    squares: Float[Array, " padded"]
    """Each row's mean squared error, over y's variance and its share of the noise."""

    def fair_widths(self) -> Any:
        """Factors on the outputs' intervals, with which all would have one `surprise`."""
        xp, surprise = np if is_plain_call() else jnp, on_host(self.surprise)
        counts = surprise > 0  # Not that of a constant output, nor NaN.
        total, count = (
            xp.where(counts, surprise, 0).sum(),
            counts.sum(dtype=surprise.dtype),
        )
        return xp.sqrt(
            xp.where(counts, count * surprise / xp.where(counts, total, 1), 1)
        )


def check_rows(data: Data, P: Vecchia, widths: Any = None) -> LeftOut:
    """NaN where round-off has spoilt it. A row with a copy is not really left out.

    Each output's intervals are multiplied by its entry of `widths`.
    """
    ones = np.ones(data.targets.shape[1], data.K.dtype)
    return _check_rows(data, P, ones if widths is None else widths)


@entry
def _check_rows(data: Data, P: Vecchia, widths: Numeric) -> LeftOut:
    tiling = data.K.tiling

    def misses(P: Vecchia, y: Array) -> tuple[Array, Array]:
        system = system_of(P)
        if data.trend is None:
            y = centred(system, y, "constant")[0]
        return left_out(system, y, data.trend)

    (errors, variances), checks = with_checks(misses)(constant(P), data.targets)
    errors = jnp.where(all_passed(checks), errors, jnp.nan)
    is_single = tiling.is_real() & (data.copies == 1)
    counts = jnp.where(is_single.any(), is_single, tiling.is_real())[:, None]

    def mean(values: Array) -> Array:
        total = jnp.sum(jnp.where(counts, values, 0), axis=0)
        return total / jnp.sum(counts, dtype=errors.dtype)

    squares = errors**2 / data.variance
    surprises = (errors / widths[None]) ** 2 / variances[:, None]
    return LeftOut(
        error=jnp.sqrt(mean(squares)) * jnp.sqrt(data.variance),
        coverage=mean(0 * errors + (surprises <= _HALF_WIDTH**2)),
        surprise=mean(surprises),
        squares=squares.mean(axis=1) / jnp.maximum(data.noise_shares, 1),
    )
