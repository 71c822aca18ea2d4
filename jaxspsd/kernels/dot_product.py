"""Kernels that depend on the inner product of two points."""

import abc
import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric, as_count
from ..inputs.signatures import explained
from .base import Structure
from .elementary import NON_NEGATIVE, AbstractElementary
from .points import Points
from .scales import Scales


class AbstractDotProduct(AbstractElementary):
    @abc.abstractmethod
    def profile(self, product: Array) -> Array: ...

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return self.profile(jnp.matmul(a.flat().value, b.flat().value.T))

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return self.profile(jnp.sum(jnp.square(a.flat().value), axis=1))


class Linear(AbstractDotProduct):
    """The kernel `variance · x·y`, whose rank is at most the number of features.

    Add it to another kernel for a trend, on centred columns. A block of entries costs
    one matrix product.

    **Arguments:**

    - `variance`: the prior variance of each feature's weight.

    ```python
    with_trend = sp.RBF(0.3) + sp.Linear(0.5)
    ```
    """

    variance: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)

    @explained
    def __init__(self, variance: Numeric = 1.0):
        self._set(variance=variance)

    def _initial(self, scales: Scales, widths: Iterator[Any]) -> Self:
        return self._with(variance=scales.row_norm() ** -2)

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_trusted=True, rank=dimension)

    def profile(self, product: Array) -> Array:
        return jnp.asarray(self.variance, product.dtype) * product


class Polynomial(AbstractDotProduct):
    """The kernel `(scale · x·y + offset) ** degree`.

    Prefer it where products of up to `degree` features matter. A block of entries costs
    one matrix product.

    **Arguments:**

    - `degree`: a static, non-negative integer.
    - `scale`, `offset`: non-negative scalars.

    ```python
    assert sp.Polynomial(2)(1.0, 2.0) == 9
    ```
    """

    degree: int = eqx.field(static=True)
    scale: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)
    offset: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)

    @explained
    def __init__(self, degree: int, scale: Numeric = 1.0, offset: Numeric = 1.0):
        self.degree = as_count(degree, "degree", least=0)
        self._set(scale=scale, offset=offset)

    def _times(self, factor: Any) -> Self:
        root = factor ** (1 / max(self.degree, 1))
        return self._with(scale=root * self.scale, offset=root * self.offset)

    def _initial(self, scales: Scales, widths: Iterator[Any]) -> Self:
        # An offset of zero is a choice of the user's, and stays.
        return self._with(scale=scales.row_norm() ** -2, offset=jnp.sign(self.offset))

    def _structure(self, dimension: int) -> Structure:
        monomials = math.comb(dimension + self.degree, self.degree)
        return Structure(is_trusted=True, rank=min(monomials, 2**31))

    def profile(self, product: Array) -> Array:
        scale = jnp.asarray(self.scale, product.dtype)
        return (
            scale * product + jnp.asarray(self.offset, product.dtype)
        ) ** self.degree
