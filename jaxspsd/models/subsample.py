"""Drawing the few rows of a basis on which the `faster` models fit their core."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..tall.basis import Basis, orthonormal_basis
from ..tiles.random import draw
from ..tiles.tiling import Tiling


class Subsample(NamedTuple):
    """Rows S of a basis Q, for which Q[S]⁺ = `transform @ basis.vectors().T`."""

    rows: Int[Array, " s"]
    basis: Basis
    transform: Float[Array, "c c"]


def subsample(
    tiling: Tiling,
    whole: Basis,
    count: int,
    include: Int[Array, " c"] | None,
    by_leverage: bool,
    key: PRNGKeyArray,
) -> Subsample:
    """Draw `count` rows of a basis, `include` among them."""
    leverage = jnp.sum(jnp.square(jax.lax.stop_gradient(whole.nearly)), axis=1)
    rows = draw(tiling, leverage if by_leverage else None, count, key, include=include)
    small = tiling.resized(count)
    # These are rows of the orthonormal Q. With rows of `nearly`, the value would be the
    # same, but its derivative would hold a spurious rotation.
    basis = orthonormal_basis(
        small, small.pad(tiling.take(whole.nearly, rows) @ whole.polish)
    )
    return Subsample(rows, basis, whole.polish @ basis.rough @ basis.polish)
