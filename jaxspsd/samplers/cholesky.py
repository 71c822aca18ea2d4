"""Samplers that pivot a Cholesky factorisation. All take time linear in n."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry, unbind
from ..matrices.base import Matrix
from ..matrices.random import draw_with_replacement
from ..matrices.stored import MatrixLike
from .arguments import sampling_arguments
from .engine import Candidates, Proposal, Strategy, block_for, factorise
from .screening import screening


def _greedy(K: Matrix, count: int) -> Strategy:
    # More candidates save passes over the rows, and cost their square.
    n = K.tiling.n
    size = min(max(n // 100, 256), 1024, n)

    def propose(factor: Array, weights: Array, key: PRNGKeyArray) -> Proposal:
        largest, candidates = K.tiling.top_k(weights, size)
        # Residuals only fall, so no other row can beat a candidate above this.
        bound = largest[-1] if size < n else 0
        return Proposal(
            candidates, lambda now: jnp.where(now.left >= bound, now.left, 0)
        )

    return Strategy(min(count, 32), propose)


@entry
def pivoted_cholesky(
    K: MatrixLike, count: int, *, key: PRNGKeyArray | None = None
) -> Int[Array, " count"]:
    """Each column is that of the largest residual diagonal entry. It ignores `key`.

    It is deterministic and bounds the largest entry of the error, but outliers draw it.
    """
    K, count, key = sampling_arguments(K, count, jax.random.key(0))
    return factorise(K, count, _greedy(K, count), key).distinct_indices()


def _by_rejection(K: Matrix, count: int) -> Strategy:
    # Narrower blocks than 128 make poor products.
    block = max(block_for(count, 4), min(count, 128))
    proposals = 4 * block

    def propose(factor: Array, weights: Array, key: PRNGKeyArray) -> Proposal:
        draw_key, accept_key = jax.random.split(key)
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
def rpcholesky(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Int[Array, " count"]:
    """Each column is drawn in proportion to the residual diagonal.

    Blocks are proposed at once and thinned by rejection, which keeps that law exactly,
    down to residuals of 1000·eps. Epperly, Tropp and Webber (2024).
    """
    K, count, key = sampling_arguments(K, count, key)
    return factorise(K, count, _by_rejection(K, count), key).distinct_indices()


@entry
def screened_cholesky(
    K: MatrixLike, count: int, *, key: PRNGKeyArray, candidates: int | None = None
) -> Int[Array, " count"]:
    """The default sampler: among random candidates, the columns that remove most trace.

    Each round draws `candidates` rows in proportion to the residual diagonal, which
    finds outliers, and screens them by their residual column norms, which finds dense
    regions. More candidates are slower and more accurate. No error bound is claimed.
    """
    K, count, key = sampling_arguments(K, count, key)
    return factorise(K, count, screening(K, count, candidates), key).distinct_indices()


def strategy_of(
    sampler: Callable[..., Any],
) -> Callable[[Matrix, int], Strategy] | None:
    """The strategy behind a Cholesky sampler or a partial of one, and else `None`."""
    function, options = unbind(sampler)
    for known, strategy in [
        (pivoted_cholesky, _greedy),
        (rpcholesky, _by_rejection),
        (screened_cholesky, screening),
    ]:
        if function is known:
            return functools.partial(strategy, **options)
    return None
