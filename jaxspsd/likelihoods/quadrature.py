"""Integrals of one observation's likelihood against a Gaussian.

Gauss–Hermite rules miss a likelihood that is far narrower than the Gaussian, as a large
count's is, or that is a step inside it, as a label's can be. So these are Gauss–Legendre
panels, which crowd at three places: the Gaussian's mean, the product's mode, and the
likelihood's *shoulder*, where it has fallen from its peak by a factor of e.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.dense import nonzero

LogProb = Callable[[Array], Array]
"""From a latent value to the log likelihood of one observation."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The panels' ends, in widths either side of a mode; and of a shoulder, whose tails may be
# heavy.
_BELL = np.array([0, 1.5, 3, 4.5, 6.5, 10])
_TAILS = np.array([0, 1, 2, 4, 8, 16, 48, 200, 1000])
# Searches bisect on a scale of inverse hyperbolic sines: this far is 11,000 units.
_REACH, _BISECTIONS = 10.0, 26
# A node whose term is this many powers of e below the largest adds nothing.
_NEGLIGIBLE = 60


def crossing(
    is_before: Callable[[Array], Array], start: Array, end: Array, steps: int
) -> Array:
    """Where `is_before` turns false, on the way from `start` to `end`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_on = is_before(jnp.sinh(middle))
        return jnp.where(goes_on, middle, ends[0]), jnp.where(goes_on, ends[1], middle)

    ends = jax.lax.fori_loop(0, steps, halve, (jnp.arcsinh(start), jnp.arcsinh(end)))
    return jax.lax.stop_gradient(jnp.sinh((ends[0] + ends[1]) / 2))


def is_uphill(slopes: Array, at: Array) -> Array:
    """Whether a peak lies to the right. Where the slope is lost, it lies toward zero."""
    return jnp.where(jnp.abs(slopes) > 0, slopes > 0, at < 0)


class Outline(NamedTuple):
    """Where a likelihood with one peak changes, and where its product with N(0, 1) does."""

    mode: Float[Array, ""]
    """The product's."""
    peak: Float[Array, ""]
    shoulders: Float[Array, "2"]
    """On a side where it never falls so far, the end of the search."""
    shoulder: Float[Array, ""]
    """The steeper of those."""
    width: Float[Array, ""]
    """The inverse of the slope there."""


def outline(
    log_prob: LogProb, dtype: np.dtype, reach: float = _REACH, steps: int = _BISECTIONS
) -> Outline:
    slopes, pulls = jax.vmap(jax.grad(log_prob)), np.array([1, 0], dtype)
    far = jnp.full(2, math.sinh(reach), dtype)
    mode, peak = crossing(
        lambda at: is_uphill(slopes(at) - pulls * at, at), -far, far, steps
    )
    level, ends = log_prob(peak) - 1, far * np.array([-1, 1], dtype)
    shoulders = crossing(
        lambda at: jax.vmap(log_prob)(at) > level, jnp.stack([peak, peak]), ends, steps
    )
    steepness = jnp.nan_to_num(jnp.abs(slopes(shoulders)), posinf=0)
    shoulder = jnp.where(steepness[0] > steepness[1], *shoulders)
    width = 1 / jnp.maximum(steepness.max(), 1 / far[0])
    return jax.lax.stop_gradient(Outline(mode, peak, shoulders, shoulder, width))


def _rule(log_prob: LogProb, dtype: np.dtype) -> tuple[Array, Array, Outline]:
    """Nodes for the product with N(0, 1), and their weights."""
    found = outline(log_prob, dtype)
    curvature = jnp.nan_to_num(-jax.grad(jax.grad(log_prob))(found.mode), posinf=0)
    bell, tails = (np.r_[-half[:0:-1], half].astype(dtype) for half in (_BELL, _TAILS))
    ends = (
        bell,
        found.mode + bell * jax.lax.rsqrt(1 + jnp.maximum(curvature, 0)),
        found.shoulder + tails * found.width,
        found.peak[None],  # It may be a kink.
    )
    ends = jnp.sort(jnp.concatenate(ends))
    halves = jnp.diff(ends)[:, None] / 2
    nodes = (ends[:-1, None] + halves * (1 + _NODES.astype(dtype))[None]).ravel()
    weights = (halves * _WEIGHTS.astype(dtype)[None]).ravel()
    # Far nodes may overflow, which even with no weight would spoil a derivative.
    logs = jax.vmap(log_prob)(nodes) - nodes**2 / 2
    counts = logs > jnp.nanmax(logs) - _NEGLIGIBLE
    rule = jnp.where(counts, nodes, found.mode), jnp.where(counts, weights, 0)
    return jax.lax.stop_gradient((*rule, found))


class Tilted(NamedTuple):
    """The product of a Gaussian and a likelihood, for each row."""

    log_mass: Float[Array, " m"]
    mean: Float[Array, " m"]
    slope: Float[Array, " m"]
    """The mean slope of the log likelihood."""
    precision: Float[Array, " m"]
    """What the likelihood adds to the Gaussian's. It may be negative."""
    width: Float[Array, " m"]
    """The likelihood's own."""
    to_peak: Float[Array, " m"]
    """From `mean` to the likelihood's peak."""


def tilted(
    log_prob: Callable[[Array, Array], Array],
    y: Float[Array, " m"],
    means: Float[Array, " m"],
    variances: Float[Array, " m"],
) -> Tilted:
    """Of N(`means`, `variances`) times `log_prob(y, f)`, which must be continuous in f."""

    def one(y: Array, mean: Array, variance: Array) -> tuple[Array, ...]:
        deviation = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).tiny ** 0.5))
        centre, unit = jax.lax.stop_gradient((mean, deviation))
        nodes, weights, found = _rule(
            lambda at: log_prob(y, centre + unit * at), mean.dtype
        )
        logs, slopes = jax.vmap(jax.value_and_grad(log_prob, 1), (None, 0))(
            y, centre + unit * nodes
        )
        white = (unit * nodes - (mean - centre)) / deviation
        logs = jnp.where(weights > 0, logs - white**2 / 2, -jnp.inf)
        top = jax.lax.stop_gradient(logs.max())
        terms = weights * jnp.exp(logs - top)
        shares = terms / terms.sum()
        shift, slope = jnp.sum(shares * white), jnp.sum(shares * slopes)
        # By Stein's lemma. The difference of two precisions would cancel, if the
        # likelihood is much wider than the Gaussian.
        covariance = jnp.sum(shares * (white - shift) * (slopes - slope))
        spread = nonzero(jnp.sum(shares * (white - shift) ** 2))
        mass = terms.sum() * unit / deviation / math.sqrt(2 * math.pi)
        return (
            top + jnp.log(mass),
            mean + deviation * shift,
            slope,
            -covariance / spread / deviation,
            unit * found.width,
            unit * found.peak - deviation * shift,
        )

    return Tilted(*jax.vmap(one)(y, means, variances))
