"""Many classes. `gp/latent/classes.py` says how they are fitted."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric, as_count, is_zero
from ..inputs.signatures import explained
from .base import AbstractLikelihood, require_whole


class Categorical(AbstractLikelihood):
    """Labels from 0 to `classes` − 1, whose probabilities are a softmax of latent values.

    It is not expectation propagation. The classes' indicators are regressed with one
    factorisation, and then scaled and shifted to give the best leave-one-out probabilities.
    For two classes, prefer `Bernoulli`.

    **Arguments:**

    - `classes`: how many, at least 2.

    ```python
    labels = (3 * x[:, 0]).astype(int)
    gp = sp.latent_gp(K, labels, sp.Categorical(3), key=key)
    assert (gp.expected(x).argmax(axis=1) == labels).mean() > 0.9
    ```
    """

    classes: int = eqx.field(static=True)

    @explained
    def __init__(self, classes: int):
        self.classes = as_count(classes, "classes", least=2)

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        return _picked(jax.nn.log_softmax(f), y)

    def _log_expected(self, mean: Array, variance: Array) -> Float[Array, "m classes"]:
        """MacKay's approximation, for each difference of two latent values."""
        return jax.nn.log_softmax(mean * jax.lax.rsqrt(1 + math.pi / 4 * variance))

    def _expected(self, mean: Array, variance: Array) -> Float[Array, "m classes"]:
        return jnp.exp(self._log_expected(mean, variance))

    def _log_density(self, y: Array, mean: Array, variance: Array) -> Array:
        return _picked(self._log_expected(mean, variance), y)

    def _require_valid(self, y: Array, name: str) -> None:
        require_whole(
            y,
            f"`{name}` must hold the labels 0 to {self.classes - 1} for `{self!r}`, but it "
            "holds {}. `np.unique(labels, return_inverse=True)` numbers them.",
            most=self.classes - 1,
        )

    def __repr__(self) -> str:
        return f"Categorical({self.classes})"


def _picked(values: Float[Array, "*rows classes"], y: Numeric) -> Float[Array, "*rows"]:
    labels = jnp.asarray(y, jnp.int32)[..., None]
    return jnp.take_along_axis(values, labels, axis=-1)[..., 0]


def refuse_shift(value: Any, name: str) -> None:
    if not (is_zero(value) or (isinstance(value, str) and value == "constant")):
        raise ValueError(
            f"`Categorical` takes no `{name}`: it estimates a constant for each class, and "
            "a shift that they all share changes no probability."
        )
