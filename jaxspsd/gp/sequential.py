"""Draws at many points in linear time, each point given its nearest earlier ones.

The points are taken in a random order, so the first ones are far apart, and the later ones
fill in between them. A draw then has no seams: of two close points, the later is drawn
given the earlier. Katzfuss, Guinness, Gong and Zilber (2020).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..approximations.system import Prediction
from ..core.transforms import constant
from ..kernels.distances import finer_distances
from ..linalg.dense import (
    epsilon,
    identity_like,
    magnitude,
    nonzero,
    safe_sqrt,
    squared_norms,
    symmetrised,
)
from ..linalg.lapack import solve_triangular
from ..linalg.whitener import whitener_of
from ..tall.batches import for_each, rows_of
from ..tall.earlier import nearest_earlier
from ..tiles.random import hashed_gumbel, signs
from ..tiles.tiling import Tiling

_NEIGHBOURS = 31
# Sizes that a covariance's round-off may have, in eps of the prior variance.
_ROUND_OFFS = (8, 32, 128, 1024, 16384)
# Across a point's neighbours, the rough term's slope is this many times the round-off, plus
# this share of the variance of the differences between them and the point.
_ROUGH_ROUND_OFFS, _ROUGH_SHARE = 200, 1e-3
# It takes a lower correlation for this one. A steeper fall would put kinks in the draws.
_UNCORRELATED = 0.02
# The columns that measure the draws' variances. For no more points, they do so exactly.
_MEASURING = 1024
# Points, and those columns, are taken this many at once.
_STRIP = 64


class Sequence(NamedTuple):
    """Each point's value is `weights` times some earlier values, plus a part of its own.

    Every array has a row for each point, in the order of drawing.
    """

    points: Int[Array, " m"]
    earlier: Int[Array, "m k"]
    """Places in that order, or −1."""
    weights: Float[Array, "m k"]
    deviations: Float[Array, " m"]
    variances: Float[Array, " m"]
    """Those that the values are then scaled to."""

    @staticmethod
    @finer_distances()
    def of(
        covariance_of: Callable[[Prediction], Array],
        tiling: Tiling,
        at: Prediction,
        priors: Float[Array, " m"],
        coordinates: Float[Array, "m d"],
    ) -> "Sequence":
        """For the points of `at`, which have this `tiling`, and these prior variances."""
        keys = jnp.where(
            tiling.is_real(), hashed_gumbel(tiling, jnp.uint32(0)), jnp.inf
        )
        points = jnp.argsort(tiling.sharded(keys, split=False)).astype(jnp.int32)
        earlier = nearest_earlier(coordinates[points], _NEIGHBOURS)

        def one(point: Array, earlier: Array) -> tuple[Array, Array]:
            is_present = jnp.append(earlier >= 0, True)
            joint = jnp.append(rows_of(points, earlier), point)
            joint = jnp.where(is_present, joint, point)
            given = rows_of(priors, joint), rows_of(coordinates, joint), is_present
            return _regression(covariance_of(at.at(joint)), *given)

        width = sum(part[0].size for part in jax.tree.leaves(at))
        width = max(width, _NEIGHBOURS * max(len(_ROUND_OFFS), coordinates.shape[1]))
        found = for_each(one, points, earlier, entries=(_NEIGHBOURS + 1) * width)
        return Sequence(points, earlier, *found, at.variance[points])

    def draws(self, white: Float[Array, "m count"]) -> Float[Array, "m count"]:
        """From standard normals. They and the result are in the points' own order."""
        scales = safe_sqrt(self.variances / nonzero(self._unscaled_variances()))
        values = scales[:, None] * self._unscaled(white[self.points])
        return values[jnp.argsort(self.points)]

    def _unscaled_variances(self) -> Float[Array, " m"]:
        """Points whose places differ by a multiple of `_MEASURING` share a column."""
        m = len(self.points)
        places, own = jnp.arange(m) % _MEASURING, signs(m, 1, self.weights.dtype, 0)
        columns = Tiling(_STRIP * -(-min(m, _MEASURING) // _STRIP), _STRIP)

        def part(numbers: Array) -> Array:
            white = jnp.where(places[:, None] == numbers[None], own, 0)
            return squared_norms(self._unscaled(white))

        return columns.sum(part, columns.index())

    def _unscaled(self, white: Float[Array, "m count"]) -> Float[Array, "m count"]:
        strips = Tiling(len(white), _STRIP)

        def add_strip(done: Array, strip: tuple[Array, ...]) -> tuple[Array, None]:
            places, earlier, weights, own = strip
            known = own + jnp.einsum("pk,pkc->pc", weights, rows_of(done, earlier))
            is_within = earlier[:, :, None] == places[None, None]
            within = jnp.sum(jnp.where(is_within, weights[:, :, None], 0), axis=1)
            values = solve_triangular(-within, known, lower=True, unit_diagonal=True)
            return jax.lax.dynamic_update_slice_in_dim(done, values, places[0], 0), None

        parts = self.earlier, self.weights, self.deviations[:, None] * white
        parts = strips.index(), *map(strips.pad, parts)
        done = jax.lax.scan(add_strip, jnp.zeros_like(parts[-1]), strips.split(parts))[
            0
        ]
        return strips.unpad(done)


def _regression(
    covariance: Float[Array, "c c"],
    priors: Float[Array, " c"],
    coordinates: Float[Array, "c d"],
    is_present: Bool[Array, " c"],
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The last value's weights on the others that are present, and its own deviation."""
    is_present &= priors > 0
    are_present = is_present[:, None] & is_present[None]
    units = jnp.sqrt(jnp.where(is_present, constant(priors), 1))
    covariance = symmetrised(covariance) / jnp.outer(units, units)
    covariance = jnp.where(are_present, covariance, 0)

    def last_row(covariance: Array, nugget: Array) -> Array:
        return whitener_of(covariance + nugget * identity_like(covariance), 1)[0]

    fixed, sizes = (
        constant(covariance),
        epsilon(units) * jnp.array(_ROUND_OFFS, units.dtype),
    )
    is_definite = jnp.isfinite(jax.vmap(last_row, (None, 0))(fixed, sizes / 2)).all(
        axis=1
    )
    round_off = sizes[jnp.argmax(is_definite)]
    # The earlier values have this covariance only roughly, so the weights must be damped.
    # A nugget alone would do that by ignoring some of each value, which would then stand
    # out as a spike. A rough term makes the weights interpolate them instead.
    rough = jnp.where(
        are_present, _rough_term(fixed, coordinates, is_present, round_off), 0
    )
    row = last_row(jnp.where(is_definite.any(), covariance, 0) + rough, round_off)
    weights, left = -row[:-1] / row[-1], row @ covariance @ row / row[-1] ** 2
    # A part of its own that is only round-off would be a spike too.
    is_spike = (left < 2 * round_off) & (weights @ fixed[:-1, :-1] @ weights > left)
    left = jnp.where(is_spike, 0, jnp.maximum(left, round_off))
    return units[-1] * weights / units[:-1], units[-1] * safe_sqrt(left)


def _rough_term(
    covariance: Float[Array, "c c"],
    coordinates: Float[Array, "c d"],
    is_present: Bool[Array, " c"],
    round_off: Float[Array, ""],
) -> Float[Array, "c c"]:
    """An exponential kernel, which ties the last point to no other more than `covariance`.

    It may be larger than the posterior's variance, so any further reach would show in the
    draws. Its slope at zero is the same at any reach.
    """
    offsets = coordinates[:, None] - coordinates[None]
    distances = jnp.linalg.norm(offsets / magnitude(offsets.ravel()), axis=2)
    distances /= magnitude(distances)
    sums = jnp.abs(jnp.diagonal(covariance) + covariance[-1, -1])
    gaps = jnp.abs(sums - 2 * covariance[-1]) * is_present
    correlations = jnp.clip(1 - (gaps - round_off) / nonzero(sums), _UNCORRELATED, 1)
    rate = jnp.maximum(jnp.max(-jnp.log(correlations) / nonzero(distances[-1])), 1)
    slope = _ROUGH_ROUND_OFFS * round_off + _ROUGH_SHARE * gaps.mean()
    return slope / rate * jnp.exp(-rate * distances)
