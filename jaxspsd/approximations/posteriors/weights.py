"""Bayesian linear regression on a posterior's features, one chunk of rows at a time.

Each chunk adds to the weights' precision, and moves their mean by what it leaves
unexplained. The running sums are compensated, so round-off does not build up.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...inputs.checks import require
from ...linalg.compensated import compensated_sum
from ...linalg.dense import Identity, inner
from ...tall.products import gram
from ...tiles.tiling import Tiling
from ..capacitance import capacitance
from ..system import Density


class RunningSums(eqx.Module):
    """The weights' precision I + `gram`, and what rounding took off each running sum."""

    gram: Float[Array, "r r"]
    logdet: Float[Array, ""]
    gram_error: Float[Array, "r r"]
    weights_error: Float[Array, "r k"]


class Weights(eqx.Module):
    """The Gaussian posterior of the features' weights, whose prior is standard normal."""

    mean: Float[Array, "r k"]
    covariance: Float[Array, "r r"]
    sums: RunningSums | None
    """`None` if new rows would change the features, and so cannot be added."""

    def observed(
        self,
        real: Bool[Array, " padded"],
        tiling: Tiling,
        features: Float[Array, "padded r"],
        targets: Float[Array, "padded k"],
        variances: Float[Array, "..."],
    ) -> tuple["Weights", Density]:
        """Given the `real` rows' noisy `features` times them; and their density."""
        before = self.sums
        assert before is not None
        variances = jnp.where(real, variances, 1)
        require(
            variances.min() > 0,
            "`noise` + shift must be positive in every row, but its least value is {}.",
            variances.min(),
        )
        scales = jnp.where(real, variances**-0.5, 0)[:, None]
        misfit = scales * (targets - features @ self.mean)
        features = scales * features
        total, gram_error = compensated_sum(
            before.gram, before.gram_error, gram(tiling, features)
        )
        precision = capacitance(total, Identity())
        require(
            precision.is_definite(total),
            f"`noise` is too small for this many rows in {total.dtype}: it is as low as "
            "{}. Raise `noise`, or enable float64.",
            jnp.where(real, variances, jnp.inf).min(),
        )
        step = precision.solve(inner(features, misfit))
        # One refinement, from the rows themselves, mends most of what their Gram lost.
        gradient = inner(features, misfit - features @ step) - step - before.gram @ step
        step += precision.solve(gradient)

        left = misfit - features @ step
        products = inner(left, left) + inner(step, step + before.gram @ step)
        logdet = precision.logdet()
        volume = jnp.sum(jnp.where(real, jnp.log(2 * math.pi * variances), 0))
        density = Density(products, volume + (logdet - before.logdet))
        mean, weights_error = compensated_sum(self.mean, before.weights_error, step)
        sums = RunningSums(total, logdet, gram_error, weights_error)
        covariance = precision.posterior_covariance(total, Identity())
        return Weights(mean, covariance, sums), density
