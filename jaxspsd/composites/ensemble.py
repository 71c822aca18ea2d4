"""Several independent approximations: their weighted sum, or the best of them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation, operator_of
from ..approximations.mixture import weighted_sum
from ..core.arguments import as_choice, as_count, as_key
from ..core.checks import report, with_checks
from ..core.entry import entry
from ..linalg.dense import epsilon, magnitude, nonzero, safe_sqrt
from ..matrices.base import Matrix
from ..matrices.memory import require_memory
from ..matrices.random import draw
from ..matrices.stored import MatrixLike, as_matrix
from ..models.nystrom import diagonal_nystrom, nystrom
from ..samplers.cholesky import screened_cholesky
from ..samplers.oblivious import uniform
from .approximate import Model, Sampler, approximate
from .error import estimate_error, relative_error

_HELD_OUT = 20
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
    rank, members = (
        min(as_count(rank, "rank"), K.tiling.n),
        as_count(members, "members"),
    )
    as_choice(weights, "weights", ("uniform", "exponential", "ridge"))
    require_memory(K.tiling.local, rank * members, K.dtype)

    def member(key: PRNGKeyArray) -> Approximation:
        return approximate(K, rank, key=key, sampler=sampler, model=model)

    batch, made = jax.vmap(with_checks(member))(jax.random.split(member_key, members))
    report(made)
    if weights == "uniform":
        return weighted_sum(K, batch, jnp.full(members, 1 / members, K.dtype))
    fit, judge = _residual_grams(K, batch, weight_key)
    options = _exponential(fit) if weights == "exponential" else _ridge(fit)
    # K − Σ μK̃ is (1 − Σμ)K + Σ μ(K − K̃).
    mixes = jnp.hstack([options, 1 - options.sum(axis=1, keepdims=True)])
    best = jnp.argmin(jnp.sum((mixes @ judge) * mixes, axis=1))
    return weighted_sum(K, batch, options[best])


def _residual_grams(
    K: Matrix, batch: Approximation, key: PRNGKeyArray
) -> Float[Array, "2 q q"]:
    """Inner products of each K − K̃, then K, on two sets of held-out columns."""
    chosen = None if batch.indices is None else batch.indices.reshape(-1)
    size = max(min(_HELD_OUT, K.tiling.n // 4), 1)
    held_out = draw(K.tiling, None, min(2 * size, K.tiling.n), key, exclude=chosen)
    held_out = jnp.resize(held_out, (2 * size,))
    unit = magnitude(K.padded_diagonal())

    @jax.checkpoint
    def gram(columns: Array) -> Array:
        exact = K.against(K.at(columns))
        residuals = jax.vmap(lambda A: exact - operator_of(A).columns(columns))(batch)
        stack = jnp.concatenate([residuals, exact[None]]) / unit
        return jnp.einsum("pns,qns->pq", stack, stack)

    return jax.lax.map(gram, held_out.reshape(2, size))


def _exponential(gram: Float[Array, "q q"]) -> Float[Array, "options q-1"]:
    errors = safe_sqrt(jnp.diagonal(gram)[:-1])
    rates = jnp.array([0.3, 1, 3, 10, 30, 100], gram.dtype)
    return jax.nn.softmax(-jnp.outer(rates, errors / nonzero(errors.mean())), axis=1)


def _ridge(gram: Float[Array, "q q"]) -> Float[Array, "options q-1"]:
    """Shrunk towards equal weights, so that exact members still add up to K."""
    count = len(gram) - 1
    identity = jnp.eye(count, dtype=gram.dtype)
    # A member is K minus its residual.
    to_members = jnp.hstack([-identity, jnp.ones((count, 1), gram.dtype)])
    normal = to_members @ gram @ to_members.T
    floor = 10 * count * epsilon(gram) * magnitude(normal)

    def solve(strength: Array) -> Array:
        penalty = strength * jnp.diagonal(gram)[:-1].mean() + floor

        def on(active: Array) -> Array:
            equal = active.astype(gram.dtype) / nonzero(active.sum()).astype(gram.dtype)
            left = to_members @ gram[:, :-1] @ equal
            system = (
                jnp.where(jnp.outer(active, active), normal, 0) + penalty * identity
            )
            return equal + jnp.linalg.solve(system, jnp.where(active, left, 0))

        active = jax.lax.fori_loop(
            0, count, lambda _, a: a & (on(a) >= 0), jnp.ones(count, bool)
        )
        return jnp.maximum(on(active), 0)

    return jax.vmap(solve)(jnp.array([1e-3, 1e-2, 1e-1, 1, 10, 1e3], gram.dtype))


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
    return approximate(
        K, rank, key=keys[jnp.argmin(errors)], sampler=sampler, model=model
    )
