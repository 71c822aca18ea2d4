"""`fit_gp`'s result: in the units of `y`, and with the record of its learning."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core.transforms import constant
from ...inputs.host import is_plain_call, on_device, on_host
from ...inputs.modules import with_fields
from ..process import GaussianProcess
from ..record import Learning
from .data import Data
from .final import Model
from .noise import GivenNoise
from .targets import Targets


def reported(
    gp: GaussianProcess,
    model: Model,
    data: Data,
    first_scales: Any,
    targets: Targets,
    given: GivenNoise,
) -> GaussianProcess:
    """`gp` is on `targets`, whereas learning saw the outputs at their `first_scales`."""
    units, volume = _units_and_volume(data, targets.scales)
    mean = (units * on_host(gp._outputs.mean) + targets.centres).astype(data.K.dtype)
    likelihood = on_host(gp.log_marginal_likelihood) + on_host(model.copies_term)
    noise = on_host(model.noise if gp.noise is None else gp.noise) * units**2
    return with_fields(
        gp,
        log_marginal_likelihood=on_device(likelihood - volume),
        noise=None if np.ndim(given.shares) else on_device(noise),
        _outputs=with_fields(
            gp._outputs,
            mean=on_device(mean),
            scales=None if targets.scales is None else on_device(units),
            names=targets.names,
        ),
        _learning=_record(model, data, first_scales, given),
    )


def _units_and_volume(data: Data, scales: Any) -> tuple[Any, Any]:
    """The outputs' scales, and what those take off the log likelihood."""
    xp = np if is_plain_call() else jnp
    units = np.ones((), data.K.dtype) if scales is None else scales
    return units, xp.log(units).sum() * on_host(data.distinct)


def _record(model: Model, data: Data, scales: Any, given: GivenNoise) -> Learning:
    xp, factor = np if is_plain_call() else jnp, None
    if np.ndim(given.shares):
        factor = constant(on_host(model.noise) / on_host(given.level))
        factor = on_device(factor if data.learns_noise else np.ones((), data.K.dtype))
    (units, volume), rows = _units_and_volume(data, scales), model.rows
    return with_fields(
        model.learning,
        values=on_device(on_host(model.learning.values) - volume),
        noise_factor=factor,
        left_out=on_device(
            xp.stack([units * on_host(rows.error), on_host(rows.coverage)])
        ),
    )
