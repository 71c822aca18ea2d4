"""Adaptive samplers that read only part of K, in time linear in n."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry
from ..inputs.arguments import as_count
from ..inputs.checks import with_finite_entries
from ..linalg.dense import magnitude
from ..linalg.spectral import constant_eigh
from ..matrices.base import with_entries
from ..matrices.reading import MatrixLike
from ..matrices.sites import Sites
from ..tiles.memory import require_memory
from ..tiles.random import draw
from .arguments import sampling_arguments
from .column_norms import outside_columns, probe_vectors, squared_row_norms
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
    """`uniform_adaptive2`, with each adaptive round drawing among a few candidates.

    Prefer it to that sampler for large n: it is nearly as accurate, in time linear in n.
    Wang, Luo and Zhang (2016), Algorithm 4.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `candidates`: how many are drawn uniformly for each round, by default `4 * count`.
    - `split`: the three rounds' sizes, by default thirds of `count`.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.incomplete_uniform_adaptive2(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    K = with_entries(K)
    sizes = three_rounds(count, split)
    candidates = 4 * count if candidates is None else candidates
    candidates = as_count(candidates, "candidates", least=max(*sizes[1:], 1))

    def next_round(chosen: Array | None, size: int, key: PRNGKeyArray) -> Array:
        pool_key, probe_key, draw_key = jax.random.split(key, 3)
        taken = 0 if chosen is None else len(chosen)
        pool = K.tiling.resized(K.tiling.at_most(taken + candidates) - taken)
        indices = draw(K.tiling, None, pool.n, pool_key, exclude=chosen)
        probes = outside_columns(K, chosen)(probe_vectors(K, _PROBES, probe_key))

        def image(columns: Array) -> Array:
            sites = K.sites_at(columns)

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
    """A uniform round, then rounds that read only the columns C chosen so far.

    Each draws by the squared row norms of C's residual after a Nyström approximation of
    half its rank, in O(n·count²) time. It is one of the paper's baselines, from Kumar,
    Mohri and Talwalkar (2012).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `rounds`: the number of adaptive rounds.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.adaptive_partial(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    K = with_entries(K)
    rounds = min(as_count(rounds, "rounds"), count - 1)
    require_memory(K.tiling.tile, count, K.dtype)

    def next_round(chosen: Array, size: int, key: PRNGKeyArray) -> Array:
        sites = K.sites_at(chosen)
        values, vectors = constant_eigh(K.block(sites, sites))
        place = jnp.argsort(jnp.argsort(-jnp.abs(values)))
        rest = jnp.where(place[None, :] < sites.present.sum() // 2, 0, vectors)
        rest /= magnitude(values)

        def norms(rows: Sites) -> Array:
            return jnp.sum(jnp.square(K.block(rows, sites) @ rest), axis=1)

        weights = with_finite_entries(K.tiling.map(norms, K.sites))
        return draw(K.tiling, weights, size, key, exclude=chosen)

    return in_equal_rounds(K, count, rounds, next_round, key)
