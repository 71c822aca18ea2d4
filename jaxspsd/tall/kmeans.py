"""k-means on a row array, for spectral clustering."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..linalg.dense import nonzero
from ..tiles.random import draw
from ..tiles.tiling import Tiling

_RESTARTS, _SUBSET, _MAX_STEPS = 10, 4096, 100
_SETTLED = 1e-8


def nearest(
    rows: Float[Array, "m d"], centres: Float[Array, "k d"]
) -> Int[Array, " m"]:
    closeness = 2 * rows @ centres.T - jnp.sum(centres * centres, axis=1)[None]
    return jnp.argmax(closeness, axis=1).astype(jnp.int32)


def _lloyd(tiling: Tiling, rows: Array, centres: Array) -> Float[Array, "k d"]:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, centres, _ = state

        def part(rows: Array, real: Array) -> tuple[Array, Array]:
            member = jax.nn.one_hot(
                nearest(rows, centres), len(centres), dtype=rows.dtype
            )
            member = jnp.where(real[:, None], member, 0)
            return member.T @ rows, member.sum(axis=0)[:, None]

        totals, counts = tiling.sum(part, rows, tiling.is_real())
        moved = jnp.where(counts > 0, totals / nonzero(counts), centres)
        return steps + 1, moved, jnp.sum(jnp.square(moved - centres)) > _SETTLED

    start = (jnp.int32(0), centres, jnp.array(True))
    return jax.lax.while_loop(lambda s: s[2] & (s[0] < _MAX_STEPS), step, start)[1]


def _seeds(
    rows: Float[Array, "m d"], count: int, key: PRNGKeyArray
) -> Float[Array, "k d"]:
    """Starting centres by k-means++: each is drawn by its squared distance to the rest."""

    def add(distances: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        centre = rows[jax.random.choice(key, len(rows), p=distances)]
        squared = jnp.sum(jnp.square(rows - centre[None]), axis=1)
        return jnp.minimum(distances, squared), centre

    farthest = jnp.full(len(rows), 4 * jnp.sum(rows * rows, axis=1).max())
    return jax.lax.scan(add, farthest, jax.random.split(key, count))[1]


def kmeans(
    tiling: Tiling, rows: Float[Array, "padded d"], count: int, key: PRNGKeyArray
) -> Float[Array, "count d"]:
    """Centres: the best of several runs on a subset of the rows, refined on them all."""
    subset_key, seed_key = jax.random.split(key)
    size = tiling.at_most(max(_SUBSET, 16 * count))
    subset = tiling.take(rows, draw(tiling, None, size, subset_key))

    def run(key: PRNGKeyArray) -> tuple[Array, Array]:
        centres = _lloyd(Tiling(size, size), subset, _seeds(subset, count, key))
        return centres, jnp.sum(jnp.square(subset - centres[nearest(subset, centres)]))

    centres, inertia = jax.lax.map(run, jax.random.split(seed_key, _RESTARTS))
    return _lloyd(tiling, rows, centres[jnp.argmin(inertia)])
