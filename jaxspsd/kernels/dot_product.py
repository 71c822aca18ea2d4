"""Kernels that depend on the inner product of two points."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric, as_count
from ..inputs.checks import require_non_negative
from ..inputs.signatures import explained
from .base import AbstractKernel, Structure
from .parameters import as_parameter
from .points import Points


class AbstractDotProduct(AbstractKernel):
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

    variance: Float[Array, ""]

    @explained
    def __init__(self, variance: Numeric = 1.0):
        self.variance = as_parameter(variance, "variance", require_non_negative)

    def check(self) -> None:
        require_non_negative(jnp.asarray(self.variance), "variance")

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_built_in=True, rank=dimension)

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
    scale: Float[Array, ""]
    offset: Float[Array, ""]

    @explained
    def __init__(self, degree: int, scale: Numeric = 1.0, offset: Numeric = 1.0):
        self.degree = as_count(degree, "degree", least=0)
        self.scale = as_parameter(scale, "scale", require_non_negative)
        self.offset = as_parameter(offset, "offset", require_non_negative)

    def check(self) -> None:
        require_non_negative(jnp.asarray(self.scale), "scale")
        require_non_negative(jnp.asarray(self.offset), "offset")

    def _structure(self, dimension: int) -> Structure:
        monomials = math.comb(dimension + self.degree, self.degree)
        return Structure(is_built_in=True, rank=min(monomials, 2**31))

    def profile(self, product: Array) -> Array:
        scale = jnp.asarray(self.scale, product.dtype)
        return (
            scale * product + jnp.asarray(self.offset, product.dtype)
        ) ** self.degree
