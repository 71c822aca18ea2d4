"""From a posterior of the latent function to new observations: their mean and density."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.entry import entry
from ..core.programs import differentiating
from ..inputs.arguments import Numeric
from ..inputs.checks import require, require_finite, require_non_negative
from ..inputs.conversion import as_traced
from ..inputs.host import on_host
from ..inputs.labels import fingerprint, require_same_order
from ..kernels.points import Points
from ..likelihoods.base import require_offset
from ..likelihoods.categorical import Categorical, refuse_shift
from ..likelihoods.own import Own
from ..matrices.sources import NewPoints
from ..tiles.rows import shaped_variances
from ..tiles.tiling import Tiling

if TYPE_CHECKING:
    from .process import GaussianProcess


def require_aligned(x_new: Any, **others: Any) -> None:
    points = fingerprint(x_new)
    for name, value in others.items():
        require_same_order(
            points, fingerprint(value), f"The index of `{name}`", "`x_new`"
        )


def noise_of(gp: "GaussianProcess", given: Any) -> Any:
    """That of new rows; with `scale_outputs`, in squared scales."""
    if given is not None and given is not gp.noise:
        return given
    if gp.noise is None:
        raise TypeError(
            "`noise` is needed, as the rows so far had one each. After `fit_gp`, multiply "
            "the new rows' by `.noise_factor`."
        )
    if (scales := gp._outputs.scales) is None:
        return gp.noise
    return on_host(gp.noise)[0] / on_host(scales)[0] ** 2


def _for_each_point(value: Any, name: str, new: NewPoints, may_be_scalar: bool) -> Any:
    array, m = on_host(as_traced(value, name)), new.count
    if may_be_scalar and array.size == 1:
        return array.reshape(())
    if array.shape not in ((m,), (m, 1)):
        raise ValueError(
            f"`{name}` must {'be a scalar or ' * may_be_scalar}have shape ({m},), one "
            f"number for each point of `x_new`, but has shape {array.shape}."
        )
    return new.padded(array.reshape(m), "edge")


def _read(gp: "GaussianProcess", x_new: Any, offset: Any) -> tuple[NewPoints, Any]:
    if isinstance(gp._likelihood, Categorical):
        refuse_shift(offset, "offset")
    new = gp._posterior.source.convert(x_new)
    require_aligned(x_new, offset=offset)
    return new, _for_each_point(offset, "offset", new, may_be_scalar=True)


def expected(gp: "GaussianProcess", x_new: Any, offset: Any) -> Float[Array, "m ..."]:
    return _expected(gp, *_read(gp, x_new, offset))


def log_density(
    gp: "GaussianProcess", x_new: Any, y_new: Any, offset: Any, noise: Any
) -> Float[Array, "m ..."]:
    new, offset = _read(gp, x_new, offset)
    require_aligned(x_new, y_new=y_new, noise=noise)
    if gp._likelihood is None:
        y = new.padded(gp._outputs.read(y_new, new.count))
        noise = shaped_variances(noise_of(gp, noise), "noise", new.count)
        return _gaussian_density(gp, new, offset, y, new.padded(noise, "edge"))
    if noise is not None:
        raise TypeError(f"`noise` is Gaussian, but this GP has `{gp._likelihood!r}`.")
    y = _for_each_point(y_new, "y_new", new, may_be_scalar=new.count == 1)
    return _log_density(gp, new, offset, y)


def _at_points(
    gp: "GaussianProcess", new: NewPoints, offset: Array, finish: Any, *others: Array
) -> Any:
    """`finish(mean, variance, *others)` for each tile. The mean has the offset."""
    posterior, outputs, m = gp._checked(), gp._outputs, len(new.points.value)
    source, dtype = posterior.source, outputs.mean.dtype
    source.require_prior_variance()
    if m:
        require_offset(offset)

    def latent(points: Points) -> tuple[Array, Array]:
        at = posterior.predict(points, source.prior_variance(points))
        return outputs.like_y(at.mean), outputs.variances(at.variance)

    def tile(mean: Array, variance: Array, offset: Array, *others: Array) -> Array:
        offset = offset.reshape(len(offset), *[1] * (mean.ndim - 1))
        with differentiating():
            return finish(mean + offset, variance, *others)

    rows = [jnp.asarray(a, dtype) for a in (offset, *others)]
    rows = [a if a.ndim else jnp.broadcast_to(a, m) for a in rows]
    if m == 0:
        return tile(*source.stream(latent, new, sums_over_rows=False), *rows), None
    tiling, found = source.evaluate(
        latent, new, sums_over_rows=posterior.sums_over_rows
    )
    return tiling.map(tile, *found, *(tiling.pad(a, "edge") for a in rows)), tiling


def _result(rows: Array, tiling: Tiling | None) -> Any:
    return rows if tiling is None else tiling.result(rows)


@entry
def _expected(gp: Any, new: NewPoints, offset: Numeric) -> Float[Array, "m ..."]:
    likelihood = gp._likelihood
    finish = (lambda mean, _: mean) if likelihood is None else likelihood._expected
    found, tiling = _at_points(gp, new, offset, finish)
    if isinstance(likelihood, Own):
        require(
            ~jnp.isnan(found).any(),
            "`expected` cannot find the mean of `y` from `log_prob` alone: its "
            "probabilities do not add up to 1 near the values that were fitted. Make the "
            "likelihood a module with a method `mean(f)`.",
        )
    return _result(found, tiling)


@entry
def _log_density(
    gp: Any, new: NewPoints, offset: Numeric, y: Numeric
) -> Float[Array, " m"]:
    require_finite(y, "y_new")
    if y.size:
        gp._likelihood._require_valid(jnp.asarray(y, gp._outputs.mean.dtype), "y_new")

    def finish(mean: Array, variance: Array, y: Array) -> Array:
        return gp._likelihood._log_density(y, mean, variance)

    return _result(*_at_points(gp, new, offset, finish, y))


@entry
def _gaussian_density(
    gp: Any, new: NewPoints, offset: Numeric, y: Numeric, noise: Numeric
) -> Float[Array, "m ..."]:
    require_finite(y, "y_new")
    require_non_negative(noise, "noise")

    def finish(mean: Array, variance: Array, y: Array, noise: Array) -> Array:
        total = variance + gp._outputs.variances(noise)
        total = total if total.ndim == mean.ndim else total[:, None]
        squares = (gp._outputs.shaped(y) - mean) ** 2 / total
        return -(squares + jnp.log(2 * math.pi * total)) / 2

    return _result(*_at_points(gp, new, offset, finish, y, noise))
