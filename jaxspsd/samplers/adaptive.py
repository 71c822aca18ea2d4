"""Sampling by the residual that earlier columns leave. Each round is a pass over K.

These samplers take any symmetric matrix, as Algorithm 5 gives them a shifted one.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.arguments import Numeric, as_count
from ..core.checks import checked_loop, require
from ..core.entry import entry
from ..linalg.dense import magnitude
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.basis import span_remover
from ..matrices.memory import require_memory
from ..matrices.random import draw, signs
from ..matrices.rows import as_indices
from ..matrices.sites import ABSENT, strips
from ..matrices.sketches import without_repeats
from ..matrices.stored import MatrixLike
from .arguments import sampling_arguments


def outside_columns(
    K: Matrix, chosen: Int[Array, " c"] | None
) -> Callable[[Array], Array]:
    """I − CC⁺ as a function, for the chosen columns C. Absent ones are ignored."""
    if chosen is None:
        return lambda rows: rows
    require_memory(K.tiling.local, len(chosen), K.dtype)
    return span_remover(K.tiling, with_finite_entries(K.against(K.at(chosen))))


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


def adaptive_round(
    K: Matrix,
    chosen: Int[Array, " c"] | None,
    count: int,
    probes: int | None,
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """`count` further columns. Absent entries of `chosen` are ignored."""
    probe_key, draw_key = jax.random.split(key)
    weights = residual_norms(K, outside_columns(K, chosen), probes, probe_key)
    return draw(K.tiling, weights, count, draw_key, exclude=chosen)


@entry
def adaptive(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    given: Numeric | None = None,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """`count` new columns, drawn by the squared column norms of `K − CC⁺K`.

    C holds the columns `given`. The draws are without replacement. The norms come from
    `probes` random vectors, or are exact with `None`, which costs O(n²c) and not
    O(n²·probes). Wang, Luo and Zhang (2016), Algorithm 2.
    """
    K, count, key = sampling_arguments(K, count, key)
    if given is None or jnp.size(given) == 0:
        return adaptive_round(K, None, count, probes, key)
    given = without_repeats(as_indices(given, "given", K.tiling.n))
    left = K.tiling.n - jnp.sum(given != ABSENT)
    require(
        count <= left,
        f"`count` is {count}, but `given` leaves only {{}} columns.",
        left,
    )
    return adaptive_round(K, given, count, probes, key)


@entry
def uniform_adaptive(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    rounds: int = 1,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """A uniform round, then `rounds` rounds of `adaptive`, all of about equal size.

    With many rounds this is the adaptive-full method of Kumar, Mohri and Talwalkar
    (2012).
    """
    K, count, key = sampling_arguments(K, count, key)
    rounds = min(as_count(rounds, "rounds"), count - 1)

    def next_round(chosen: Array, size: int, key: PRNGKeyArray) -> Array:
        return adaptive_round(K, chosen, size, probes, key)

    return in_equal_rounds(K, count, rounds, next_round, key)


def in_equal_rounds(
    K: Matrix,
    count: int,
    rounds: int,
    next_round: Callable[[Array, int, PRNGKeyArray], Array],
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """Start uniformly, then add `next_round(chosen, size, key)` `rounds` times."""
    size = count // (rounds + 1)
    first, keys = count - rounds * size, jax.random.split(key, rounds + 1)
    start = draw(K.tiling, None, first, keys[0])
    if rounds == 0:
        return start

    def add(i: Array, chosen: Array) -> Array:
        new = next_round(chosen[: count - size], size, keys[i + 1])
        return jax.lax.dynamic_update_slice(chosen, new, (first + i * size,))

    chosen = jnp.pad(start, (0, count - first), constant_values=ABSENT)
    return checked_loop(rounds, add, chosen)


def three_rounds(count: int, split: tuple[int, int, int] | None) -> tuple[int, ...]:
    """The sizes of the uniform round and the two adaptive ones."""
    if split is None:
        return count - 2 * (count // 3), count // 3, count // 3
    if not isinstance(split, tuple) or len(split) != 3:
        raise ValueError(f"`split` must be three counts (c1, c2, c3), but got {split}.")
    sizes = tuple(as_count(size, "split", least=0) for size in split)
    if sum(sizes) != count:
        raise ValueError(f"`split` must add up to `count` = {count}, but is {split}.")
    return sizes


def in_three_rounds(
    K: Matrix,
    sizes: tuple[int, ...],
    next_round: Callable[[Array | None, int, PRNGKeyArray], Array],
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """Draw `sizes[0]` uniformly, and the rest by `next_round(chosen, size, key)`."""
    first_key, *keys = jax.random.split(key, len(sizes))
    chosen = draw(K.tiling, None, sizes[0], first_key)
    for size, key in zip(sizes[1:], keys, strict=True):
        if size > 0:
            new = next_round(chosen if len(chosen) else None, size, key)
            chosen = jnp.concatenate([chosen, new])
    return chosen


@entry
def uniform_adaptive2(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    split: tuple[int, int, int] | None = None,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """A uniform round, then two rounds of `adaptive`: the paper's main sampler.

    `split` gives the rounds' sizes, by default thirds of `count`; `column_budget` gives
    those of the error bound. Wang, Luo and Zhang (2016), Algorithm 3.
    """
    K, count, key = sampling_arguments(K, count, key)

    def next_round(chosen: Array | None, size: int, key: PRNGKeyArray) -> Array:
        return adaptive_round(K, chosen, size, probes, key)

    return in_three_rounds(K, three_rounds(count, split), next_round, key)


def column_budget(
    target_rank: int, epsilon: float, coherence: float = 1.0
) -> tuple[int, int, int]:
    """Algorithm 3's `(c1, c2, c3)` = (20μk·ln 20k, 17.5k/ε, 10k/ε), rounded up.

    With this `split`, `uniform_adaptive2` and `prototype` come within 1 + `epsilon` of
    the best approximation of rank k = `target_rank`, with probability 0.7 or more.
    """
    k = as_count(target_rank, "target_rank")
    if not 0 < epsilon <= 1:
        raise ValueError(f"`epsilon` must be in (0, 1], but got {epsilon}.")
    if not 0 < coherence < math.inf:
        raise ValueError(f"`coherence` must be positive, but got {coherence}.")
    first = 20 * coherence * k * math.log(20 * k)
    # Rounding first keeps a quotient such as 21/0.7 from landing just above 30.
    c1, c2, c3 = (
        math.ceil(round(size, 9))
        for size in (first, 17.5 * k / epsilon, 10 * k / epsilon)
    )
    return c1, c2, c3
