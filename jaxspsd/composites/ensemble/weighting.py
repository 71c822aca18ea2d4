"""The weights of an ensemble's members, fitted on held-out columns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...approximations.approximation import Approximation
from ...linalg.dense import epsilon, magnitude, nonzero, safe_sqrt
from ...linalg.lapack import lu_factor, lu_solve
from ...matrices.base import AbstractMatrix, with_entries
from ...tiles.random import draw

WEIGHTINGS = ("uniform", "exponential", "ridge")
_HELD_OUT = 20


def member_weights(
    K: AbstractMatrix, batch: Approximation, weighting: str, key: PRNGKeyArray
) -> Float[Array, " p"]:
    """The weights: several are fitted on one set of columns, and judged on a second."""
    if weighting == "uniform":
        return jnp.full(len(batch.ok), 1 / len(batch.ok), K.dtype)
    fit, judge = _residual_grams(K, batch, key)
    options = _exponential(fit) if weighting == "exponential" else _ridge(fit)
    # K − Σ μK̃ is (1 − Σμ)K + Σ μ(K − K̃).
    mixes = jnp.hstack([options, 1 - options.sum(axis=1, keepdims=True)])
    return options[jnp.argmin(jnp.sum((mixes @ judge) * mixes, axis=1))]


def _residual_grams(
    K: AbstractMatrix, batch: Approximation, key: PRNGKeyArray
) -> Float[Array, "2 q q"]:
    """Inner products of each K − K̃, then K, on two sets of held-out columns."""
    chosen = None if batch.indices is None else batch.indices.reshape(-1)
    size = max(K.tiling.at_most(4 * _HELD_OUT) // 4, 1)
    held_out = draw(K.tiling, None, K.tiling.at_most(2 * size), key, exclude=chosen)
    held_out = jnp.resize(held_out, (2 * size,))
    K = with_entries(K)
    unit = magnitude(K.padded_diagonal())

    @jax.checkpoint
    def gram(columns: Array) -> Array:
        exact = K.columns_at(K.sites_at(columns))
        residuals = jax.vmap(lambda A: exact - A._decomposition.columns(columns))(batch)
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
            return equal + lu_solve(lu_factor(system), jnp.where(active, left, 0))

        active = jax.lax.fori_loop(
            0, count, lambda _, a: a & (on(a) >= 0), jnp.ones(count, bool)
        )
        return jnp.maximum(on(active), 0)

    return jax.vmap(solve)(jnp.array([1e-3, 1e-2, 1e-1, 1, 10, 1e3], gram.dtype))
