"""Holding the numbers in a file's header against its arrays.

`fields.py` checks each entry alone. `save` and `load` both run these checks, which span
several entries, so that no number in a header is left to size an array at a later call.
"""

import math
from typing import Any

import jax
import numpy as np

from ..gp.along import AlongPosterior
from ..gp.outputs import Outputs
from ..gp.trend.posterior import TrendPosterior
from ..kernels.base import vectorised
from ..kernels.points import Points
from ..likelihoods.base import AbstractLikelihood
from ..matrices.sites import Sites
from ..matrices.sources import AbstractSource, KernelSource
from ..systems.vecchia.pattern import Pattern
from ..systems.vecchia.posterior import VecchiaPosterior
from .archive import FormatError


def instances(kind: Any, tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def require_consistent(thing: Any) -> None:
    if not (sources := instances(AbstractSource, thing)):
        return
    source, n = sources[0], sources[0].tiling.n
    _require_same_points(source, instances(Points, thing))
    for sites in instances(Sites, thing):
        _require(np.asarray(sites.index).max(initial=-1) < n, "rows", n)
    for pattern in instances(Pattern, thing):
        (blocks, size), asked = pattern.members.shape, pattern.plan.neighbours
        fits = pattern.neighbours.shape[1] == min(asked, (blocks - 1) * size)
        # With n neighbours or more, one block holds all the rows.
        _require(fits and (blocks == 1 or asked < n), "neighbours_asked", asked)
        if pattern.pools is not None:
            pools = np.asarray(pattern.pools)
            fits = len(
                pools
            ) == blocks * size and 0 <= pools.min() <= pools.max() < len(pools)
            _require(fits, "pools", len(pools))
    for posterior in instances(VecchiaPosterior, thing):
        asked = posterior.observations.plan.neighbours
        _require(asked < n, "neighbours_asked", asked)
    for along in instances(AlongPosterior, thing):
        shape, names, (d, r) = (
            along.point_shape,
            along.columns.names,
            along.kernel.matrix.shape,
        )
        fits = min(shape, default=0) > 0 and math.prod(shape) == d
        _require(fits and source.point_shape == (r,), "point_shape", shape)
        _require(names is None or shape == (len(names),), "columns", names)
    for trend in instances(TrendPosterior, thing):
        places, (p, outputs) = trend.basis.places, trend.first_weights.shape
        fits = len(places) == p - 1 and trend.products.shape[1] == outputs + p
        width = math.prod(trend.source.point_shape)
        _require(fits and all(0 <= i < width for i in places), "columns", places)
    for likelihood in instances(AbstractLikelihood, thing):
        outputs, classes = thing._outputs, getattr(likelihood, "classes", 1)
        fits = len(outputs.mean) == classes and outputs.is_vector == (classes == 1)
        _require(
            fits and (outputs.scales is None) == (classes == 1),
            "likelihood",
            likelihood,
        )
    for outputs in instances(Outputs, thing):
        names, count = outputs.names, len(outputs.mean)
        _require(names is None or len(names) == count, "output_names", names)
        _require(not outputs.is_vector or count == 1, "is_vector", outputs.is_vector)


def _require_same_points(source: AbstractSource, stored: list[Points]) -> None:
    shape, schema = source.point_shape, source.schema
    has_kernel = isinstance(source, KernelSource)
    _require(has_kernel or shape == (source.tiling.n,), "point_shape", shape)
    # The rows of an array may be known by their numbers alone.
    allowed = [shape] if has_kernel else [shape, (0,)]
    for part in jax.tree.leaves(stored):
        _require(part.shape[1:] in allowed, "point_shape", shape)
        _require(part.dtype == schema.dtype, "dtype", schema.dtype.name)
    names = schema.columns.names
    _require(names is None or shape == (len(names),), "columns", names)
    if isinstance(source, KernelSource):
        try:
            vectorised(source.kernel)._structure(math.prod(shape))
        except ValueError as error:
            reason = str(error).rstrip(".")
            raise FormatError(f"its kernel does not fit its points: {reason}") from None


def _require(fits: Any, entry: str, value: Any) -> None:
    if not fits:
        raise FormatError(
            f"it is damaged: its `{entry}`, {value!r:.200}, does not fit its arrays"
        )
