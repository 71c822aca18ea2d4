"""Gaussian process regression with the approximation as the prior covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation
from ..approximations.refinement import read_request
from ..approximations.system import AbstractSystem
from ..core.buckets import map_layouts
from ..core.entry import entry
from ..core.transforms import constant
from ..inputs.arguments import Numeric, PerRow, as_choice
from ..inputs.checks import require_finite
from ..linalg.dense import magnitude, nonzero
from ..matrices.reading import MatrixLike
from ..systems.reading import as_system, require_built_on
from ..systems.vecchia.result import Vecchia
from ..tiles.rows import as_columns, shaped_like
from ..tiles.tiling import Tiling
from .process import GaussianProcess
from .refinement.refine import MEAN_TOLERANCE, refined_posterior


def _columns(system: AbstractSystem, y: PerRow) -> Float[Array, "padded k"]:
    return as_columns(y, "y", system.tiling, system.schema.dtype)


def centred(
    system: AbstractSystem, columns: Float[Array, "padded k"], prior_mean: Numeric | str
) -> tuple[Float[Array, "padded k"], Float[Array, " k"]]:
    """The targets less their prior mean, and that mean."""
    tiling = system.tiling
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
    A: Approximation | Vecchia | AbstractSystem,
    y: PerRow,
    noise: PerRow | None = None,
    *,
    prior_mean: Numeric | str = 0.0,
    refine: MatrixLike | None = None,
    tolerance: Numeric | None = None,
    passes: Numeric | None = None,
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
    - `refine`: the matrix that `A` approximates, to go on to the exact GP's mean. Each pass
        over it takes O(n²) time. The variances and the likelihood stay `A`'s. Check the
        result's `.refinement`.
    - `tolerance`: the bound on the mean's root-mean-square distance from the exact one, in
        the exact posterior's standard deviations: by default 0.1.
    - `passes`: the most passes, by default 32.

    **Returns:** a `GaussianProcess`.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    mean, variance = gp.predict(x_new)
    ```
    """
    system = as_system(A, noise)
    targets, mean = centred(system, _columns(system, y), prior_mean)
    request = read_request(refine, tolerance, passes, MEAN_TOLERANCE, system.tiling)
    if request is None:
        (posterior, solved), refinement = system.condition(targets), None
    else:
        require_built_on(request.K, A)
        solved = system.solve(targets)
        learns_mean = isinstance(prior_mean, str)
        posterior, shift, refinement = refined_posterior(
            request, system, targets, learns_mean
        )
        mean += shift
    return GaussianProcess(
        log_marginal_likelihood=system.log_density(targets, solved),
        noise=None if system.noise.ndim else system.noise,
        _likelihood_error=jnp.zeros((), targets.dtype),
        _prior_mean=mean,
        _posterior=map_layouts(Tiling.kept, posterior),
        _ok=jnp.array(True),
        _is_vector=jnp.ndim(y) == 1,
        refinement=refinement,
    )


@entry
def leave_one_out(
    A: Approximation | Vecchia | AbstractSystem,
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
    system = as_system(A, noise)
    targets, mean = centred(system, _columns(system, y), prior_mean)
    variances = 1 / nonzero(system.inverse_diagonal())
    means = mean[None] + (targets - variances[:, None] * system.solve(targets))
    return system.tiling.result(shaped_like(means, y)), system.tiling.result(variances)
