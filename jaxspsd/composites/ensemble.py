"""Several independent approximations: their weighted sum, or the best of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.mixture import weighted_sum
from ..core.arguments import as_choice, as_count, as_key
from ..core.checks import report, with_checks
from ..core.entry import entry
from ..core.memory import require_memory
from ..matrices.stored import MatrixLike, as_matrix
from ..models.nystrom import diagonal_nystrom, nystrom
from ..samplers.cholesky import screened_cholesky
from ..samplers.oblivious import uniform
from .approximate import Model, Sampler, approximate
from .error import estimate_error, relative_error
from .weighting import WEIGHTINGS, member_weights

_EXACT_UP_TO, _JUDGING_COLUMNS = 16_384, 2048


@entry
def ensemble(
    K: MatrixLike,
    rank: int,
    members: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = uniform,
    model: Model = nystrom,
    weights: str = "uniform",
) -> Approximation:
    """A weighted sum of `members` independent approximations, each of `rank` columns.

    `"uniform"` weights are equal. `"exponential"` ones fall with a member's error on
    held-out columns, and `"ridge"` ones are regressed on those columns; a second held-out
    set tunes either. A ridge weight that comes out negative is set to zero and the rest
    are fitted again, so that the sum is PSD. Kumar, Mohri and Talwalkar (2012).
    """
    K, (member_key, weight_key) = as_matrix(K), jax.random.split(as_key(key))
    rank = min(as_count(rank, "rank"), K.tiling.n)
    members = as_count(members, "members")
    as_choice(weights, "weights", WEIGHTINGS)
    require_memory(K.tiling.local, rank * members, K.dtype)

    def member(key: PRNGKeyArray) -> Approximation:
        return approximate(K, rank, key=key, sampler=sampler, model=model)

    batch, made = jax.vmap(with_checks(member))(jax.random.split(member_key, members))
    report(made)
    return weighted_sum(K, batch, member_weights(K, batch, weights, weight_key))


@entry
def best_of(
    K: MatrixLike,
    rank: int,
    repeats: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = screened_cholesky,
    model: Model = diagonal_nystrom,
) -> Approximation:
    """The most accurate of `repeats` draws of `approximate`, holding one at a time.

    Up to 16,384 rows they are judged by `relative_error`. Above, to keep the time linear,
    by `estimate_error` on 2048 columns.
    """
    K, (draw_key, judge_key) = as_matrix(K), jax.random.split(as_key(key))
    keys, fixed = jax.random.split(draw_key, as_count(repeats, "repeats")), K.frozen()

    def error(key: PRNGKeyArray) -> Array:
        A = approximate(fixed, rank, key=key, sampler=sampler, model=model)
        if K.tiling.n <= _EXACT_UP_TO:
            return relative_error(fixed, A)
        return estimate_error(fixed, A, key=judge_key, samples=_JUDGING_COLUMNS)[0]

    errors, made = jax.lax.map(with_checks(error), keys)
    report(made)
    best = keys[jnp.argmin(errors)]
    return approximate(K, rank, key=best, sampler=sampler, model=model)
