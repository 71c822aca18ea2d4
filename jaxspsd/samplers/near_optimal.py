"""Near-optimal column selection: a randomized SVD, a dual set, and adaptive rounds."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.entry import entry
from ..inputs.arguments import as_count
from ..inputs.checks import with_finite_entries
from ..linalg.dense import magnitude, nonzero
from ..matrices.base import AbstractMatrix, with_entries
from ..matrices.reading import MatrixLike
from ..matrices.sites import ABSENT, strips
from ..matrices.sketches import without_repeats
from ..tall.basis import orthonormal_basis
from ..tall.svd import leading_directions
from ..tiles.random import gaussian
from .adaptive import adaptive_round
from .arguments import sampling_arguments
from .column_norms import probe_vectors, squared_row_norms
from .dual_set import dual_set


@entry
def near_optimal(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    target_rank: int | None = None,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """Columns whose span is nearly as good as the best of k dimensions.

    Prefer it for the strongest bound: with 2k/ε columns, the expected ‖K − CC⁺K‖² is
    within about 1 + ε of the best at rank k. It takes four passes over `K`. Boutsidis,
    Drineas and Magdon-Ismail (2014).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `target_rank`: k, by default a tenth of `count`.
    - `probes`: the random vectors that estimate the column norms. `None` computes them
        exactly, in O(n²c) time.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.near_optimal(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    return _select(K, count, _target_rank(target_rank, count), probes, key)


@entry
def near_optimal_adaptive(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    target_rank: int | None = None,
    probes: int | None = 32,
) -> Int[Array, " count"]:
    """`near_optimal` for √(2k·count) columns, then a round of `adaptive` for the rest.

    Prefer it for a bound on `prototype`: with O(k/ε) columns, its expected squared error
    is within 1 + ε of the best at rank k. It takes five passes over `K`. Wang, Luo and
    Zhang (2016), Theorem 3.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `target_rank`: k, by default a tenth of `count`.
    - `probes`: the random vectors that estimate the column norms. `None` computes them
        exactly, in O(n²c) time.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.near_optimal_adaptive(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    k, (first_key, second_key) = _target_rank(target_rank, count), jax.random.split(key)
    first = min(math.ceil(math.sqrt(2 * k * count)), count)
    chosen = _select(K, first, k, probes, first_key)
    if first == count:
        return chosen
    rest = adaptive_round(K, chosen, count - first, probes, second_key)
    return jnp.append(chosen, rest)


def _target_rank(target_rank: int | None, count: int) -> int:
    if target_rank is None:
        return max(count // 10, 1)
    return as_count(target_rank, "target_rank", most=count)


def _select(
    K: AbstractMatrix, count: int, k: int, probes: int | None, key: PRNGKeyArray
) -> Int[Array, " count"]:
    svd_key, spare_key, probe_key, round_key = jax.random.split(key, 4)
    # A dual set needs more columns than dimensions.
    k = min(k, count - 1)
    if k == 0:
        return adaptive_round(K, None, count, probes, round_key)
    V = leading_directions(K.tiling, K.times, K.dtype, k, 4 * k, svd_key)[0]
    V = _completed(K, V, spare_key)
    steps = max(min(int(2 * k * (count / (2 * k)) ** (2 / 3)), count - 1), k + 1)
    rows, _ = dual_set(K.tiling, V, _energies(K, V, probes, probe_key), steps)
    chosen = without_repeats(rows)
    new = adaptive_round(K, chosen, count, probes, round_key)
    both = jnp.append(chosen, new)
    return both[jnp.argsort(both == ABSENT)][:count]


def _completed(
    K: AbstractMatrix, V: Float[Array, "padded k"], key: PRNGKeyArray
) -> Array:
    """Orthonormal columns that span V's, with random ones where K's rank ran out."""
    norms = jnp.linalg.norm(V, axis=0, keepdims=True)
    spare = gaussian(K.tiling, V.shape[1], K.dtype, key) / math.sqrt(
        K.tiling.bucket[-1]
    )
    V = jnp.where(norms > 1e-4 * norms.max(), V / nonzero(norms), spare)
    return orthonormal_basis(K.tiling, V).vectors()


def _energies(
    K: AbstractMatrix,
    V: Float[Array, "padded k"],
    probes: int | None,
    key: PRNGKeyArray,
) -> Float[Array, " padded"]:
    """The squared column norms of K − KVVᵀ, up to one common factor."""

    def residual(columns: Array) -> Array:
        return columns - V @ (V.T @ columns)

    if probes is not None:
        return squared_row_norms(residual(K.times(probe_vectors(K, probes, key))))
    K, unit = with_entries(K), magnitude(K.times(V))

    def add(total: Array, indices: Array) -> tuple[Array, None]:
        columns = residual(K.columns_at(K.sites_at(indices))) / unit
        return total + jnp.sum(columns * columns, axis=1), None

    start = jnp.zeros(K.tiling.padded, K.dtype)
    total, _ = jax.lax.scan(add, start, strips(jnp.arange(K.tiling.n)))
    return with_finite_entries(total)
