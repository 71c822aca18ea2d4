"""The exact log marginal likelihood, estimated with an approximation's help.

With M = K + noise and a preconditioner P, log det M = log det P + tr log(P⁻¹M). Probes
drawn from N(0, P) estimate the trace, which is small if P is good (Wenger et al., 2022).
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.decomposition import Decomposition, Provenance
from ..approximations.low_rank import Factor
from ..approximations.residuals.scalar import ScalarResidual
from ..approximations.resolution import Resolution
from ..approximations.system import AbstractSystem
from ..approximations.woodbury import Woodbury
from ..core.entry import entry
from ..core.transforms import constant, differentiate_as, to_first_order
from ..inputs.arguments import PerRow, as_count, as_key
from ..inputs.checks import require, with_finite_entries
from ..linalg.dense import epsilon, magnitude
from ..linalg.quadrature import solve_with_quadrature
from ..matrices.base import AbstractEntryMatrix, AbstractMatrix
from ..matrices.expansion import RowExpansion
from ..matrices.operator import OperatorMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..systems.reading import as_preconditioner_of
from ..systems.vecchia.result import Vecchia
from ..tiles.rows import as_columns, as_noise


@entry
def log_likelihood(
    K: MatrixLike,
    y: PerRow,
    noise: PerRow,
    *,
    preconditioner: Approximation | Vecchia | None,
    key: PRNGKeyArray,
    probes: int = 16,
    max_steps: int = 1000,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The exact log N(y | 0, K + diag(noise)), estimated, and its standard error.

    Use it to see how far an approximation's `log_marginal_likelihood` is from the truth.
    It runs conjugate gradients with stochastic Lanczos quadrature, and each step is a pass
    over `K`, in O(n²) time. Its derivative is an unbiased estimate of the exact one; it
    has no second.

    **Arguments:**

    - `K`: a `KernelMatrix`, a square array, or a lineax operator.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row.
    - `preconditioner`: a `Vecchia` or an `Approximation` of `K`, or `None`. The better it
        is, the fewer the steps and the smaller the error. Build it inside a function that
        you differentiate, and the derivative's error is smaller too.
    - `key`: a PRNG key, for the probes.
    - `probes`: how many, at least 2. The error falls as their square root.
    - `max_steps`: the most iterations. Needing more is an error.

    **Returns:** the estimate, summed over the outputs, and its standard error, which
    includes an allowance for round-off.

    ```python
    value, error = sp.log_likelihood(K, y, 0.1, preconditioner=A, key=key)
    assert abs(value - sp.gp_regression(A, y, 0.1).log_marginal_likelihood) < 5
    ```
    """
    K, probes = as_matrix(K), as_count(probes, "probes", least=2)
    tiling, max_steps = K.tiling, as_count(max_steps, "max_steps")
    y, diagonal = as_columns(y, "y", tiling, K.dtype), as_noise(noise, tiling, K.dtype)
    system, outputs = _system(K, preconditioner, noise), y.shape[1]
    fixed, frozen = constant(system), K.frozen()

    def times(K: AbstractMatrix, diagonal: Array, rows: Array) -> Array:
        return K.times(rows) + diagonal.reshape(-1, 1) * rows

    def inverse(system: AbstractSystem, rows: Array) -> Array:
        rows = system.tiling.adopt(rows, tiling).astype(system.schema.dtype)
        return tiling.adopt(system.precondition(rows), system.tiling).astype(K.dtype)

    z = tiling.adopt(fixed.sample(probes, as_key(key)), fixed.tiling).astype(K.dtype)
    found = solve_with_quadrature(
        lambda rows: times(frozen, constant(diagonal), rows),
        lambda rows: inverse(fixed, rows),
        jnp.hstack([constant(y), z]),
        max_steps,
    )
    solved, probed = jnp.split(
        with_finite_entries(constant(found.solution)), [outputs], 1
    )
    require(
        found.is_definite,
        f"`K` + `noise` must be positive definite, but is singular or indefinite in "
        f"{K.dtype}: the iteration broke down. Raise `noise`.",
    )
    require(
        found.converged,
        f"The iteration did not converge in `max_steps` = {max_steps}. Pass a better "
        "`preconditioner`, or raise `noise` or `max_steps`.",
    )
    n = jnp.asarray(tiling.real_rows, K.dtype)
    traces = n * constant(found.logarithm[outputs:])
    logdet = system.logdet().astype(K.dtype)
    squares = jnp.sum(constant(y) * solved)
    volume = constant(logdet) + traces.mean() + n * math.log(2 * math.pi)

    def first_order() -> Array:
        # d log det M = tr(M⁻¹dM). The probes estimate only its excess over P's own.
        whitened = inverse(system, z)
        image = times(K, diagonal, jnp.hstack([solved, constant(whitened)]))
        excess = jnp.sum(probed * image[:, outputs:] + z * whitened) / probes
        squares = jnp.sum(solved * (2 * y - image[:, :outputs]))
        return to_first_order(
            -(squares + outputs * (logdet + excess)) / 2, "log_likelihood"
        )

    value = differentiate_as(-(squares + outputs * volume) / 2, first_order)
    # Each row's pivot errs by eps times K's entries, and the sums by eps times their terms.
    scale = magnitude(K.padded_diagonal()) if isinstance(K, AbstractEntryMatrix) else 0
    pivots = jnp.sqrt(n) * scale / fixed.least_pivot().astype(K.dtype)
    round_off = epsilon(y) * (4 * (squares + jnp.abs(logdet) + n) + pivots)
    error = jnp.hypot(traces.std(ddof=1) / probes**0.5, constant(round_off))
    return value, outputs * error / 2


def _system(
    K: AbstractMatrix, preconditioner: Approximation | Vecchia | None, noise: PerRow
) -> AbstractSystem:
    if isinstance(K, OperatorMatrix):
        K.probe_symmetry()
    if preconditioner is not None:
        return as_preconditioner_of(K, noise, preconditioner)
    # The identity, as no columns plus a noise of 1.
    zeros, one = jnp.zeros((K.tiling.padded, 1), K.dtype), jnp.ones((), K.dtype)
    nothing = Decomposition(Factor(K.tiling, zeros), ScalarResidual.zero(K))
    resolution = Resolution(*jax.lax.broadcast(0 * one, (4,)))
    return Woodbury(
        nothing, one, resolution, RowExpansion.of(K, zeros), Provenance("none")
    )
