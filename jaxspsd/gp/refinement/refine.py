"""A refined posterior, and its derivative.

For any coefficients a, with r = y − (K + noise)·a, the exact mean is k(x, X)·a plus the
exact GP's mean on the targets r. Conjugate gradients make r small, and the approximate GP
stands in for the exact one on r alone.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.refinement import Refinement, Request
from ...approximations.system import AbstractSystem
from ...core.transforms import constant, deferring
from ...inputs.checks import unchecked, with_finite_entries
from ...linalg.conjugate import conjugate_gradients
from ...linalg.dense import epsilon, inner, magnitude, nonzero
from ...matrices.base import AbstractEntryMatrix
from .passes import run_passes
from .posterior import RefinedPosterior
from .probes import Probes

MEAN_TOLERANCE = 0.1
_MOST_DERIVATIVE_STEPS = 1000

Solved = tuple[Float[Array, "padded k"], Float[Array, "padded k"]]
"""The coefficients a, and the residual r."""


class _Exact(eqx.Module):
    """K + noise, with the approximate system as its preconditioner."""

    request: Request
    system: AbstractSystem

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.request.times(rows) + self.system.noise.reshape(-1, 1) * rows


def refined_posterior(
    request: Request,
    system: AbstractSystem,
    targets: Float[Array, "padded k"],
    learns_mean: bool,
) -> tuple[RefinedPosterior, Float[Array, " k"], Refinement]:
    """It also returns what K adds to a constant prior mean, if that is being estimated."""
    exact, outputs = _Exact(request, system), targets.shape[1]
    if learns_mean:
        columns = jnp.hstack([targets, system.tiling.is_real()[:, None]])
        (solution, residual), report = _solve(exact, columns, outputs)
        sums = _products(system, columns, (solution, residual), outputs)
        sums /= magnitude(sums[0, -1])  # The derivative squares it.
        shift = sums[0, :-1] / sums[0, -1]
        solution, residual = (
            part[:, :-1] - part[:, -1:] * shift[None] for part in (solution, residual)
        )
    else:
        (solution, residual), report = _solve(exact, targets, outputs)
        shift = jnp.zeros(outputs, targets.dtype)
    approximate = system.condition(residual)[0]
    return RefinedPosterior(approximate, request.expansion(solution)), shift, report


def refined_on_basis(
    request: Request, system: AbstractSystem, columns: Array, outputs: int
) -> tuple[RefinedPosterior, Float[Array, "p w"], Refinement]:
    """For targets and then a trend's basis H. It also returns Hᵀ(K + noise)⁻¹·`columns`."""
    (solution, residual), report = _solve(_Exact(request, system), columns, outputs)
    posterior = RefinedPosterior(
        system.condition(residual)[0], request.expansion(solution)
    )
    return posterior, _products(system, columns, (solution, residual), outputs), report


def _products(
    system: AbstractSystem, columns: Array, found: Solved, outputs: int
) -> Float[Array, "p w"]:
    """Hᵀ(K + noise)⁻¹·`columns`, for the columns H that follow the `outputs`.

    Its error is the product of the two solves'.
    """
    solution, residual = found
    corrected = solution + system.precondition(residual)
    return inner(solution[:, outputs:], columns) + inner(
        residual[:, outputs:], corrected
    )


def _solve(exact: _Exact, targets: Array, outputs: int) -> tuple[Solved, Refinement]:
    fixed = constant(exact)
    request, system = fixed.request, fixed.system
    if not isinstance(request.K, AbstractEntryMatrix):
        raise TypeError(
            "`refine` must be a `KernelMatrix` or an array: a GP's error estimate needs "
            "entries, and an operator only gives products. `pcg` solves with one."
        )
    probes = Probes.of(request.K, system.noise, request.tiling, targets.shape[1])
    with unchecked():
        solution, residual, report = run_passes(
            request, system, fixed.times, probes, constant(targets), outputs
        )
    found = solution, with_finite_entries(residual)
    return deferring(
        _implicitly, lambda *given: given[-1], exact, targets, found
    ), report


def _implicitly(exact: _Exact, targets: Array, found: Solved) -> Solved:
    """`found`, with the derivative of the solution: one more solve, which goes as far.

    What that solve leaves goes into the residual's derivative, for the approximate GP.
    """
    (solution, residual), fixed = found, constant(exact)
    unit = magnitude(targets)
    after, before = (jnp.linalg.norm(r / unit) for r in (residual, constant(targets)))
    goal = jnp.maximum(after / nonzero(before), epsilon(unit) ** 0.75)

    def solve(_: Callable[[Array], Array], rhs: Array) -> Array:
        precondition = fixed.system.precondition
        return conjugate_gradients(
            fixed.times, rhs, precondition, goal, _MOST_DERIVATIVE_STEPS
        )[0]

    left = targets - exact.times(solution)
    left -= constant(left)
    change = jax.lax.custom_linear_solve(exact.times, left, solve, symmetric=True)
    return solution + change, residual + left - exact.times(change)
