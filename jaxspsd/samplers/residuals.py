"""How much of each column is left outside the span of the chosen ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.arguments import as_count
from ..core.memory import require_memory
from ..linalg.dense import magnitude
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.basis import span_remover
from ..matrices.random import signs
from ..matrices.sites import strips


def outside_columns(
    K: Matrix, chosen: Int[Array, " c"] | None
) -> Callable[[Array], Array]:
    """I − CC⁺ as a function, for the chosen columns C. Absent ones are ignored."""
    if chosen is None:
        return lambda rows: rows
    require_memory(K.tiling.local, len(chosen), K.dtype)
    return span_remover(K.tiling, K.against(K.at(chosen)))


def residual_norms(
    K: Matrix, residual: Callable[[Array], Array], probes: int | None, key: PRNGKeyArray
) -> Float[Array, " padded"]:
    """The squared column norms of `residual(K)`, up to one common factor."""
    if probes is not None:
        return squared_row_norms(K.times(residual(probe_vectors(K, probes, key))))

    # Subtracting the norms of the projections instead would cancel.
    def strip(indices: Array) -> Array:
        columns = residual(K.against(K.at(indices)))
        unit = magnitude(columns)
        return unit * jnp.linalg.norm(columns / unit, axis=0)

    norms = jax.lax.map(strip, strips(jnp.arange(K.tiling.n)))
    return squared_row_norms(K.tiling.pad(norms.reshape(-1, 1)[: K.tiling.n]))


def probe_vectors(
    K: Matrix, probes: int, key: PRNGKeyArray
) -> Float[Array, "padded p"]:
    probes = as_count(probes, "probes")
    return K.tiling.masked(signs(K.tiling.padded, probes, K.dtype, key))


def squared_row_norms(rows: Float[Array, "m k"]) -> Float[Array, " m"]:
    """Up to one common factor, which keeps them in range."""
    return jnp.sum(jnp.square(with_finite_entries(rows) / magnitude(rows)), axis=1)
