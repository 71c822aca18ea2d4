"""The scales of a table, from which a kernel chooses initial values for `fit_gp`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.dense import magnitude, nonzero
from .points import Points


class Scales(NamedTuple):
    """What one part of a kernel sees of the data. The first three are for each column."""

    spreads: Any
    """The standard deviation, or more if the column has long tails; zero if constant."""
    sizes: Any
    """The root mean square."""
    spacings: Any
    """The step from the most central value to the next; zero if constant."""
    variance: Any
    """The part of y's variance that this part of the kernel is to explain."""
    term_share: float = 0.5
    """The share of that which each side of a sum takes."""
    are_certain: bool = True
    """False where the columns may have been transformed, as inside a user's module."""
    sample: Points | None = None
    """Some of the rows, for a kernel that mixes the columns."""
    held: tuple[Any, ...] = ()
    """The kernel's arrays that are not learnt."""

    def is_held(self, array: Any) -> bool:
        return any(array is other for other in self.held)

    def of_columns(self, places: np.ndarray) -> "Scales":
        spreads, sizes, spacings = (each[places] for each in self[:3])
        sample = jax.tree.map(lambda part: part[:, places], self.sample)
        return Scales(spreads, sizes, spacings, *self[3:])._replace(sample=sample)

    def of_image(self, image: Callable[[Points], Points]) -> "Scales":
        """Those of a function of the points, from the sample if there is one."""
        if self.sample is None:
            return self._replace(are_certain=False)
        sample = image(self.sample)
        first = jnp.asarray(sample.value[0])
        offsets = sample.relative_to(first)
        offsets -= offsets[:1]
        unit = nonzero(jnp.abs(offsets).max(axis=0))
        spreads = unit * jnp.std(offsets / unit[None], axis=0)
        sizes = jnp.hypot(spreads, first + offsets.mean(axis=0))
        scales = Scales(spreads, sizes, jnp.zeros_like(spreads), *self[3:])
        return scales._replace(sample=sample)

    def varying_columns(self) -> Float[Array, ""]:
        """How many columns are not constant, and at least 1."""
        return nonzero(jnp.sum(self.spreads > 0, dtype=self.spreads.dtype))

    def spread_for(self, parameter: Array) -> Array:
        """The spreads, or their root mean square if the columns share `parameter`."""
        if jnp.shape(parameter) != self.spreads.shape:
            return nonzero(_norm(self.spreads) / jnp.sqrt(self.varying_columns()))
        return nonzero(self.spreads)

    def row_norm(self) -> Float[Array, ""]:
        """The root mean square of a row's length, or 1 if all are zero."""
        return nonzero(_norm(self.sizes))


def _norm(values: Array) -> Array:
    return magnitude(values) * jnp.linalg.norm(values / magnitude(values))
