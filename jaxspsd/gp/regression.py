"""Gaussian process regression with the approximation as the prior covariance."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation, feature_map, noisy_system
from ..approximations.woodbury import AbstractWoodbury
from ..core.entry import entry
from ..core.transforms import constant
from ..inputs.arguments import Numeric, PerRow, as_choice
from ..inputs.checks import require_finite
from ..linalg.dense import magnitude, nonzero
from ..matrices.expansion import Predictor
from ..systems.vecchia.result import Vecchia, system_for
from ..tiles.rows import as_columns, shaped_like
from .evidence import Evidence, NoEvidence
from .local import local_posterior
from .posterior import Posterior
from .process import GaussianProcess

# The models that `update` takes, and whether each has a diagonal residual.
_UPDATABLE = {"nystrom": False, "diagonal_nystrom": True, "vecchia": False}


def log_density(
    system: AbstractWoodbury,
    y: Float[Array, "padded k"],
    solved: Float[Array, "padded k"],
) -> Float[Array, ""]:
    """log N(y | 0, system), summed over the columns of `y`, given its solution."""
    normaliser = system.logdet() + jnp.asarray(
        system.tiling.real_rows, y.dtype
    ) * math.log(2 * math.pi)
    return -(jnp.sum(y * solved) + y.shape[1] * normaliser) / 2


def _centred(
    system: AbstractWoodbury, y: PerRow, prior_mean: Numeric | str
) -> tuple[Float[Array, "padded k"], Float[Array, " k"]]:
    """`y` less its prior mean, and that mean."""
    tiling = system.tiling
    columns = as_columns(y, "y", tiling, system.gram.dtype)
    if isinstance(prior_mean, str):
        as_choice(prior_mean, "prior_mean", ("constant",))
        # The weights below cancel, so they must not meet a large offset.
        rough = constant(tiling.mean(columns))
        weights = system.precondition(tiling.is_real().astype(columns.dtype)[:, None])
        weights /= magnitude(weights)  # The derivative squares their sum.
        shift = jnp.sum(weights * (columns - rough[None]), axis=0) / weights.sum()
        mean = rough + shift
    else:
        mean = jnp.asarray(prior_mean, columns.dtype)
        if mean.shape not in ((), columns.shape[1:]):
            raise ValueError(
                f"`prior_mean` must be a scalar, one for each of the {columns.shape[1]} "
                f'outputs, or "constant", but has shape {mean.shape}.'
            )
        require_finite(mean, "prior_mean")
        mean = jnp.broadcast_to(mean, columns.shape[1:])
    return tiling.masked(columns - mean[None]), mean


@entry
def gp_regression(
    A: Approximation | Vecchia,
    y: PerRow,
    noise: PerRow | None = None,
    *,
    prior_mean: Numeric | str = 0.0,
) -> GaussianProcess:
    """The posterior of a GP whose prior covariance on the rows is `A`.

    The approximate kernel is on both sides of a prediction, and new points keep their
    exact prior variance. With `nystrom` this is DTC, with `diagonal_nystrom` FITC, and
    with `block_nystrom` PIC. With a `Vecchia`, which is the most accurate, each new point
    is conditioned on its own nearest rows. O(n·rank²) time.

    **Arguments:**

    - `A`: an `Approximation` or a `Vecchia`.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row. Leave it out for a `Vecchia`.
    - `prior_mean`: a number, or one for each output; or `"constant"`, for its generalised
        least-squares estimate, which is then taken as known.

    **Returns:** a `GaussianProcess`.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    mean, variance = gp.predict(x_new)
    ```
    """
    system = system_for(A, noise, noisy_system)
    targets, mean = _centred(system, y, prior_mean)
    solved, projected = system.solve_and_project(targets)
    weights = system.low_rank.root().T @ projected
    if isinstance(A, Vecchia):
        features, model = A._system.features, "vecchia"
    else:
        features, model = feature_map(A), A._model
    posterior = Posterior(
        Predictor(features),
        local_posterior(system, targets),
        weights,
        system.posterior_covariance(),
        mean,
        jnp.ndim(y) == 1,
    )
    evidence = NoEvidence(model)
    if model in _UPDATABLE:
        logdet = system.capacitance.logdet()
        evidence = Evidence.of(system.gram, logdet, weights, _UPDATABLE[model])
    shared_noise = None if system.noise.ndim else system.noise
    return GaussianProcess(
        log_density(system, targets, solved), shared_noise, posterior, evidence
    )


@entry
def leave_one_out(
    A: Approximation | Vecchia,
    y: PerRow,
    noise: PerRow | None = None,
    *,
    prior_mean: Numeric | str = 0.0,
) -> tuple[Float[Array, "n ..."], Float[Array, " n"]]:
    """Each observation's distribution given all the others, with no refitting.

    It checks a model's calibration, and shows its outliers, with no rows held out. It is
    exact for the covariance `A` + noise, and takes O(n·rank²) time.

    **Arguments:**

    - `A`, `y`, `noise`: as for `gp_regression`.
    - `prior_mean`: as for `gp_regression`. `"constant"` is estimated once, from all rows.

    **Returns:** the mean, shaped like `y`, and the variance, noise included.

    ```python
    mean, variance = sp.leave_one_out(A, y, noise=0.1)
    assert (jnp.abs(y - mean) < 3 * jnp.sqrt(variance)).all()
    ```
    """
    system = system_for(A, noise, noisy_system)
    targets, mean = _centred(system, y, prior_mean)
    variances = 1 / nonzero(system.inverse_diagonal())
    means = mean[None] + (targets - variances[:, None] * system.solve(targets))
    return system.tiling.result(shaped_like(means, y)), system.tiling.result(variances)
