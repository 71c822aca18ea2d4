"""Entries that prove a matrix indefinite: those with Kᵢⱼ² > Kᵢᵢ·Kⱼⱼ.

Methods tally them in the blocks that they compute anyway, and check the tally once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import require
from ..linalg.dense import epsilon, nonzero, safe_sqrt
from .sites import Sites

REMEDY = (
    "If its diagonal was zeroed, as an affinity's often is, restore it. Otherwise use a "
    "PSD kernel, or add to the diagonal."
)

Tally = Float[Array, "... 2"] | None
"""The count of offending entries and their total excess, or `None` if none can exist."""
Inspector = Callable[[Sites, Sites, Array], Tally]
"""Gives the tally for each row of the block between two sets of sites."""


def psd_tolerance(scale: Array) -> Float[Array, ""]:
    """How indefinite round-off may make a matrix whose entries have this `scale`."""
    return epsilon(scale) ** 0.25 * scale


def tally_block(
    block: Float[Array, "m c"],
    row_diagonal: Float[Array, " m"],
    column_diagonal: Float[Array, " c"],
    scale: Float[Array, ""],
) -> Float[Array, "m 2"]:
    bound = jnp.outer(safe_sqrt(row_diagonal), safe_sqrt(column_diagonal))
    excess = jax.lax.stop_gradient(jnp.abs(block) - bound)
    offends = excess > psd_tolerance(scale)
    sums = [
        offends.sum(axis=1, dtype=block.dtype),
        jnp.where(offends, excess, 0).sum(1),
    ]
    return jnp.stack(sums, axis=1)


def total(*tallies: Tally) -> Tally:
    """The sum of some tallies, over all their rows."""
    sums = [tally.reshape(-1, 2).sum(axis=0) for tally in tallies if tally is not None]
    return sum(sums[1:], sums[0]) if sums else None


def require_bounded(*tallies: Tally) -> None:
    """Refuse a matrix in which any offending entry was seen."""
    if (found := total(*tallies)) is not None:
        require(
            found[0] == 0,
            "`K` must be positive semi-definite, but it is indefinite: entries K[i, j] "
            f"exceed √(K[i, i]·K[j, j]) in size, by {{}} on average. {REMEDY}",
            found[1] / nonzero(found[0]),
        )
