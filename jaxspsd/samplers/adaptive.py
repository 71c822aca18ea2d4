"""Sampling by the residual that earlier columns leave. Each round is a pass over K.

These samplers take any symmetric matrix, as Algorithm 5 gives them a shifted one.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry
from ..inputs.arguments import Numeric, as_count
from ..inputs.checks import require
from ..matrices.base import AbstractMatrix
from ..matrices.reading import MatrixLike
from ..matrices.sites import ABSENT
from ..matrices.sketches import without_repeats
from ..tiles.random import draw
from ..tiles.rows import as_indices
from .arguments import sampling_arguments
from .column_norms import outside_columns, outside_norms
from .rounds import in_equal_rounds, in_three_rounds, three_rounds


def adaptive_round(
    K: AbstractMatrix,
    chosen: Int[Array, " c"] | None,
    count: int,
    probes: int | None,
    key: PRNGKeyArray,
) -> Int[Array, " count"]:
    """`count` further columns. Absent entries of `chosen` are ignored."""
    # The probes hash the key, so the draw can use it too.
    weights = outside_norms(K, outside_columns(K, chosen), probes, key)
    return draw(K.tiling, weights, count, key, exclude=chosen)


@entry
def adaptive(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    given: Numeric | None = None,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """New columns, drawn by the squared column norms of `K − CC⁺K`.

    Use it to add to columns that you have. The draws are without replacement. It is one
    pass over `K`: O(n²·probes) time. Wang, Luo and Zhang (2016), Algorithm 2.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of new columns.
    - `key`: a PRNG key.
    - `given`: the indices of the columns C, if there are any.
    - `probes`: the random vectors that estimate the column norms. `None` computes them
        exactly, in O(n²c) time.

    **Returns:** `count` distinct indices, none of them in `given`.

    ```python
    more = sp.adaptive(K, 10, key=key, given=columns)
    assert not jnp.isin(more, columns).any()
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    if given is None or jnp.size(given) == 0:
        return adaptive_round(K, None, count, probes, key)
    given = without_repeats(as_indices(given, "given", K.tiling))
    left = K.tiling.real_rows - jnp.sum(given != ABSENT)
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
    """A uniform round, then rounds of `adaptive`, all of about equal size.

    More rounds give better columns, and each is a pass over `K`. With many, this is the
    adaptive-full method of Kumar, Mohri and Talwalkar (2012).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `rounds`: the number of adaptive rounds.
    - `probes`: the random vectors that estimate the column norms. `None` computes them
        exactly, in O(n²c) time.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.uniform_adaptive(K, 20, key=key, rounds=3)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    rounds = min(as_count(rounds, "rounds"), count - 1)

    def next_round(chosen: Array, size: int, key: PRNGKeyArray) -> Array:
        return adaptive_round(K, chosen, size, probes, key)

    return in_equal_rounds(K, count, rounds, next_round, key)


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

    Prefer it where you need its error bound, or K is not PSD. It takes two passes over
    `K`. Wang, Luo and Zhang (2016), Algorithm 3.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `split`: the three rounds' sizes, by default thirds of `count`. `column_budget`
        gives those of the bound.
    - `probes`: the random vectors that estimate the column norms. `None` computes them
        exactly, in O(n²c) time.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.uniform_adaptive2(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)

    def next_round(chosen: Array | None, size: int, key: PRNGKeyArray) -> Array:
        return adaptive_round(K, chosen, size, probes, key)

    if split is None and count >= 3:  # A loop, whose round compiles once.
        return in_equal_rounds(K, count, 2, next_round, key)
    return in_three_rounds(K, three_rounds(count, split), next_round, key)


def column_budget(
    target_rank: int, epsilon: float, coherence: float = 1.0
) -> tuple[int, int, int]:
    """The columns that the error bound of `uniform_adaptive2` asks for.

    With this `split`, it and `prototype` come within 1 + ε of the best approximation of
    rank k, with probability 0.7 or more. Far fewer usually do. It is plain arithmetic.

    **Arguments:**

    - `target_rank`: k.
    - `epsilon`: ε, in (0, 1].
    - `coherence`: μ, that of K's top k eigenvectors.

    **Returns:** Algorithm 3's `(c1, c2, c3)` = (20μk·ln 20k, 17.5k/ε, 10k/ε), rounded up.

    ```python
    assert sp.column_budget(10, 0.5) == (1060, 350, 200)
    ```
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
