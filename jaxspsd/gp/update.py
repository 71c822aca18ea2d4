"""Adding observations to a posterior, for `GaussianProcess.update`.

Under each model that allows it, a new row is one more independent observation of the
features' weights. For a `Vecchia` it is so once it is conditioned on earlier rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.entry import entry
from ..inputs.arguments import Numeric
from ..inputs.checks import require_finite, require_non_negative, require_positive
from ..inputs.conversion import as_traced
from ..inputs.host import on_device, on_host
from ..inputs.labels import Schema, fingerprint, require_same_order
from ..inputs.modules import with_fields
from ..kernels.distances import finer_distances
from ..kernels.points import Points
from ..linalg.cholesky import beyond_round_off
from ..matrices.groups import Groups
from ..matrices.kernel_matrix import as_sites
from ..matrices.sources import NewPoints, with_kernel
from ..systems.vecchia.pattern import BLOCK
from ..tall.batches import rows_of
from ..tiles.rows import shaped_variances
from .evidence import State, absorbed
from .local import (
    AbstractVecchiaPosterior,
    NeighbourPosterior,
    NoLocalPosterior,
    Observations,
    VecchiaBlockPosterior,
)
from .posterior import Posterior


def updated(state: State, x_new: Any, y_new: Any, noise: Any) -> State:
    posterior, evidence, likelihood = state
    new = posterior.features.convert(x_new)
    for name, value in (("y_new", y_new), ("noise", noise)):
        labels = fingerprint(x_new), fingerprint(value)
        if labels[0] is not None and labels[1] is not None:
            require_same_order(*labels, f"The index of `{name}`", "`x_new`")
    y = _shaped_targets(posterior, y_new, new.count)
    noise = shaped_variances(noise, "noise", new.count)
    if new.count == 0:
        return state
    if not isinstance(posterior.local, AbstractVecchiaPosterior):
        return _with_rows(*state, new, new.padded(y), new.padded(noise))

    source = with_kernel(posterior.features.source, "`update` of a `Vecchia`")
    if source.tiling.mesh is not None:
        state, new, y, noise = jax.device_get((state, new, y, noise))
        posterior, evidence, likelihood = state
    assert isinstance(posterior.local, AbstractVecchiaPosterior)
    known = _appended(posterior.local.observations, new.unpadded().points, y, noise)
    # The program must not see how the rows were laid out before.
    expansion = with_fields(posterior.features._expansion, source=known.K.source())
    features = with_fields(posterior.features, _expansion=expansion)
    posterior = with_fields(posterior, features=features, local=NoLocalPosterior())
    is_exact = known.K.tiling.n <= known.neighbours
    return _with_last_rows(posterior, evidence, likelihood, known, new, is_exact)


def _shaped_targets(posterior: Posterior, y_new: Any, m: int) -> Array | np.ndarray:
    y, outputs = on_host(as_traced(y_new, "y_new")), posterior.weights.shape[-1]
    if y.shape != (m, outputs) and (y.shape != (m,) or outputs > 1):
        expected = (m,) if posterior.is_vector else (m, outputs)
        raise ValueError(
            f"`y_new` must have shape {expected}, a row like `y`'s for each point of "
            f"`x_new`, but has shape {y.shape}."
        )
    return y.reshape(m, outputs)


@entry
def _with_rows(
    posterior: Posterior,
    evidence: Any,
    likelihood: Numeric,
    new: NewPoints,
    y: Numeric,
    noise: Numeric,
) -> State:
    expansion, dtype = posterior.features.expansion(), posterior.weights.dtype
    require_finite(y, "y_new")
    require_non_negative(noise, "noise")

    def tile(points: Points) -> tuple[Array, Array]:
        features = expansion.block(points)
        prior = expansion.source.prior_variance(points)
        return features, beyond_round_off(prior - jnp.sum(features**2, axis=1), prior)

    tiling, (features, missed) = expansion.evaluate(tile, new)
    variances = (tiling.pad(noise) if noise.ndim else noise).astype(dtype)
    if evidence.has_diagonal_residual:
        expansion.source.require_prior_variance()
        variances += missed
    targets = tiling.pad(y).astype(dtype) - posterior.prior_mean[None]
    return absorbed(
        (posterior, evidence, likelihood), tiling, features, targets, variances
    )


def _appended(known: Observations, points: Points, y: Any, noise: Any) -> Observations:
    """With the new rows last. Their features are zero, and their targets not yet centred.

    In a plain call this is NumPy's work, so that no size compiles a program.
    """
    K, n, m = known.K, known.K.tiling.n, len(y)
    tiling, old = K.tiling.grown_to(n + m), K.sites.points
    points = points.astype(K.dtype)

    def joined(old: Any, new: Any, shape: tuple[int, ...]) -> Any:
        parts = [on_host(np.zeros(()) if part is None else part) for part in (old, new)]
        module = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
        parts = [
            module.broadcast_to(part[:rows] if part.ndim else part, (rows, *shape))
            for part, rows in zip(parts, (n, m), strict=True)
        ]
        return module.concatenate(parts, dtype=K.dtype)

    shape, remainder = old.value.shape[1:], None
    if old.remainder is not None or points.remainder is not None:
        remainder = joined(old.remainder, points.remainder, shape)
    value = joined(old.value, points.value, shape)
    sites = as_sites(tiling, Points(value, remainder, old.integral and points.integral))
    schema = Schema(K.dtype, K.schema.columns)
    factor = on_device(known.factor)
    if len(factor) != tiling.padded:
        factor = tiling.pad(on_host(factor)[:n])
    return Observations(
        with_fields(K, sites=sites, tiling=tiling, schema=schema),
        tiling.pad(joined(known.noise, noise, ())),
        factor,
        tiling.pad(joined(known.targets, y, y.shape[1:])),
        known.neighbours,
    )


@entry
def _with_last_rows(
    posterior: Posterior,
    evidence: Any,
    likelihood: Numeric,
    known: Observations,
    new: NewPoints,
    is_exact: bool,
) -> State:
    expansion, K = posterior.features.expansion(), known.K
    with finer_distances():
        batch, (points, features) = expansion.evaluate(
            lambda p: (p, expansion.block(p)), new
        )
    first = K.tiling.real_rows - batch.real_rows
    rows = jnp.where(batch.is_real(), first + batch.index(), -1)
    noise, y = rows_of(known.noise, rows), rows_of(known.targets, rows)
    require_finite(y, "y_new")
    require_positive(jnp.where(batch.is_real(), noise, 1), "noise")

    def placed(array: Array, values: Array) -> Array:
        return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)

    y -= posterior.prior_mean[None]
    known = with_fields(
        known, factor=placed(known.factor, features), targets=placed(known.targets, y)
    )
    if is_exact:
        members = K.sites.index[: known.neighbours]
        whitener = known.whitener(members)
        local = VecchiaBlockPosterior(Groups(K, members[None]), whitener[None], known)
        deviations = 1 / jnp.diagonal(whitener)[rows, None]
        own = deviations * whitener[rows]
        features, y = (
            own @ part[: len(members)] for part in (known.factor, known.targets)
        )
        variances = deviations[:, 0] ** 2
    else:
        local = NeighbourPosterior(Groups(K, BLOCK), known)
        at = local.condition(points, features, before=rows)
        prior = rows_of(local.groups.diagonal, rows)
        features, y = at.corrected, y - at.gain
        variances = local.leftover_variances(prior, at.explained()) + noise
    state = with_fields(posterior, local=local), evidence, likelihood
    return absorbed(state, batch, features, y, variances)
