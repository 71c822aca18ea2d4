"""How much of each column lies outside the span of the chosen ones.

The adaptive samplers draw by these norms.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..inputs.arguments import as_count
from ..inputs.checks import with_finite_entries
from ..linalg.dense import magnitude
from ..matrices.base import AbstractMatrix, with_entries
from ..matrices.sites import strips
from ..tall.basis import span_remover
from ..tiles.memory import require_memory
from ..tiles.random import seed_of, signs


def outside_columns(
    K: AbstractMatrix, chosen: Int[Array, " c"] | None
) -> Callable[[Array], Array]:
    """I − CC⁺ as a function, for the chosen columns C. Absent ones are ignored."""
    if chosen is None:
        return lambda rows: rows
    require_memory(K.tiling.local, len(chosen), K.dtype)
    K = with_entries(K)
    return span_remover(K.tiling, K.columns_at(K.sites_at(chosen)))


def outside_norms(
    K: AbstractMatrix,
    outside: Callable[[Array], Array],
    probes: int | None,
    key: PRNGKeyArray,
) -> Float[Array, " padded"]:
    """The squared column norms of `outside(K)`, up to one common factor."""
    if probes is not None:
        return squared_row_norms(K.times(outside(probe_vectors(K, probes, key))))

    K = with_entries(K)

    # Each residual column is formed, since ‖k‖² − ‖Qᵀk‖² would lose its digits.
    def strip(indices: Array) -> Array:
        columns = outside(K.columns_at(K.sites_at(indices)))
        unit = magnitude(columns)
        return unit * jnp.linalg.norm(columns / unit, axis=0)

    norms = jax.lax.map(strip, strips(jnp.arange(K.tiling.n)))
    return squared_row_norms(K.tiling.pad(norms.reshape(-1, 1)[: K.tiling.n]))


def probe_vectors(
    K: AbstractMatrix, probes: int, key: PRNGKeyArray
) -> Float[Array, "padded p"]:
    probes = as_count(probes, "probes")
    return K.tiling.masked(signs(K.tiling.padded, probes, K.dtype, seed_of(key)))


def squared_row_norms(rows: Float[Array, "m k"]) -> Float[Array, " m"]:
    """Up to one common factor, which keeps them in range."""
    return jnp.sum(jnp.square(with_finite_entries(rows) / magnitude(rows)), axis=1)
