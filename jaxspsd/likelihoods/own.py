"""A user's own `log_prob(y, f)`, with all that the library's likelihoods offer."""

import functools
import inspect
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.conversion import as_array
from ..inputs.modules import with_fields
from ..kernels.callables import NEEDS_VALUES, PairFunction
from .base import AbstractLikelihood

# Latent values, in standard deviations, over which a mean is averaged.
_GRID = np.linspace(-9, 9, 145)
# Values of y that are summed over, if the likelihood has no `mean`.
_OUTCOMES = 2048
# Their probabilities must add up to 1 within this.
_MASS_WITHIN = 1e-3
_ROWS_AT_ONCE = 8


class Own(AbstractLikelihood):
    """The floating-point arrays of a module are learnt, and its Python floats are not."""

    function: PairFunction
    seen: Float[Array, "3"] | None = None
    """The least and the largest observation, and 1 if all were whole numbers."""

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        function = self._public()
        try:
            value = as_array(_log_prob_of(function)(y, f), "likelihood(y, f)")
        except NEEDS_VALUES as error:
            raise TypeError(
                "`likelihood` must be traceable by JAX, but it needs the value of `y` or "
                "`f`. Use `jax.numpy`, and `jnp.where` for `if`."
            ) from error
        if value.size != 1:
            raise ValueError(
                "`likelihood` must map two scalars, `y` and `f`, to a scalar, but it "
                f"returned shape {value.shape}."
            )
        return jnp.asarray(value, jnp.result_type(f)).reshape(())

    def _expected(self, mean: Array, variance: Array) -> Float[Array, " m"]:
        """NaN if it has no `mean`, and the outcomes that are summed miss some mass."""
        grid = _GRID.astype(mean.dtype)
        shares = jax.nn.softmax(-(grid**2) / 2)
        latent = mean[:, None] + jnp.sqrt(variance)[:, None] * grid[None]
        if callable(own := getattr(self._public(), "mean", None)):
            return jnp.asarray(jax.vmap(jax.vmap(own))(latent), mean.dtype) @ shares
        outcomes, spacing, ranges = self._outcomes()

        def one(latent: Array) -> Array:
            logs = jax.vmap(jax.vmap(self, (0, None)), (None, 0))(outcomes, latent)
            chances = spacing * shares @ jnp.exp(jnp.nan_to_num(logs, nan=-jnp.inf))
            chances = jnp.where(ranges, chances[None], 0)
            misses = jnp.nan_to_num(jnp.abs(chances.sum(axis=1) - 1), nan=jnp.inf)
            best = chances[jnp.argmin(misses)]
            is_whole = misses.min() < _MASS_WITHIN
            return jnp.where(is_whole, best @ outcomes / best.sum(), jnp.nan)

        return jax.lax.map(one, latent, batch_size=_ROWS_AT_ONCE)

    def _outcomes(self) -> tuple[Array, Array, Array]:
        """A grid, its spacing, and masks of the ranges that y may have.

        A formula need not be zero outside its range, so only the total tells which it is.
        """
        assert self.seen is not None
        low, high, are_whole = self.seen
        spacing = 8 * jnp.where(high > low, high - low, 1) / _OUTCOMES
        spacing = jnp.where(are_whole > 0, jnp.ceil(spacing), spacing)
        steps = jnp.arange(_OUTCOMES, dtype=low.dtype) - _OUTCOMES // 2
        # Midpoints, unless they must be whole: a density may end abruptly at zero.
        steps += jnp.round((low + high) / 2 / spacing) + (1 - are_whole) / 2
        y = spacing * steps
        ranges = (y >= low) & (y <= high), y >= low, y >= 0, jnp.isfinite(y)
        return y, spacing, jnp.stack([*ranges, (y >= 0) & (y <= 1)])

    def _having_seen(self, y: Array) -> Self:
        are_whole = jnp.all(y == jnp.round(y)).astype(y.dtype)
        return with_fields(self, seen=jnp.stack([y.min(), y.max(), are_whole]))

    def _size(self) -> int:
        return sum(a.size for a in self.function.arrays if eqx.is_inexact_array(a))

    def _moved(self, step: Float[Array, " size"]) -> Self:
        arrays, used = list(self.function.arrays), 0
        for place, array in enumerate(arrays):
            if eqx.is_inexact_array(array):
                own = step[used : (used := used + array.size)].reshape(array.shape)
                moved = array + own * jnp.maximum(jnp.abs(array), 1)
                arrays[place] = moved.astype(array.dtype)
        return with_fields(self, function=with_fields(self.function, arrays=arrays))

    def _public(self) -> Any:
        return self.function.whole()

    def __repr__(self) -> str:
        return repr(self.function)


def _log_prob_of(given: Any) -> Any:
    return getattr(given, "log_prob", given)


def as_likelihood(given: Any) -> AbstractLikelihood:
    if isinstance(given, AbstractLikelihood):
        return given
    try:
        is_right = not isinstance(given, type)
        inspect.signature(_log_prob_of(given)).bind("y", "f")
    except TypeError:
        is_right = False
    if not is_right:
        raise TypeError(
            "`likelihood` must be one such as `Bernoulli()`, with its brackets, or a "
            f"callable `log_prob(y, f)`, but got {given!r:.200}."
        )
    if isinstance(given, functools.partial):
        given = jax.tree_util.Partial(given.func, *given.args, **given.keywords)
    return Own(PairFunction.of(given))
