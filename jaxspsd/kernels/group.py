"""The kernel of a random effect: rows covary only if they are equal."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import constant
from ..inputs.arguments import Numeric
from ..inputs.signatures import explained
from ..linalg.hashing import hashed_rows
from .distances import summed_differences
from .elementary import NON_NEGATIVE, AbstractElementary
from .points import Points
from .rounding import Rounding

# In the search for neighbours, two groups are about this many length scales apart. In a
# product they are independent, but in a sum they share the other terms.
_APART_AS_FACTOR, _APART_AS_TERM = 100.0, 2.0


class Group(AbstractElementary):
    """The kernel that is `variance` between equal rows, and 0 between others.

    Put it on a column of labels. As a term it is a random effect: each group has its own
    level. As a factor it gives each group a function of its own. A label that is new
    at prediction gets the prior.

    **Arguments:**

    - `variance`: a non-negative scalar.

    ```python
    by_site = sp.RBF().on(0) + sp.Group(0.5).on(1)
    assert by_site([0.0, 7], [0.0, 7]) == 1.5 and by_site([0.0, 7], [0.0, 8]) == 1
    ```
    """

    variance: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)

    @explained
    def __init__(self, variance: Numeric = 1.0):
        self._set(variance=variance)

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        a, b, dtype = constant(a.flat()), constant(b.flat()), a.value.dtype
        ones = jnp.ones(a.value.shape[1], dtype)
        is_equal = summed_differences(jnp.abs, a, b, ones) == 0
        return jnp.where(is_equal, jnp.asarray(self.variance, dtype), 0)

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jnp.full(len(a.value), self.variance, a.value.dtype)

    def _coordinates(
        self,
        offsets: Float[Array, "n d"],
        origin: Float[Array, " d"],
        is_term: bool = False,
    ) -> list[Float[Array, "n _"]]:
        # Each group gets a random place in a cube, from the four bytes of its hash.
        shifts = jnp.arange(0, 32, 8, dtype=jnp.uint32)
        places = (hashed_rows(offsets)[:, None] >> shifts[None]) & 255
        apart = _APART_AS_TERM if is_term else _APART_AS_FACTOR
        return [places.astype(offsets.dtype) * (apart / 255)]

    def _rounding_effect(self, rounding: Rounding) -> Float[Array, ""]:
        # Labels that are rounded by half a unit may be taken for each other.
        return jnp.any(rounding.lost >= 0.5).astype(rounding.lost.dtype)
