"""The observations of a latent GP, checked; and where to start on them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.entry import entry
from ...core.programs import differentiating
from ...core.row_axes import PER_ROW
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow, as_choice
from ...inputs.checks import require, require_finite
from ...inputs.conversion import as_array
from ...likelihoods.base import AbstractLikelihood, require_offset
from ...likelihoods.own import Own
from ...likelihoods.quadrature import crossing, is_uphill, outline
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import evenly_spread
from ...matrices.kernel_matrix import KernelMatrix
from ...tiles.rows import given_rows
from ...tiles.tiling import Tiling
from ..trend.basis import Basis, Trend

_SAMPLE = 255
# Nothing is known yet of the latent function's units, so the searches span 10¹⁷ of them.
_REACH, _BISECTIONS = 40.0, 60
# A pull toward zero, in rows. It keeps the level finite if all the labels are alike.
_PULL = 0.01


class Problem(eqx.Module):
    """y depends on `offset` + f. The prior mean of f is `level` + `basis`·some weights."""

    y: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    """Its padding repeats a row, on which any likelihood is defined."""
    offset: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)
    level: Float[Array, ""]
    basis: Float[Array, "padded p"] | None = eqx.field(metadata=PER_ROW)
    """Orthonormal functions, the first of them constant; `None` if the mean is known."""
    variance: Float[Array, ""]
    """A first guess at that of f."""


def require_valid(K: AbstractEntryMatrix) -> None:
    """In a result's last program: under a trace, an earlier one cannot raise.

    A `K` that one has poisoned has only absent rows, on which every sweep succeeds.
    """
    K.check()
    require(K.sites.present.any(), "`K` has failed an earlier check.")


def read_rows(value: PerRow, name: str, tiling: Tiling, dtype: Any) -> Array:
    """One number for each row, as a row array whose padding repeats the first."""
    array, rows = as_array(value, name), given_rows(tiling)
    if array.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"With a likelihood, `{name}` must have shape ({tiling.n},), one number for "
            f"each row of `x` or `K`, but has shape {array.shape}."
        )
    padded = tiling.pad(jnp.asarray(array, dtype).reshape(rows))
    return jnp.where(tiling.is_real(), padded, tiling.take(padded, jnp.zeros(1, "i4")))


def read_labels(y: PerRow, likelihood: AbstractLikelihood, K: Any) -> Array:
    require_finite(y := read_rows(y, "y", K.tiling, K.dtype), "y")
    likelihood._check()
    likelihood._require_valid(y, "y")
    return y


@entry
def read_problem(
    K: AbstractEntryMatrix,
    y: PerRow,
    likelihood: AbstractLikelihood,
    offset: PerRow,
    prior_mean: Numeric | str,
    trend: Trend = None,
    is_learnt: bool = False,
) -> tuple[Problem, AbstractLikelihood]:
    """And the likelihood, moved to the data's units if it `is_learnt`."""
    tiling, y = K.tiling, read_labels(y, likelihood, K)
    if jnp.size(offset) == 1:
        offset = jnp.broadcast_to(jnp.asarray(offset, K.dtype).reshape(()), y.shape)
    else:
        offset = read_rows(offset, "offset", tiling, K.dtype)
    require_offset(offset := tiling.sharded(offset))
    some = constant(tiling.take((y, offset), evenly_spread(_SAMPLE, tiling)))
    if isinstance(likelihood, Own):
        likelihood = likelihood._having_seen(constant(y))
    if is_learnt:
        likelihood = likelihood._for_data(some[0] - some[1])
    if not isinstance(prior_mean, str):
        if jnp.size(prior_mean) != 1:
            raise ValueError(
                '`prior_mean` must be a scalar or "constant", but has shape '
                f"{jnp.shape(prior_mean)}. Pass one for each row as `offset`."
            )
        require_finite(
            level := jnp.asarray(prior_mean, K.dtype).reshape(()), "prior_mean"
        )
        return Problem(y, offset, level, None, jnp.ones_like(level)), likelihood
    as_choice(prior_mean, "prior_mean", ("constant",))
    if trend is None:
        basis = tiling.is_real().astype(K.dtype)[:, None]
    else:
        assert isinstance(K, KernelMatrix)
        basis = Basis.of(trend, K).on_rows(K)
    with differentiating():
        level = _best_level(tiling, *constant((likelihood, y, offset)))
        variance = _variance(constant(likelihood), some[0], some[1] + level)
    return Problem(y, offset, level, basis, variance), likelihood


def _best_level(
    tiling: Tiling, likelihood: AbstractLikelihood, y: Array, offset: Array
) -> Float[Array, ""]:
    """The constant latent function that suits the rows best."""
    typical, far = tiling.mean(tiling.masked(offset)), math.sinh(_REACH)

    def is_before(at: Array) -> Array:
        slopes = jax.vmap(jax.grad(likelihood, 1))(y, offset - typical + at)
        slopes = tiling.masked(slopes)
        # Where the rows do not all pull one way, the pull must not outweigh them.
        is_one_sided = (slopes.max() <= 0) | (slopes.min() >= 0)
        pull = _PULL * is_one_sided * at / (1 + jnp.abs(y).max()) ** 2
        return is_uphill(slopes.sum() - pull, at)

    end = jnp.full_like(typical, far)
    return crossing(is_before, -end, end, _BISECTIONS) - typical


def _variance(likelihood: AbstractLikelihood, y: Array, at: Array) -> Float[Array, ""]:
    """The typical squared distance from `at` to a likelihood's bulk, plus its width's."""

    def one(y: Array, at: Array) -> Array:
        found = outline(lambda f: likelihood(y, at + f), y.dtype, _REACH, _BISECTIONS)
        low, high = found.shoulders
        return jnp.maximum(jnp.maximum(low, -high), 0) ** 2 + found.width**2

    return jnp.median(jax.vmap(one)(y, at))
