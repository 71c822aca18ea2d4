"""Gaussian process regression with the approximation as the prior covariance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation
from ..approximations.refinement import Refinement, Request, read_request
from ..approximations.system import AbstractPosterior, AbstractSystem
from ..core.buckets import map_layouts
from ..core.entry import entry
from ..core.transforms import constant
from ..inputs.arguments import Numeric, PerRow, as_choice
from ..inputs.checks import require_finite
from ..linalg.dense import epsilon, inner, magnitude, nonzero, squared_norms
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.reading import MatrixLike
from ..systems.reading import as_system, require_built_on
from ..systems.vecchia.result import Vecchia
from ..tiles.rows import as_columns, shaped_like
from ..tiles.tiling import Tiling
from .outputs import Outputs
from .process import GaussianProcess
from .refinement.refine import MEAN_TOLERANCE, refined_on_basis, refined_posterior
from .trend.basis import Trend
from .trend.estimate import Detrended, least_squares, weights_root
from .trend.posterior import TrendPosterior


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


class _Conditioned(NamedTuple):
    posterior: AbstractPosterior
    prior_mean: Float[Array, " k"]
    log_likelihood: Float[Array, ""]
    refinement: Refinement | None


def _with_constant_mean(
    system: AbstractSystem, y: Array, prior_mean: Numeric | str, request: Request | None
) -> _Conditioned:
    targets, mean = centred(system, y, prior_mean)
    if request is None:
        (posterior, solved), refinement = system.condition(targets), None
    else:
        solved = system.solve(targets)
        learns_mean = isinstance(prior_mean, str)
        posterior, shift, refinement = refined_posterior(
            request, system, targets, learns_mean
        )
        mean += shift
    return _Conditioned(
        posterior, mean, system.log_density(targets, solved), refinement
    )


def _with_trend(
    system: AbstractSystem, fit: Detrended, request: Request | None
) -> _Conditioned:
    columns, k = fit.stacked, len(fit.level)
    if request is None:
        (gp, solved), refinement = system.condition(columns), None
        own = products = inner(solved[:, k:], columns)
    else:
        solved = system.solve(columns)
        own = inner(solved[:, k:], columns)
        gp, products, refinement = refined_on_basis(request, system, columns, k)
    step = least_squares(own)
    likelihood = system.log_density(
        fit.moved(step).residuals, solved[:, :k] - solved[:, k:] @ step
    )
    no_error = jnp.zeros_like(products)
    posterior = TrendPosterior(gp, fit.basis, fit.weights, products, no_error)
    return _Conditioned(posterior, fit.level, likelihood, refinement)


def _points_of(system: AbstractSystem, request: Request | None = None) -> KernelMatrix:
    try:
        K = system.matrix() if request is None else request.K
    except TypeError:
        K = None
    if not isinstance(K, KernelMatrix):
        raise TypeError(
            "`trend` needs the rows' points, which neither an `Approximation` nor a stored "
            "array keeps. Use `vecchia` on a `KernelMatrix`, or in `gp_regression` pass "
            "that matrix as `refine`."
        )
    return K


def regression(
    system: AbstractSystem,
    y: PerRow,
    prior_mean: Numeric | str,
    trend: Trend,
    request: Request | None,
    K: KernelMatrix | None = None,
) -> GaussianProcess:
    """`gp_regression`. `K` has the trend's points, if the system has others."""
    targets = _columns(system, y)
    if trend is None:
        found = _with_constant_mean(system, targets, prior_mean, request)
    else:
        K = _points_of(system, request) if K is None else K
        fit = Detrended.of(trend, K, targets, system.tiling).under(system)
        found = _with_trend(system, fit, request)
    return GaussianProcess(
        log_marginal_likelihood=found.log_likelihood,
        noise=None if system.noise.ndim else system.noise,
        _likelihood_error=jnp.zeros((), targets.dtype),
        _outputs=Outputs(found.prior_mean, is_vector=jnp.ndim(y) == 1),
        _posterior=map_layouts(Tiling.kept, found.posterior),
        _ok=jnp.array(True),
        refinement=found.refinement,
    )


@entry
def gp_regression(
    A: Approximation | Vecchia | AbstractSystem,
    y: PerRow,
    noise: PerRow | None = None,
    *,
    prior_mean: Numeric | str = 0.0,
    trend: Trend = None,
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
    - `trend`: `"linear"` for all the columns of `x`, or a list of them by name or position.
        With a constant, they take the place of `prior_mean`, and variances include their
        coefficients' uncertainty. It needs the points: a `Vecchia`, or `refine`.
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
    request = read_request(refine, tolerance, passes, MEAN_TOLERANCE, system.tiling)
    if request is not None:
        require_built_on(request.K, A)
    return regression(system, y, prior_mean, trend, request)


@entry
def leave_one_out(
    A: Approximation | Vecchia | AbstractSystem,
    y: PerRow,
    noise: PerRow | None = None,
    *,
    prior_mean: Numeric | str = 0.0,
    trend: Trend = None,
) -> tuple[Float[Array, "n ..."], Float[Array, " n"]]:
    """Each observation's distribution given all the others, with no refitting.

    It checks a model's calibration, and shows its outliers, with no rows held out. It is
    exact for the covariance `A` + noise, and takes O(n·rank²) time.

    **Arguments:**

    - `A`, `y`, `noise`: as for `gp_regression`.
    - `prior_mean`: as for `gp_regression`. `"constant"` is estimated once, from all rows.
    - `trend`: as for `gp_regression`. It is estimated again without each row.

    **Returns:** the mean, shaped like `y`, and the variance, noise included.

    ```python
    mean, variance = sp.leave_one_out(A, y, noise=0.1)
    assert (jnp.abs(y - mean) < 3 * jnp.sqrt(variance)).all()
    ```
    """
    system = as_system(A, noise)
    targets = _columns(system, y)
    if trend is None:
        errors, variances = left_out(system, centred(system, targets, prior_mean)[0])
    else:
        fit = Detrended.of(trend, _points_of(system), targets, system.tiling)
        errors, variances = left_out(system, fit.under(system).residuals, fit.columns)
    means = shaped_like(targets - errors, y)
    return system.tiling.result(means), system.tiling.result(variances)


def left_out(
    system: AbstractSystem,
    y: Float[Array, "padded k"],
    basis: Float[Array, "padded p"] | None = None,
) -> tuple[Float[Array, "padded k"], Float[Array, " padded"]]:
    """Each row's `y` less its prediction from the others, and the variance of that.

    The prior mean is zero, or a trend on `basis`.
    """
    precisions = system.inverse_diagonal()
    if basis is None:
        solved = system.solve(y)
    else:
        solved, lost = _without_trend(system, y, basis)
        # A row that alone sets a coefficient cannot be predicted from the others.
        precisions = jnp.maximum(precisions - lost, epsilon(lost) * precisions)
    variances = 1 / nonzero(precisions)
    return variances[:, None] * solved, variances


def _without_trend(
    system: AbstractSystem, y: Array, basis: Array
) -> tuple[Float[Array, "padded k"], Float[Array, " padded"]]:
    """The solve with the trend's residuals, and what the trend takes off each precision."""
    stacked, k = jnp.hstack([y, basis]), y.shape[1]
    solved = system.solve(stacked)
    products = inner(solved[:, k:], stacked)
    lost = squared_norms(solved[:, k:] @ weights_root(products))
    return solved[:, :k] - solved[:, k:] @ least_squares(products), lost
