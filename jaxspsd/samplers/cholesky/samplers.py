"""Samplers that pivot a Cholesky factorisation. All take time linear in n."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...approximations.handoff import PartialCholesky, handoff_for
from ...core.entry import entry
from ...inputs.arguments import Numeric, as_key
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.reading import MatrixLike, as_matrix
from ...tiles.random import draw_with_replacement, first_unused
from ...tiles.rows import as_row_count
from ..arguments import as_tolerance
from .engine import Candidates, Proposal, Strategy, block_for, partial_cholesky
from .screening import screening


def _sample(
    strategy: Callable[[AbstractEntryMatrix, int], Strategy],
    K: MatrixLike,
    count: int,
    key: PRNGKeyArray,
    tolerance: Numeric | None,
    wanted: Array | None = None,
) -> Int[Array, " count"]:
    """The pivots that `strategy` chooses. Their factor is left for a model to reuse."""
    K = as_matrix(K)
    handoff = handoff_for(K, count := as_row_count(count, "count", K.tiling))
    # `meka` gives samplers K less an initial shift, which is not PSD. Pivoting needs the
    # matrix that the model gets, which the handoff has. Otherwise that is K itself.
    K = with_entries(handoff.K).frozen()
    tolerance = handoff.tolerance if tolerance is None else as_tolerance(tolerance, K)
    done = partial_cholesky(
        K, count, strategy(K, count), as_key(key), tolerance, wanted
    )
    handoff.factors.append((indices := _indices(done, tolerance is None), done))
    return indices


def _indices(done: PartialCholesky, are_distinct: bool) -> Int[Array, " count"]:
    """The pivots, with unused rows or else the first pivot in place of the dead ones."""
    pivots, live = done.pivots.index, done.pivots.present
    if are_distinct:
        spare = jnp.roll(first_unused(pivots, len(pivots)), live.sum())
    else:
        spare = jnp.maximum(pivots[0], 0)
    return jnp.where(live, pivots, spare)


def screened_factor(
    K: AbstractEntryMatrix, count: int, key: PRNGKeyArray
) -> tuple[Int[Array, " count"], Float[Array, "padded count"]]:
    """`screened_cholesky`'s columns, and its own factor, which has no derivative."""
    K = K.frozen()
    done = partial_cholesky(K, count, screening(K, count), key)
    return _indices(done, are_distinct=True), done.factor


def _greedy(K: AbstractEntryMatrix, count: int) -> Strategy:
    # More candidates mean fewer passes over the rows, but their own block grows as size².
    size = min(max(K.tiling.bucket[-1] // 100, 256), 1024, K.tiling.padded)

    def propose(
        factor: Array, weights: Array, key: PRNGKeyArray, filled: Array
    ) -> Proposal:
        largest, candidates = K.tiling.top_k(weights, size)
        # Residuals only fall, so no other row can beat a candidate above this.
        bound = jnp.where(size < K.tiling.real_rows, largest[-1], 0)
        return Proposal(
            candidates, lambda now: jnp.where(now.left >= bound, now.left, 0)
        )

    return Strategy(min(count, 32), propose)


@entry
def pivoted_cholesky(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray | None = None,
    tolerance: Numeric | None = None,
) -> Int[Array, " count"]:
    """Each column is that of the largest residual diagonal entry.

    Prefer it for a deterministic result, or to bound the largest entry of the error; but
    outliers draw it. O(n·count²) time, in one pass for every 32 columns or fewer.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array. It must be PSD.
    - `count`: the number of columns, from 1 to n.
    - `key`: ignored. Every sampler takes one.
    - `tolerance`: stop once the residual's trace is this share of K's. The indices that
        are then left over repeat the first.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.pivoted_cholesky(K, 20)
    ```
    """
    return _sample(_greedy, K, count, jax.random.key(0), tolerance)


def _by_rejection(K: AbstractEntryMatrix, count: int) -> Strategy:
    # Narrower blocks than 128 make poor products.
    block = max(block_for(count, 4), min(count, 128))
    proposals = 4 * block

    def propose(
        factor: Array, weights: Array, key: PRNGKeyArray, filled: Array
    ) -> Proposal:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, filled))
        candidates = draw_with_replacement(K.tiling, weights, proposals, draw_key)
        start = K.tiling.take(weights, candidates)
        bar = start * jax.random.uniform(accept_key, (proposals,), K.dtype)
        first_copy = jnp.argmax(candidates[:, None] == candidates[None, :], axis=1)
        earliness = jnp.arange(proposals, 0, -1).astype(K.dtype)

        def first_accepted(now: Candidates) -> Array:
            least = now.left.at[first_copy].min(now.left)[first_copy]
            return jnp.where((now.left > bar) & (least > 0), earliness, 0)

        return Proposal(candidates, first_accepted)

    return Strategy(block, propose)


@entry
def rpcholesky(
    K: MatrixLike, count: int, *, key: PRNGKeyArray, tolerance: Numeric | None = None
) -> Int[Array, " count"]:
    """Each column is drawn in proportion to the residual diagonal.

    Prefer it to the default for its error bound, or where time matters more than rank.
    O(n·count²) time. Blocks are proposed at once and thinned by rejection, which keeps
    that law exactly, down to residuals of 1000·eps. Epperly, Tropp and Webber (2024).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array. It must be PSD.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `tolerance`: stop once the residual's trace is this share of K's. The indices that
        are then left over repeat the first.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.rpcholesky(K, 20, key=key)
    ```
    """
    return _sample(_by_rejection, K, count, key, tolerance)


@entry
def screened_cholesky(
    K: MatrixLike,
    count: int,
    *,
    key: PRNGKeyArray,
    candidates: int | None = None,
    tolerance: Numeric | None = None,
) -> Int[Array, " count"]:
    """The default sampler: among random candidates, the columns that remove most trace.

    Each round draws candidates in proportion to the residual diagonal, which finds
    outliers, and screens them by their residual column norms, which finds dense regions.
    O(n·count²) time. No error bound is claimed.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array. It must be PSD.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.
    - `candidates`: how many in each round, by default eight for each column that it adds.
        More are slower and more accurate.
    - `tolerance`: stop once the residual's trace is this share of K's. The indices that
        are then left over repeat the first.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.screened_cholesky(K, 20, key=key)
    ```
    """
    strategy = functools.partial(screening, candidates=candidates)
    return _sample(strategy, K, count, key, tolerance)


@entry
def first_screened(
    K: MatrixLike, most: int, wanted: Numeric, key: PRNGKeyArray
) -> Int[Array, " most"]:
    """`screened_cholesky` of `most` columns and candidates, stopped at `wanted` columns.

    One program then serves any number of them.
    """
    return _sample(
        functools.partial(screening, candidates=max(most, 128)),
        K,
        most,
        key,
        None,
        wanted,
    )
