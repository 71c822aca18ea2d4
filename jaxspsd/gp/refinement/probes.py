"""A few rows, at which the exact posterior's variance and the round-off are measured.

A refinement's error is in deviations of the exact posterior, which the approximation may
overstate by any factor. So each *probe* has a column of its own in the solve: its column
of the identity, whose solution gives its variance given all the other rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...kernels.distances import finer_distances
from ...linalg.conjugate import Iterate
from ...linalg.dense import epsilon, inner, magnitude, nonzero
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import evenly_spread
from ...tiles.padding import whole_lanes
from ...tiles.tiling import Tiling

# Fewer would misjudge the deviation on uneven data.
_FEWEST = 6
# A variance that is found by subtraction errs by this many eps of K's diagonal.
_CANCELLATION = 4


class Probes(NamedTuple):
    spikes: Float[Array, "padded p"]
    """Their columns of the identity."""
    columns: Float[Array, "padded p"]
    """Their columns of K, without its added diagonal."""
    diagonal: Float[Array, "padded 1"]
    """All of K's, likewise."""
    noise: Float[Array, "padded 1"]
    """Each row's, with the added diagonal."""

    @staticmethod
    def of(
        K: AbstractEntryMatrix, noise: Array, tiling: Tiling, beside: int
    ) -> "Probes":
        """As many as fill up a pass that has `beside` other columns."""
        rows = evenly_spread(whole_lanes(beside + _FEWEST) - beside, tiling)
        spikes = (tiling.index()[:, None] == rows[None]).astype(K.dtype)
        with finer_distances():
            columns = tiling.adopt(K.columns_at(K.sites_at(rows)), K.tiling)
        diagonal = tiling.adopt(K.padded_diagonal(), K.tiling)
        added = 0 if K.added_diagonal is None else K.added_diagonal
        noise = tiling.for_each_row(noise + added)
        diagonal = tiling.masked(diagonal - added)
        return Probes(
            spikes, columns - added * spikes, diagonal[:, None], noise[:, None]
        )

    def at(self, rows: Float[Array, "padded k"]) -> Float[Array, "p k"]:
        return inner(self.spikes, rows)

    def variance_bounds(self, weights: Array, images: Array) -> Float[Array, " p"]:
        """Lower bounds, from any `weights` c and their `images` Kc. The solve's are tight.

        The function varies at least as much as if it were a multiple of k(x, X)·c.
        """
        scale = nonzero(jnp.abs(images).max(axis=0, keepdims=True))
        weights, images = weights / scale, images / scale
        # Round-off acts as a noise too.
        noise = nonzero(jnp.maximum(self.noise, epsilon(images) * self.diagonal))
        prior = jnp.maximum(jnp.sum(weights * images, axis=0), 0)
        seen = jnp.sum((1 - self.spikes) * images**2 / noise, axis=0)
        return jnp.sum(self.spikes * images, axis=0) ** 2 / nonzero(prior + seen)

    def precisions(self, now: Iterate) -> Float[Array, " p"]:
        """Lower bounds on the diagonal of (K + noise)⁻¹, from the probes' own columns."""
        return jnp.sum((self.spikes + now.residual) * now.solution, axis=0)

    def variances(self, start: Iterate, now: Iterate) -> Float[Array, " p"]:
        """Low estimates, from the probes' own columns of the solve."""
        images = self.spikes - now.residual - self.noise * now.solution
        bounds = self.variance_bounds(now.solution, images)
        # At a low noise those are loose for long. Each precision is taken to lack the same
        # share as is left of its residual, which gives another estimate.
        found = self.precisions(now)
        left = now.squared_lengths() / start.squared_lengths()
        rest = self.noise + _CANCELLATION * epsilon(found) * self.diagonal
        estimates = (1 - left) / found - self.at(rest)[:, 0]
        return jnp.where((found > 0) & (estimates > bounds), estimates, bounds)

    def round_off(self, y: Array, now: Iterate) -> Float[Array, "p k"]:
        """The squared error of K·solution at the probes, for the targets `y`."""
        passes = self.at(y - now.residual - self.noise * now.solution)
        measured = inner(self.columns, now.solution) - passes
        # Two sums may agree by chance, so the entries' own rounding is added.
        unit = magnitude(self.columns)
        summed = inner((self.columns / unit) ** 2, (unit * now.solution) ** 2)
        return measured**2 + epsilon(y) ** 2 * summed


def in_deviations(
    squares: Float[Array, "p k"], variances: Float[Array, " p"]
) -> Float[Array, " k"]:
    """The root mean of some squares at the probes, each over the probe's variance."""
    ratios = squares / nonzero(variances)[:, None]
    return jnp.sqrt(jnp.where(variances[:, None] > 0, ratios, 0).mean(axis=0))
