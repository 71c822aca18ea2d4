"""Telling an indefinite matrix from a PSD one with round-off, at no extra cost.

Methods check what they compute anyway: the diagonal, a residual, and blocks of entries. An
entry with Kᵢⱼ² > Kᵢᵢ·Kⱼⱼ proves K indefinite. Loops over tiles keep a *tally* of those, and
their caller checks it once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.checks import require
from ..linalg.dense import epsilon, nonzero, safe_sqrt
from ..tiles.tiling import Tiling
from .sites import Sites

_REMEDY = (
    "If its diagonal was zeroed, as an affinity's often is, restore it. Otherwise use a "
    "PSD kernel, or add to the diagonal."
)

Tally = Float[Array, "... 2"] | None
"""The count of offending entries and their total excess, or `None` if none can exist."""
Inspector = Callable[[Sites, Sites, Array], Tally]
"""Gives the tally for each row of the block between two sets of sites."""


def _tolerance(scale: Array) -> Float[Array, ""]:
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
    offends = excess > _tolerance(scale)
    sums = [
        offends.sum(axis=1, dtype=block.dtype),
        jnp.where(offends, excess, 0).sum(1),
    ]
    return jnp.stack(sums, axis=1)


def merged(*tallies: Tally) -> Tally:
    """The sum of some tallies, over all their rows."""
    sums = [tally.reshape(-1, 2).sum(axis=0) for tally in tallies if tally is not None]
    return sum(sums[1:], sums[0]) if sums else None


def require_bounded(*tallies: Tally) -> None:
    """Refuse a matrix in which any offending entry was seen."""
    if (found := merged(*tallies)) is not None:
        require(
            found[0] == 0,
            "`K` must be positive semi-definite, but it is indefinite: entries K[i, j] "
            f"exceed √(K[i, i]·K[j, j]) in size, by {{}} on average. {_REMEDY}",
            found[1] / nonzero(found[0]),
        )


def require_psd(negativity: Array, scale: Array, evidence: str) -> None:
    """Require that `negativity`, zero for a PSD matrix, is small beside `scale`."""
    require(
        negativity <= _tolerance(scale),
        f"`K` must be positive semi-definite, but it is indefinite: {evidence}, on a "
        f"scale of {{}}. {_REMEDY}",
        -negativity,
        scale,
    )


def require_psd_residual(
    tiling: Tiling,
    residual: Float[Array, " padded"],
    factor: Float[Array, "padded c"],
    inverse: Float[Array, "c c"],
    scale: Array,
) -> None:
    """Check the residual diagonal of a Cholesky factor, given L⁻¹ of its pivot block.

    A residual is vᵀKv, for a v that is long where a row is far from the pivots. Dividing
    by ‖v‖² gives a Rayleigh quotient, in which round-off is not amplified.
    """
    least, row = tiling.top_k(-residual, 1)
    coefficients = tiling.take(factor, row)[0] @ inverse
    quotient = least[0] / (1 + jnp.sum(coefficients * coefficients))
    require_psd(quotient, scale, "it has an eigenvalue of {} or less")
