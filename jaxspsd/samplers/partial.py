"""Adaptive samplers that read only part of K, in time linear in n."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..core.arguments import as_count
from ..core.entry import entry
from ..core.memory import require_memory
from ..linalg.dense import magnitude
from ..linalg.spectral import constant_eigh
from ..matrices.base import with_finite_entries
from ..matrices.random import draw
from ..matrices.sites import Sites
from ..matrices.stored import MatrixLike
from .arguments import sampling_arguments
from .residuals import outside_columns, probe_vectors, squared_row_norms
from .rounds import in_equal_rounds, in_three_rounds, three_rounds

_PROBES = 32


@entry
def incomplete_uniform_adaptive2(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    candidates: int | None = None,
    split: tuple[int, int, int] | None = None,
) -> Int[Array, " count"]:
    """`uniform_adaptive2`, with each adaptive round drawing among `candidates` columns.

    They are drawn uniformly, afresh for each round, and are `4 * count` by default. Wang,
    Luo and Zhang (2016), Algorithm 4.
    """
    K, count, key = sampling_arguments(K, count, key)
    sizes = three_rounds(count, split)
    candidates = 4 * count if candidates is None else candidates
    candidates = as_count(candidates, "candidates", least=max(*sizes[1:], 1))

    def next_round(chosen: Array | None, size: int, key: PRNGKeyArray) -> Array:
        pool_key, probe_key, draw_key = jax.random.split(key, 3)
        left = K.tiling.n - (0 if chosen is None else len(chosen))
        pool = K.tiling.resized(min(candidates, left))
        indices = draw(K.tiling, None, pool.n, pool_key, exclude=chosen)
        probes = outside_columns(K, chosen)(probe_vectors(K, _PROBES, probe_key))

        def image(columns: Array) -> Array:
            sites = K.at(columns)

            def part(rows: Sites, probes: Array) -> Array:
                return K.block(rows, sites).T @ probes

            return K.tiling.sum(part, K.sites, probes)

        norms = squared_row_norms(pool.map(image, pool.pad(indices, "edge")))
        return indices[draw(pool, norms, size, draw_key)]

    return in_three_rounds(K, sizes, next_round, key)


@entry
def adaptive_partial(
    K: MatrixLike, count: int, *, key: PRNGKeyArray, rounds: int = 4
) -> Int[Array, " count"]:
    """A uniform round, then `rounds` that read only the columns C chosen so far.

    Each draws by the squared row norms of C's residual after a Nyström approximation of
    half its rank. Kumar, Mohri and Talwalkar (2012).
    """
    K, count, key = sampling_arguments(K, count, key)
    rounds = min(as_count(rounds, "rounds"), count - 1)
    require_memory(K.tiling.tile, count, K.dtype)

    def next_round(chosen: Array, size: int, key: PRNGKeyArray) -> Array:
        sites = K.at(chosen)
        values, vectors = constant_eigh(K.block(sites, sites))
        place = jnp.argsort(jnp.argsort(-jnp.abs(values)))
        rest = jnp.where(place[None, :] < sites.present.sum() // 2, 0, vectors)
        rest /= magnitude(values)

        def norms(rows: Sites) -> Array:
            return jnp.sum(jnp.square(K.block(rows, sites) @ rest), axis=1)

        weights = with_finite_entries(K.tiling.map(norms, K.sites))
        return draw(K.tiling, weights, size, key, exclude=chosen)

    return in_equal_rounds(K, count, rounds, next_round, key)
