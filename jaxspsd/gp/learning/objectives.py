"""The likelihood that `fit_gp` maximises: the exact one here, or that of `sampled.py`.

Each is a smooth function of the parameters. Its values are those of `Data.per_value`, so
that one tolerance serves any data.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...core.programs import differentiating
from ...core.transforms import constant
from ...inputs.arguments import Numeric
from ...inputs.checks import unchecked
from ...inputs.conversion import as_array
from ...linalg.dense import inner
from ...linalg.graded import graded_cholesky
from ...linalg.lapack import half_inverse
from ...systems.dense import DenseSystem, exceed_round_off, noisy_matrix
from ...tiles.tiling import add
from ..regression import centred
from ..trend.estimate import least_squares
from .data import Data
from .parameters import Parameters
from .repeats import tie_penalty


class AbstractObjective(eqx.Module):
    data: eqx.AbstractVar[Data]
    tolerance_factor: eqx.AbstractClassVar[float]
    """Multiplies the optimiser's tolerance: an exact likelihood repays a tighter one."""

    @abc.abstractmethod
    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        """A sampled likelihood reads at most `blocks` blocks. NaN if K is not definite."""


class DenseLikelihood(AbstractObjective):
    """The exact likelihood, from the dense system."""

    data: Data
    tolerance_factor: ClassVar[float] = 0.1

    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        data = self.data

        def entries(position: Array) -> tuple[Array, Array]:
            K, noise = data.model(*parameters(position))
            return noisy_matrix(K, data.copies * noise), data.copies_term(noise)

        with differentiating():
            (matrix, copies_term), pull_back = jax.vjp(entries, position)
        K, noise = data.model(*parameters(position))
        lower = graded_cholesky(matrix)
        is_definite = exceed_round_off(
            jnp.diagonal(lower) ** 2, K.sites.index, K.padded_diagonal()
        )
        system = DenseSystem(data.copies * noise, K, K.source(), lower, data.plan)
        # A least-squares mean maximises the likelihood, so it adds nothing to the gradient.
        if data.trend is None:
            targets = centred(system, data.targets, data.prior_mean)[0]
        else:
            products = inner(
                system.solve(data.trend), jnp.hstack([data.targets, data.trend])
            )
            targets = data.targets - data.trend @ least_squares(products)
        solved = system.solve(targets)
        value = data.per_value(system.log_density(targets, solved) + copies_term)
        # The gradient in the matrix A is (ααᵀ − A⁻¹)/2 for each output. That is a third of
        # the work of differentiating the factorisation.
        slope = solved @ solved.T / 2 - targets.shape[1] * half_inverse(lower)
        with differentiating():
            (gradient,) = pull_back((slope, jnp.ones_like(copies_term)))
        return jnp.where(is_definite, value, jnp.nan), gradient / data.count


@unchecked()
def evaluate(
    objective: AbstractObjective,
    parameters: Parameters,
    position: Numeric,
    blocks: Numeric,
) -> tuple[Array, Array]:
    """The objective with the prior and the penalty for ties, and its gradient."""
    data = objective.data
    value, slope = objective.value_and_gradient(parameters, position, blocks)

    def penalised(step: Array) -> Array:
        moved = value + slope @ step
        noise = parameters(position + step)[1] / data.variance
        return moved - tie_penalty(data.tie_probability, moved, noise)

    found = jax.value_and_grad(penalised)(jnp.zeros_like(position))
    if data.log_prior is None:
        return found
    with differentiating():
        prior = jax.value_and_grad(_prior_per_value, 2)(data, parameters, position)
    # The prior may close over values that the user differentiates.
    return add(found, constant(prior))


def _prior_per_value(data: Data, parameters: Parameters, position: Array) -> Array:
    assert data.log_prior is not None
    kernel, level = parameters(position)
    value = data.log_prior(kernel, data.mean_noise(kernel, level))
    return read_log_prior(value, data.K.dtype) / data.count


def read_log_prior(returned: Any, dtype: Any) -> Array:
    if (value := as_array(returned, "log_prior")).size != 1:
        raise ValueError(
            "`log_prior(kernel, noise)` must return one number, the sum over the "
            f"parameters, but it returned shape {value.shape}."
        )
    return jnp.asarray(value, dtype).reshape(())
