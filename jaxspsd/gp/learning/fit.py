"""`fit_gp`: read the table, maximise the likelihood, and fit the model at the maximum."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from ...inputs.arguments import Numeric, PerRow, as_flag, is_zero
from ...inputs.checks import unchecked
from ...inputs.labels import fingerprint, require_same_order
from ...inputs.signatures import explained
from ...kernels.base import KernelLike
from ...likelihoods.base import AbstractLikelihood
from ...likelihoods.categorical import Categorical, refuse_shift
from ...likelihoods.own import as_likelihood
from ..latent.classes import indicators
from ..process import GaussianProcess
from ..trend.basis import Trend
from .gaussian import fit_gaussian
from .held import Picker
from .job import Job
from .latent import fit_classes, fit_latent


@explained
def fit_gp(
    kernel: KernelLike,
    x: Numeric,
    y: PerRow,
    *,
    key: PRNGKeyArray,
    likelihood: Any = None,
    offset: PerRow = 0.0,
    noise: PerRow | None = None,
    learn_noise: bool = True,
    fixed: Picker | None = None,
    log_prior: Callable[[Any, Any], Numeric] | None = None,
    trend: Trend = None,
    scale_outputs: bool = False,
    directions: bool = False,
    rank: int = 256,
    neighbours: int = 192,
    steps: int | None = None,
    passes: int | None = None,
    progress: bool = False,
) -> GaussianProcess:
    """Learn the kernel, the noise and a constant mean from a table, and fit a GP.

    It maximises the likelihood by L-BFGS, from the best of your start and some taken from
    the data, so the columns and `y` need no scaling. If rows are copies of each other,
    in `y` too, far more often than chance, they count once. Up to 2048 rows it is the exact
    GP. Above, the model is `vecchia`'s, refined, and the steps use batches of up to 8192
    rows, so they cost the same for any n. The learnt values are constants to a derivative.
    A plain call warns if learning stops at an edge: the noise's floor, or a length scale
    below the data's spacing.

    **Arguments:**

    - `kernel`: where to start. Each of its floating-point arrays is learnt, the library's
        on a log scale; a Python float in a module of yours stays fixed, and so
        does `along`'s matrix. A length scale for
        each column, as in `Matern(1.5, jnp.ones(d))`, suits most tables. In a plain call,
        a single one becomes a multiple of each column's spread if those differ more than a
        hundredfold.
    - `x`: the points: an array or a frame.
    - `y`: a vector of n entries, or a matrix whose columns share the kernel and the noise.
    - `key`: a PRNG key.
    - `likelihood`: for labels, counts or heavy tails, as in `latent_gp`. Its dispersion or
        scale is learnt too, as are the arrays of a module of yours. It takes the place of
        `noise`, in `learn_noise` and `log_prior` too.
    - `offset`: added to the latent function, as in `latent_gp`. It needs a `likelihood`.
    - `noise`: the noise variance to start from: by default, a tenth of y's variance. With
        one for each row, as from error bars, their common factor is learnt.
    - `learn_noise`: whether to learn it. If not, every copy of a row counts.
    - `fixed`: a function that picks parameters or parts out of the kernel, as in
        `lambda k: k.right.period`. They come back unchanged.
    - `log_prior`: a JAX function of the kernel and the noise variance, which is added to
        the log likelihood, in `.history` too. With a noise for each row, it is given
        their mean.
    - `trend`: `"linear"` for all columns, or a list of them by name or position. They and a
        constant are estimated by generalised least squares, as `.coefficients`.
    - `scale_outputs`: divide each column of a matrix `y` by its own scale. The kernel, and
        any `noise` that you give, then describe the quotients. A scale is the standard
        deviation, adjusted to that output's leave-one-out errors if the noise is learnt.
    - `directions`: learn along which mixtures of the columns the function varies, in up to
        twice the time. The result's kernel is `k.along(matrix)`. The matrix is the
        identity, unless another predicts left-out rows better.
    - `rank`, `neighbours`: as for `vecchia`, above 2048 rows.
    - `steps`: the most evaluations of the likelihood from the best start, by default
        400. With 0, the kernel and the noise stay as given, and every copy counts.
    - `passes`: above 2048 rows, the most passes that refine the mean, as in
        `gp_regression`. By default, as many as take 2·10¹⁰ entries of K: 32 up to 25,000
        rows, 2 at 100,000, and none above 141,421. With 0, it is not refined.
    - `progress`: show the steps and the passes on standard error.

    **Returns:** a `GaussianProcess`, with `.kernel`, `.noise` and `.history` in the data's
    own units. Check its `.converged`, and its `.refinement` if it has one.

    ```python
    noisy = y + 0.1 * jax.random.normal(key, y.shape)
    gp = sp.fit_gp(sp.Matern(1.5, jnp.ones(2)), x, noisy, key=key)
    assert gp.kernel.lengthscale[1] > 10 * gp.kernel.lengthscale[0]
    ```
    """
    job = Job.of(
        kernel,
        x,
        key,
        fixed=fixed,
        log_prior=log_prior,
        trend=trend,
        directions=directions,
        rank=rank,
        neighbours=neighbours,
        steps=steps,
        passes=passes,
        progress=progress,
    )
    learn_noise = as_flag(learn_noise, "learn_noise")
    scale_outputs = as_flag(scale_outputs, "scale_outputs")
    if likelihood is None:
        if not is_zero(offset):
            raise TypeError(
                "`offset` needs a `likelihood`. With none, subtract it from `y`."
            )
        return fit_gaussian(job, y, noise, learn_noise, scale_outputs)
    likelihood = as_likelihood(likelihood)
    _refuse_gaussian_options(likelihood, noise, learn_noise, scale_outputs)
    with unchecked():
        for name, rows in {"y": fingerprint(y), "offset": fingerprint(offset)}.items():
            require_same_order(job.K.schema.rows, rows, f"The index of `{name}`", "`x`")
    if isinstance(likelihood, Categorical):
        refuse_shift(offset, "offset")
        return fit_classes(job, indicators(job.K, y, likelihood))
    return fit_latent(job, y, likelihood, offset, is_held=not learn_noise)


def _refuse_gaussian_options(
    likelihood: AbstractLikelihood, noise: Any, learn_noise: bool, scale_outputs: bool
) -> None:
    for name, is_refused in {
        "noise": noise is not None,
        "scale_outputs": scale_outputs,
        "learn_noise": not (learn_noise or likelihood._size()),
    }.items():
        if is_refused:
            raise ValueError(
                f"`{name}` is for Gaussian noise, but `likelihood` is `{likelihood!r}`."
            )
