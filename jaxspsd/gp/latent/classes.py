"""Many classes with one factorisation: regress their indicators, and then calibrate.

Expectation propagation would need a factorisation for each class. Here the latent values
are the regression's, times one temperature, plus a bias for each class. Those maximise the
leave-one-out probabilities of the labels.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.entry import entry
from ...core.transforms import constant
from ...inputs.arguments import Numeric, PerRow
from ...inputs.checks import all_passed, with_checks
from ...inputs.modules import with_fields
from ...likelihoods.categorical import Categorical
from ...linalg.dense import nonzero
from ...linalg.lbfgs import maximised
from ...matrices.base import AbstractEntryMatrix
from ...systems.plan import Plan
from ...systems.vecchia.result import MatrixSystem, Vecchia, system_of
from ...systems.vecchia.vecchia import system_on
from ...tiles.rows import as_columns
from ..process import GaussianProcess
from ..record import Learning
from ..regression import centred, left_out
from .problem import read_labels, require_valid

# The noises that are tried beside a known kernel, as shares of its variance.
_NOISE_SHARES = np.array([1e-3, 1e-2, 1e-1, 1, 10])
# The prior variances of the log temperature and of each bias.
_TEMPERATURE_VARIANCE, _BIAS_VARIANCE = 4.0, 4.0
_STEPS, _TOLERANCE = 200, 1e-6


@entry
def indicators(
    K: AbstractEntryMatrix, y: PerRow, likelihood: Categorical
) -> Float[Array, "n classes"]:
    labels = read_labels(y, likelihood, K).astype(jnp.int32)
    return K.tiling.result(jax.nn.one_hot(labels, likelihood.classes, dtype=K.dtype))


class Calibration(eqx.Module):
    """Latent values are `temperature`·(the regression on the indicators) + `biases`."""

    unit: Float[Array, ""]
    """With the indicators in this unit, the regression's variances fit its errors."""
    temperature: Float[Array, ""]
    biases: Float[Array, " classes"]
    score: Float[Array, ""]
    """The mean leave-one-out log probability."""
    converged: Bool[Array, ""]


def _calibration(
    system: MatrixSystem, shares: Array, weights: Array, basis: Array | None
) -> Calibration:
    tiling, likelihood = system.tiling, Categorical(shares.shape[1])
    targets, centre = centred(system, shares, "constant")
    errors, totals = left_out(system, targets, basis)
    surprise = nonzero(tiling.mean(errors**2 / totals[:, None]).mean())
    prior = system.K.padded_diagonal()
    left = targets - errors, surprise * jnp.clip(totals - system.noise, 0, prior)
    counts = constant(weights.reshape(-1, 1) * shares)
    total = counts.sum()
    usual = jnp.log((counts.sum(axis=0) + 0.5) / total)
    # In these units, the likelihood is about equally curved in every bias.
    units = jnp.exp(-usual / 2)
    # As for Gaussian errors about an indicator.
    first = 1 / jnp.maximum(constant(jnp.sum(counts * errors**2)) / total / 2, 0.1)

    def unpacked(position: Array) -> tuple[Array, Array, Array]:
        heat, shifts = position[0], units * position[1:]
        penalty = heat**2 / _TEMPERATURE_VARIANCE + shifts @ shifts / _BIAS_VARIANCE
        return first * jnp.exp(heat), usual + shifts, penalty / 2

    def score(
        temperature: Array, biases: Array, means: Array, variances: Array
    ) -> Array:
        logs = likelihood._log_expected(
            temperature * means + biases[None], temperature**2 * variances[:, None]
        )
        return jnp.sum(counts * logs) / total

    def objective(position: Array) -> Array:
        temperature, biases, penalty = unpacked(position)
        return score(temperature, biases, *constant(left)) - penalty / total

    start = jnp.zeros(1 + likelihood.classes, shares.dtype)
    best = maximised(objective, start, _STEPS, _TOLERANCE)
    temperature, biases, _ = unpacked(best.position)
    return Calibration(
        jnp.sqrt(surprise),
        temperature,
        biases - temperature * centre,
        score(temperature, biases, *left),
        best.is_done,
    )


@entry
def calibration(
    P: Vecchia, shares: PerRow, weights: PerRow = 1.0, basis: Numeric | None = None
) -> tuple[Float[Array, "n classes"], Calibration]:
    """The targets to regress, and how to read the result.

    Each row stands for `weights` labels, which the classes have in those `shares`.

    `basis` is a trend's, as a row array.
    """
    tiling = (system := system_of(P)).tiling
    shares = as_columns(shares, "y", tiling, P.dtype)
    weights = jnp.asarray(weights, P.dtype)
    weights = tiling.pad(weights) if weights.ndim else weights
    found = _calibration(system, shares, weights, basis)
    return tiling.result(shares / found.unit), found


@entry
def best_system(K: AbstractEntryMatrix, shares: PerRow, plan: Plan) -> Vecchia:
    """With the noise, among a few, that gives the best leave-one-out probabilities."""
    require_valid(K)
    fixed, shares = K.frozen(), constant(as_columns(shares, "y", K.tiling, K.dtype))
    variance = nonzero(constant(K.tiling.mean(K.psd_diagonal())))
    noises = variance * _NOISE_SHARES.astype(K.dtype)
    pattern = plan.pattern(fixed, noises[0])

    def score(noise: Array) -> Array:
        system = system_on(fixed, noise, pattern)
        return _calibration(system, shares, jnp.ones_like(noise), None).score

    def tried(noise: Array) -> Array:
        found, checks = with_checks(score)(noise)
        return jnp.where(all_passed(checks) & jnp.isfinite(found), found, -jnp.inf)

    best = noises[jnp.argmax(jax.lax.map(tried, noises))]
    return Vecchia(system_on(K, best, pattern), jnp.array(True))


@entry
def as_classes(
    gp: GaussianProcess, found: Calibration, learning: Learning
) -> GaussianProcess:
    """From the regression on `calibration`'s targets."""
    scales = jnp.broadcast_to(found.temperature * found.unit, found.biases.shape)
    mean = found.biases + scales * gp._outputs.mean
    rows = jnp.asarray(gp._posterior.source.tiling.real_rows, mean.dtype)
    converged = learning.converged & found.converged & gp._ok
    return with_fields(
        gp,
        log_marginal_likelihood=rows * found.score,
        noise=None,
        _outputs=with_fields(gp._outputs, mean=mean, scales=scales),
        _likelihood=Categorical(len(scales)),
        _learning=Learning(
            converged, learning.values, learning.steps, score=found.score
        ),
    )
