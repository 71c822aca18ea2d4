"""`directions=True`: learn again, along the axes of the first fit's gradients.

That is one round of a recursive feature machine (Radhakrishnan et al., 2024), with the
likelihood choosing the length scales. A rotation has d² numbers, and can raise the
likelihood by fitting noise. So some rows have no part in it, and they judge the result.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...approximations.residuals.block import with_noise
from ...core.entry import entry
from ...core.programs import differentiating
from ...core.transforms import constant, tree_where
from ...inputs.arguments import Numeric
from ...inputs.checks import is_concrete
from ...inputs.host import on_device, on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...kernels.elementary import for_each_feature
from ...kernels.mapped import Along, is_of_distance
from ...linalg.dense import inner, magnitude, nonzero, squared_norms
from ...linalg.lapack import cholesky, cholesky_solve, eigh
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.vecchia.pattern import Pattern
from ...tall.batches import rows_of
from ...tiles.random import hashed_gumbel, is_among, seed_of, signs
from ..along import on_images, parts_of, sees_only_distances
from .data import Data
from .optimise import Search
from .parameters import Parameters
from .starts import NOISE_SHARE, starts

_JUDGES_SHARE, _FEWEST_JUDGES = 0.25, 8
# Of up to 64 rows each, at which gradients are taken.
_BLOCKS = 192
# An axis's inverse length scale starts at one of these powers of its mean squared gradient.
# At 0 each axis has the first fit's. With one more, they are as many as any fit's starts.
_POWERS = (0, 0.1, 0.2, 0.3, 0.4, 0.5)
# The least such mean, beside a typical axis's.
_FLATTEST = 1e-6
# The least variance of a mixture of standardised columns. Less could be round-off.
_THINNEST = 1e-4
# Each gradient is divided by this power of its squared length.
_TEMPERING = 1 / 8
# On hundreds of columns, a length scale for each axis would fit noise, and take long.
_FREE_AXES = 24
# In standard errors, the least fall in the judges' squared error that counts.
_LEAST_GAIN = 1.0


def model_along_directions(
    learner: Any,
    start: Any,
    level: Any,
    places: tuple[int, ...],
    matrix_of: Callable[[KernelLike], KernelMatrix],
) -> Any:
    """The first fit is the one without directions, so the result can always be that."""
    search, is_along = learner.search, isinstance(start, Along)
    start = _read_start(data := search.data, start, places)
    mapped = functools.partial(_on_images, data)

    def model(learner: Any, search: Search, matrix: Any, *given: Any) -> Any:
        return learner._replace(search=search).model(
            *given,
            lambda inner: matrix_of(with_fields(start, kernel=inner, matrix=matrix)),
        )

    images = mapped(start.matrix)
    plain = images if is_along else data
    parameters, initial = starts(plain, start.kernel, level, places)
    first = model(
        learner, search._replace(data=plain), start.matrix, parameters, initial
    )
    table, level, pattern = constant(learner.regression_of(first, images))
    matrix, initial = _turned(
        table, parameters, constant(first.K.kernel), level, pattern
    )
    # It starts near a maximum, and with half the blocks it is quicker than the first.
    search = search._replace(
        data=mapped(matrix), families=(1,) * len(initial), blocks=data.most_blocks // 2
    )
    tied = _with_minor_axes_tied(parameters)
    second = model(learner.after(first), search, matrix, tied, initial)
    # The second fit's parameters have seen the judges, so Akaike's term is charged.
    cost = len(set(tied.ties)) / on_host(data.distinct)
    is_better = _is_better(data, learner.gains(first, second, cost))
    if is_concrete(is_better):
        return second if is_better else first
    return tree_where(is_better, second, first)


def _on_images(data: Data, matrix: Any) -> Data:
    """With points of the same types as its own, so that both fits share one program."""
    own, sites = data.K.sites.points, on_images(data.K, matrix).sites
    remainder = None if own.remainder is None else sites.points.remainder
    points = with_fields(own, value=sites.points.value, remainder=remainder)
    return with_fields(
        data, K=with_fields(data.K, sites=with_fields(sites, points=points))
    )


def _with_lengthscales(kernel: Any, change: Callable[[Any], Any]) -> Any:
    def changed(node: Any) -> Any:
        if not is_of_distance(node):
            return node
        return with_fields(node, lengthscale=change(node.lengthscale))

    return jax.tree.map(changed, kernel, is_leaf=is_of_distance)


def _lengthscale_places(kernel: Any) -> set[int]:
    marks = jax.tree.leaves(_with_lengthscales(kernel, lambda _: ...))
    return {place for place, mark in enumerate(marks) if mark is ...}


def _with_minor_axes_tied(parameters: Parameters) -> Parameters:
    """The length scales of all but the leading axes then move as one."""
    leaves, scales = (
        jax.tree.leaves(parameters.kernel),
        _lengthscale_places(parameters.kernel),
    )
    follows = [
        (np.arange(leaves[place].size) >= _FREE_AXES) & (place in scales)
        for place in parameters.places
    ]
    ties = np.where(np.concatenate([*follows, [False]]), 0, parameters.ties)
    return with_fields(parameters, ties=np.maximum.accumulate(ties))


def _read_start(data: Data, start: Any, places: tuple[int, ...]) -> Along:
    """As `k.along(matrix)`, with a length scale for each of the matrix's columns."""
    kernel = start.kernel if isinstance(start, Along) else start
    parts = list(filter(is_of_distance, parts_of(kernel)))
    if not (parts and sees_only_distances(kernel)):
        raise TypeError(
            "`directions=True` mixes all the columns, so `kernel` must be one of distances "
            "on them all, such as `Matern`, or a sum or product of those. It is "
            f"{start!r:.400}. For a linear term, use `trend`."
        )
    if not _lengthscale_places(kernel) <= set(places):
        raise ValueError(
            "`directions=True` learns new length scales, so `fixed` cannot hold one."
        )
    if data.log_prior is not None:
        raise ValueError(
            "`directions=True` changes what the length scales mean, so it cannot take a "
            "`log_prior`."
        )
    if not isinstance(start, Along):
        start = Along(start, np.eye(data.K.dimension, dtype=data.K.dtype))
    width = start._image_dimension(data.K.dimension)

    def widened(lengthscale: Any) -> Any:
        xp = np if is_concrete(lengthscale) else jnp
        is_shared = np.size(lengthscale) == 1
        return xp.full(width, on_host(lengthscale)) if is_shared else lengthscale

    matrix = on_device(on_host(start.matrix).astype(data.K.dtype))
    return with_fields(start, kernel=_with_lengthscales(kernel, widened), matrix=matrix)


def _has_no_copy(data: Data) -> Bool[Array, " padded"]:
    """A row that has one is not really left out."""
    return data.K.tiling.is_real() & (data.copies == 1)


def _judges(data: Data) -> Bool[Array, " padded"]:
    """A random share of the rows."""
    tiling, seed = data.K.tiling, seed_of(data.plan.key, 1)
    is_drawn = hashed_gumbel(tiling, seed) < -np.log(-np.log(_JUDGES_SHARE))
    return is_drawn & _has_no_copy(data)


@entry
def _turned(
    data: Data, parameters: Parameters, along: Along, level: Numeric, pattern: Pattern
) -> tuple[Float[Array, "d r"], Float[Array, "starts p"]]:
    """The new matrix, and starts for its kernel."""
    K, noise = data.model(kernel := along.kernel, level)
    scales = [
        for_each_feature(part.lengthscale, "lengthscale", K.sites.points)
        for part in filter(is_of_distance, parts_of(kernel))
    ]
    shortest = jnp.stack(scales).min(axis=0)
    slopes = _slopes(data, K, noise, pattern) * shortest[None]
    slopes /= magnitude(slopes)
    # Otherwise a few steep rows would choose the axes.
    slopes /= nonzero(squared_norms(slopes))[:, None] ** _TEMPERING
    axes, readers = _axes(K, shortest, slopes)
    squares = squared_norms((slopes @ axes).T)
    shares = jnp.maximum(
        squares * squares.sum() / nonzero(squares @ squares), _FLATTEST
    )

    def start(power: float, noise: Array) -> Array:
        def turned(lengthscale: Array) -> Array:
            norms = jnp.linalg.norm((shortest / lengthscale)[:, None] * axes, axis=0)
            return shares**-power / norms

        return parameters.values_of(_with_lengthscales(kernel, turned), noise)

    # Round-off may spoil the likelihood at the first fit's noise, so one start has more.
    more = level + data.learns_noise * data.level_for(NOISE_SHARE)
    initial = [*(start(power, level) for power in _POWERS), start(0, more)]
    return along.matrix @ (readers / shortest[:, None]), jnp.stack(initial)


def _axes(
    K: KernelMatrix, unit: Float[Array, " r"], slopes: Float[Array, "rows r"]
) -> tuple[Float[Array, "r r"], Float[Array, "r r"]]:
    """Unit vectors, and the matrix that gives a point's coordinates along them.

    Points and slopes, both in the `unit`, are uncorrelated in those coordinates. Right
    angles would mix the thin difference of two like columns with a wide axis, and so lose
    it. The axis along which the function varies most, over the points' spread, is first.
    """
    tiling, points = K.tiling, K.sites.points
    centred = tiling.masked(points.relative_to(tiling.mean(jnp.asarray(points.value))))
    centred = tiling.masked(centred - tiling.mean(centred)[None]) / unit[None]
    spreads = nonzero(jnp.sqrt(tiling.mean(centred**2)))
    standard = centred / spreads[None]
    variances, vectors = eigh(inner(standard, standard) / tiling.real_rows)
    widths = spreads[:, None] * jnp.sqrt(jnp.maximum(variances, _THINNEST))[None]
    white = slopes @ (vectors * widths)
    white /= magnitude(white)
    turn = jnp.flip(eigh(inner(white, white))[1], -1)
    lengths = jnp.linalg.norm(axes := (vectors * widths) @ turn, axis=0, keepdims=True)
    return axes / lengths, (vectors / widths) @ turn * lengths


def _slopes(
    data: Data, K: KernelMatrix, noise: Array, pattern: Pattern
) -> Float[Array, "rows r"]:
    """The mean's gradient in some blocks, each given its neighbours and the columns."""
    columns, is_judge = pattern.columns, _judges(data)
    is_column = is_among(K.tiling, columns)
    # Near its floor, round-off could spoil a block.
    noise = data.copies * noise + 4 * data.noise_floor(K.kernel)

    def in_block(given: tuple[Int[Array, " m"], Int[Array, " size"]]) -> Array:
        local, members = jnp.concatenate(given), K.sites_at(given[1])
        rows = jnp.append(columns, jnp.where(rows_of(is_column, local), -1, local))
        rows = jnp.where(rows_of(is_judge, rows), -1, rows)
        lower = cholesky(with_noise(K.block_at(rows, rows), noise, rows))
        solved = cholesky_solve(lower, rows_of(data.targets, rows))
        # With random signs, one gradient for each row stands for all the outputs.
        weights = signs(len(given[1]), solved.shape[1], K.dtype, 0) @ solved.T

        def total(value: Array) -> Array:
            moved = with_fields(
                members, points=with_fields(members.points, value=value)
            )
            return jnp.vdot(weights, K.block(moved, K.sites_at(rows)))

        with differentiating():
            slopes = jax.grad(total)(members.points.value)
        return jnp.where(jnp.isfinite(slopes).all(), slopes, 0)

    scores = jax.random.uniform(data.plan.key, pattern.members.shape[:1])
    chosen = jnp.argsort(scores + (pattern.members[:, 0] < 0))[:_BLOCKS]
    blocks = pattern.neighbours[chosen], pattern.members[chosen]
    return jax.lax.collapse(jax.lax.map(in_block, blocks), 0, 2)


@entry
def _is_better(data: Data, gains: Numeric) -> Bool[Array, ""]:
    """Whether the judges are left out better, by more than chance would give.

    So must all the rows be. The others can only flatter it, but they show a lucky draw.
    """

    def is_clear(is_in: Array) -> Array:
        count = nonzero(is_in.sum(dtype=gains.dtype))
        mean = jnp.where(is_in, gains, 0).sum() / count
        spread = jnp.linalg.norm(jnp.where(is_in, gains - mean, 0)) / count
        return (count >= _FEWEST_JUDGES) & (mean > _LEAST_GAIN * spread)

    return is_clear(_judges(data)) & is_clear(_has_no_copy(data))
