"""From an approximation's leading eigenvectors to K's own, by passes over K."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.transforms import constant
from ..inputs.arguments import as_key
from ..inputs.checks import require, unchecked, with_finite_entries
from ..linalg.cholesky import PIVOT_FLOOR
from ..linalg.dense import epsilon, inner, nonzero, orientation
from ..linalg.spectral import constant_eigh
from ..linalg.whitening import polishing
from ..tall.lobpcg import Ritz, lobpcg
from ..tiles.memory import require_memory
from ..tiles.padding import whole_lanes
from ..tiles.random import gaussian
from .eigen import Eigenpairs, Symmetric, as_eigenpairs_of
from .low_rank import AbstractLowRank
from .refinement import Refinement, Request

EIGEN_TOLERANCE = 1e-3

# The search starts from this many more of the approximation's eigenvectors than are
# wanted, and from at least this many random columns, which find any that it has missed.
_SPARE, _RANDOM = 10, 10
# A random column shows such an eigenvector only once K has multiplied it.
_FEWEST_PASSES = 2
# The iteration holds about as much as a factor of this many times its block's width.
_WIDTHS_HELD = 5


class Normalised(eqx.Module):
    """TᵀKT, where T scales the rows and may then take off their mean."""

    request: Request
    scales: Float[Array, "padded 1"] | float = 1.0
    is_centred: bool = eqx.field(static=True, default=False)

    def _centred(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        if not self.is_centred:
            return rows
        # A cotangent's padding need not be zero, and the map must stay symmetric.
        tiling = self.request.tiling
        return tiling.masked(rows - tiling.mean(tiling.masked(rows))[None])

    def weights(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """T·`rows`."""
        return self._centred(self.scales * rows)

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.scales * self._centred(self.request.times(self.weights(rows)))


class Requested(Symmetric, Protocol):
    """A matrix that is made of K, such as a `Normalised` one."""

    @property
    def request(self) -> Request: ...


class Spectrum(NamedTuple):
    values: Float[Array, " k"]
    vectors: Float[Array, "padded k"]
    """Orthonormal Ritz vectors."""
    images: Float[Array, "padded k"]
    """The matrix times them: multiples of eigenvectors, and closer than `vectors` are."""
    refinement: Refinement

    def scaled(self, factors: Float[Array, " k"]) -> "Spectrum":
        """With both kinds of column times `factors`, and the library's usual signs."""
        factors = factors[None] * orientation(self.images)
        return self._replace(
            vectors=self.vectors * factors, images=self.images * factors
        )

    def power(self, exponent: float) -> Float[Array, " k"]:
        """Of the eigenvalues, and zero for those that are round-off."""
        floor = PIVOT_FLOOR * epsilon(self.values) * self.values[0]
        is_clear = self.values > floor
        return jnp.where(is_clear, jnp.where(is_clear, self.values, 1) ** exponent, 0)


def start_width(k: int) -> int:
    """How many approximate eigenvectors should start a search for `k` exact ones."""
    return k + max(k // 2, _SPARE)


def leading_features(
    part: AbstractLowRank, scatter: Float[Array, "r r"], k: int
) -> Float[Array, "padded c"]:
    """The features along their principal axes, to start a search for `k` eigenvectors."""
    root = constant(part).root()
    axes = constant_eigh(root.T @ scatter @ root)[1][:, ::-1]
    return constant(part).expand(root @ axes[:, : start_width(k)])


def refined_spectrum(
    matrix: Requested,
    start: Float[Array, "padded c"],
    k: int,
    key: PRNGKeyArray | None,
) -> Spectrum:
    """The `k` largest eigenpairs of `matrix`, from columns that nearly span them."""
    if key is None:
        raise TypeError("`refine` needs a `key`, for the random columns that it adds.")
    fixed, start = constant((matrix, start))
    request, tiling = fixed.request, fixed.request.tiling
    width = whole_lanes(max(start.shape[1], k) + _RANDOM)
    require_memory(tiling.padded, _WIDTHS_HELD * width, start.dtype)
    random = gaussian(tiling, width, start.dtype, as_key(key))
    start = jnp.hstack([start, jnp.zeros_like(random[:, start.shape[1] :])])
    start = jnp.where(jnp.any(start != 0, axis=0, keepdims=True), start, random)
    round_off = PIVOT_FLOOR * epsilon(start)
    goal = jnp.maximum(request.tolerance, round_off)

    def is_unfinished(found: Ritz) -> Array:
        is_unsure = (found.steps < _FEWEST_PASSES) | found.may_miss_one(k, goal)
        return ((found.error(k) > goal) | is_unsure) & (found.steps < request.passes)

    nothing = tiling.sharded(jnp.zeros((tiling.padded, 2 * width), start.dtype))
    with unchecked():
        found = lobpcg(
            fixed.times,
            Ritz.within(nothing, nothing),
            start,
            is_unfinished,
            watch=lambda found: request.show(found.steps, found.error(k)),
        )
    error = with_finite_entries(jnp.maximum(found.error(k), round_off))
    pairs = jnp.maximum(found.values[:k], 0), found.vectors[:, :k]
    residuals = found.images[:, :k] - pairs[1] * pairs[0][None]
    # Along the leading vectors they are only round-off, which a small eigenvalue's image
    # would carry far out of proportion.
    residuals -= found.vectors @ inner(found.vectors, residuals)
    values, vectors = as_eigenpairs_of(matrix, pairs, error)
    images = vectors * values[None] + residuals
    return Spectrum(values, vectors, images, request.report(found.steps, error))


def refined_eigenpairs(
    request: Request, part: AbstractLowRank, k: int, key: PRNGKeyArray | None
) -> Eigenpairs:
    """K's own, from a low-rank `part` of it. They are required to have converged."""
    gram = part.gram(part.tiling.is_real().astype(request.K.dtype))
    start = leading_features(part, gram, k)
    values, vectors, images, report = refined_spectrum(
        Normalised(request), start, k, key
    )
    require(
        report.converged,
        f"The `k` = {k} eigenpairs did not reach `tolerance` = {{}} by pass {{}}: their "
        "error is {}. Raise `passes`, the rank or `tolerance`, or enable float64.",
        request.tolerance,
        report.passes,
        report.error,
    )
    # Kv/λ is closer to an eigenvector than v is, unless λ is as small as its error.
    shift = constant(images / nonzero(values)[None] - vectors)
    vectors += jnp.where(jnp.linalg.norm(shift, axis=0, keepdims=True) < 0.5, shift, 0)
    vectors @= polishing(inner(vectors, vectors))[0]
    return values, vectors * orientation(vectors)
