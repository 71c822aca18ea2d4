"""Bayesian linear regression on a posterior's features, one chunk of rows at a time.

Each chunk adds to the weights' precision, and moves their mean by what it leaves
unexplained. The running sums are compensated, so round-off does not build up.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.capacitance import capacitance
from ..inputs.checks import require
from ..inputs.modules import with_fields
from ..linalg.compensated import compensated_sum
from ..linalg.dense import Identity, inner
from ..tall.products import gram
from ..tiles.tiling import Tiling
from .posterior import Posterior


class NoEvidence(eqx.Module):
    """For a model whose rows so far would have to be revisited to take on more."""

    model: str = eqx.field(static=True)


class Evidence(eqx.Module):
    """The weights' precision I + `gram`, and what rounding took off each running sum."""

    gram: Float[Array, "r r"]
    logdet: Float[Array, ""]
    gram_error: Float[Array, "r r"]
    weights_error: Float[Array, "r k"]
    likelihood_error: Float[Array, ""]
    has_diagonal_residual: bool = eqx.field(static=True)
    """Whether a row's variance includes what the features miss of it, as in FITC."""

    @staticmethod
    def of(gram: Array, logdet: Array, weights: Array, diagonal: bool) -> "Evidence":
        errors = jnp.zeros_like(gram), jnp.zeros_like(weights), jnp.zeros_like(logdet)
        return Evidence(gram, logdet, *errors, diagonal)


State = tuple[Posterior, Evidence, Float[Array, ""]]
"""The last is the log marginal likelihood."""


def absorbed(
    state: State,
    tiling: Tiling,
    features: Float[Array, "padded r"],
    targets: Float[Array, "padded k"],
    variances: Float[Array, "..."],
) -> State:
    """The state after independent observations of `features` times the weights."""
    (posterior, before, likelihood), real = state, tiling.is_real()
    variances = jnp.where(real, variances, 1)
    require(
        variances.min() > 0,
        "`noise` + shift must be positive in every row, but its least value is {}.",
        variances.min(),
    )
    scales = jnp.where(real, variances**-0.5, 0)[:, None]
    misfit = scales * (targets - features @ posterior.weights)
    features = scales * features
    total, gram_error = compensated_sum(
        before.gram, before.gram_error, gram(tiling, features)
    )
    precision = capacitance(total, Identity())
    require(
        precision.is_definite(total),
        f"`noise` is too small for this many rows in {total.dtype}: it is as low as {{}}. "
        "Raise `noise`, or enable float64.",
        jnp.where(real, variances, jnp.inf).min(),
    )
    step = precision.solve(inner(features, misfit))
    # One refinement, from the rows themselves, mends most of what their Gram matrix lost.
    pull = inner(features, misfit - features @ step) - step - before.gram @ step
    step += precision.solve(pull)

    squares = jnp.sum((misfit - features @ step) ** 2)
    squares += jnp.sum(step * (step + before.gram @ step))
    logdet = precision.logdet()
    volume = jnp.sum(jnp.where(real, jnp.log(2 * math.pi * variances), 0))
    change = -(squares + targets.shape[1] * (volume + (logdet - before.logdet))) / 2
    likelihood, likelihood_error = compensated_sum(
        likelihood, before.likelihood_error, change
    )
    weights, weights_error = compensated_sum(
        posterior.weights, before.weights_error, step
    )
    covariance = precision.posterior_covariance(total, Identity())
    errors = gram_error, weights_error, likelihood_error
    return (
        with_fields(posterior, weights=weights, covariance=covariance),
        Evidence(total, logdet, *errors, before.has_diagonal_residual),
        likelihood,
    )
