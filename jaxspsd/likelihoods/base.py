"""What a likelihood says of itself. A new one is a subclass of `AbstractLikelihood`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.checks import require, require_finite
from ..inputs.display import described
from ..inputs.modules import with_fields
from ..kernels.elementary import check_parameters, parameters_of, set_parameters
from .quadrature import tilted


class AbstractLikelihood(eqx.Module):
    """Mark its parameters as a kernel's are, and pass their values to `_set`."""

    _learnt: ClassVar[tuple[str, ...]] = ()
    """The positive scalars that `fit_gp` learns."""

    @abc.abstractmethod
    def __call__(self, y: Numeric, f: Numeric) -> Array:
        """log p(y | f), with all its constants."""

    @abc.abstractmethod
    def _expected(self, mean: Array, variance: Array) -> Float[Array, "m ..."]:
        """The mean of y, if the latent value is Gaussian."""

    def _log_density(self, y: Array, mean: Array, variance: Array) -> Array:
        return tilted(self, y, mean, variance).log_mass

    def _require_valid(self, y: Array, name: str) -> None:
        """Refuse finite values that it cannot give."""

    def _for_data(self, y: Float[Array, " m"]) -> Self:
        """With learnt parameters in the units of these observations, as a start."""
        return self

    def _size(self) -> int:
        """How many numbers `fit_gp` learns."""
        return len(self._learnt)

    def _moved(self, step: Float[Array, " size"]) -> Self:
        """By an unconstrained `step` in those numbers, in which 1 is a large change."""
        old = {name: getattr(self, name) for name in self._learnt}
        factors = zip(old.items(), jnp.exp(step), strict=True)
        return with_fields(
            self, **{name: (f * v).astype(v.dtype) for (name, v), f in factors}
        )

    def _public(self) -> Any:
        """What the user knows it as."""
        return self

    def _set(self, **values: Numeric) -> None:
        set_parameters(self, values)

    def _check(self) -> None:
        check_parameters(self)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in parameters_of(type(self))}
        return described(type(self).__name__, **values)


def require_whole(y: Array, message: str, most: float = jnp.inf) -> None:
    """From 0 to `most`. The `{}` in `message` shows the first value that is not."""
    is_wrong = ((y < 0) | (y > most) | (y != jnp.round(y))).ravel()
    require(~is_wrong.any(), message, y.ravel()[jnp.argmax(is_wrong)])


def require_offset(offset: Array) -> None:
    require(
        offset.min() != -jnp.inf,
        "`offset` must be finite, but it holds -inf, the log of an exposure of zero. Such "
        "a row says nothing: drop it.",
    )
    require_finite(offset, "offset")
