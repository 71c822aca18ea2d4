"""Fitting a core from a few of a basis's rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .basis import Basis, orthonormal_basis
from .random import draw
from .tiling import Tiling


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
    # Polished, or the derivative would turn the new basis where its value does not.
    basis = orthonormal_basis(
        small, small.pad(tiling.take(whole.nearly, rows) @ whole.polish)
    )
    return Subsample(rows, basis, whole.polish @ basis.rough @ basis.polish)
