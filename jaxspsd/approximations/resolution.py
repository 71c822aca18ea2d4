"""What round-off may have hidden from an approximation, and when that matters.

A factorisation that runs out of rank has matched K to round-off. As a matrix it is then
accurate. But a solve or an eigenvalue may depend on just the part that was lost, as when
a linear trend in raw years is a million times the rest of the kernel.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.transforms import constant
from ..inputs.checks import require
from ..kernels.base import vectorised
from ..linalg.cholesky import RANK_FLOOR
from ..linalg.dense import epsilon, magnitude, nonzero
from ..matrices.base import AbstractEntryMatrix, AbstractMatrix
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sketches import is_repeat
from ..matrices.sources import AbstractSource, KernelSource
from ..tall.basis import whitening
from ..tiles.random import signs
from .low_rank import AbstractLowRank

_REMEDIES = "Centre and scale the columns of `x`, or enable float64."
# A term of the kernel below this many eps of the whole is cut short with the round-off.
_LOST_TERM = 300
# The limit on (round-off / noise) × (the share of y's variance that the fit leaves).
_SWAMPED = 0.3
# Each row's share of an eigenvalue may err by this many times the entries' round-off.
_HIDDEN = 100


class Resolution(eqx.Module):
    """A few variances, all zero unless the factorisation ended in round-off."""

    round_off: Float[Array, ""]
    """The error of one of K's entries."""
    lost_term: Float[Array, ""]
    """The size of a term of the kernel that the others drown."""
    indistinct: Float[Array, ""]
    """A variance about their mean below which the points count as one."""
    n: Float[Array, ""]

    @staticmethod
    def of(
        K: AbstractMatrix,
        part: AbstractLowRank,
        indices: Int[Array, " c"] | None,
        rank: Int[Array, ""],
    ) -> "Resolution":
        tiling, asked = K.tiling, part.width
        if indices is not None:
            asked = jnp.sum(~is_repeat(indices))
        ran_out = (rank < asked) & (rank < K.rank_bound)
        if isinstance(K, KernelMatrix):
            ran_out &= ~_has_dependent_columns(K, rank, part.width, ran_out)
        if isinstance(K, AbstractEntryMatrix):
            diagonal, faintest = K.padded_diagonal(), K.faintest_term()
        else:
            faintest = tiling.mean(diagonal := part.diagonal())
        scale, eps = tiling.mean(diagonal), epsilon(diagonal)
        round_off = jnp.where(ran_out, eps * scale, 0)
        # Points at a large offset differ on the diagonal long before their variance shows.
        is_level = diagonal.max() <= (1 + RANK_FLOOR * eps) * scale
        indistinct = round_off * jnp.where(is_level, 4, RANK_FLOOR**2 * eps)
        lost = jnp.where(faintest < _LOST_TERM * round_off, faintest, 0)
        n = jnp.asarray(tiling.real_rows, K.dtype)
        return Resolution(*jax.lax.stop_gradient((round_off, lost, indistinct)), n)

    def _swamps(self, what: str) -> str:
        return f"Round-off in {self.round_off.dtype} swamps {what}"

    def require_noise(self, least: Float[Array, ""]) -> None:
        """Refuse a solve at a noise that the lost term would have outweighed."""
        require(
            ~(self.n * self.lost_term > least),
            self._swamps("`noise`")
            + ", {}, and a term of `kernel` of size {}: the other "
            f"terms are so large that K's entries err by {{}}. {_REMEDIES}",
            least,
            self.lost_term,
            self.round_off,
        )

    def require_fit(
        self,
        y: Float[Array, "padded k"],
        solution: Float[Array, "padded k"],
        variances: Float[Array, " padded"],
    ) -> None:
        """Refuse a fit that leaves much of `y` to a noise below K's round-off.

        Whatever is lost could have explained that part. A close fit is right regardless.
        `variances` are the noise plus the residual's diagonal, and zero in the padding.
        """
        y, solution, variances = jax.lax.stop_gradient((y, solution, variances))
        unit, variances = magnitude(y), variances[:, None]
        y, misfit = y / unit, variances * solution / unit
        centred = jnp.where(variances > 0, y - y.sum(axis=0, keepdims=True) / self.n, 0)
        spread = jnp.sum(centred**2 + (1e-3 * y) ** 2, axis=0)
        ratio = jnp.minimum(self.round_off / nonzero(variances), 1e4)
        require(
            ~jnp.any(jnp.sum(ratio * misfit**2, axis=0) > _SWAMPED * spread),
            self._swamps("`noise`")
            + ": K's entries err by {}, and the fit leaves much "
            f"of `y` that exact arithmetic might explain. {_REMEDIES} Or raise `noise`.",
            self.round_off,
        )

    def require_rank(self, count: int, rank: Int[Array, ""], name: str) -> None:
        """Refuse more eigenvalues than were found, where a lost term would give more."""
        require(
            (self.lost_term == 0) | (count <= rank),
            self._swamps(f"all but {{}} of the `{name}` = {count} eigenvalues")
            + f": one term of `kernel` drowns another, of size {{}}. {_REMEDIES}",
            rank,
            self.lost_term,
        )

    def require_clear(
        self,
        source: AbstractSource,
        rank: Int[Array, ""],
        count: int,
        name: str,
        last: Float[Array, ""] | float = math.inf,
    ) -> None:
        """Refuse `count` eigenvalues, down to `last`, if large columns may drown others.

        A smooth kernel's spectrum fades into round-off, and its tail is rightly zero. A dot
        product's has an eigenvalue for each column, which matters whatever its units.
        """
        if not isinstance(source, KernelSource):
            return
        dimension = math.prod(source.point_shape)
        structure = vectorised(source.kernel)._structure(dimension)
        is_short = self.round_off > 0
        if not structure.is_trusted:
            # A callable that depends on distances alone has a level diagonal.
            is_short &= (self.indistinct < self.round_off) & (rank < dimension)
        elif math.isinf(structure.rank):
            return
        error = _HIDDEN * self.n * self.round_off
        require(
            ~(is_short & ((count > rank) | (last < error))),
            self._swamps(f"the last of the `{name}` = {count} eigenvalues")
            + ": K's numerical rank is {}, and eigenvalues below {} may be wrong or "
            f"missing. {_REMEDIES} Or ask for fewer, or sketch other columns of K.",
            rank,
            error,
        )

    def require_centred(self, values: Float[Array, " k"], name: str) -> None:
        """Refuse eigenvalues of the centred matrix that centring has left to round-off."""
        error = self.n * self.round_off
        # Points that the dtype cannot tell apart have no components, and that is right.
        are_distinct = values[0] > self.n * self.indistinct
        require(
            ~(are_distinct & (values[-1] < error) & (values[0] < 1e3 * error)),
            self._swamps(f"the last of the `{name}` = {len(values)} eigenvalues")
            + f": it is {{}}, and may err by {{}}. {_REMEDIES}",
            values[-1],
            error,
        )


def _has_dependent_columns(
    K: KernelMatrix, rank: Int[Array, ""], width: int, ran_out: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether dependent columns of the points explain why a dot product has only `rank`.

    The points show that to twice the digits of their products, and in any units.
    """
    tiling, dimension = K.tiling, K.dimension
    bound = vectorised(K.kernel)._structure(dimension).rank
    if K.added_diagonal is not None or not dimension <= bound < math.inf:
        return jnp.array(False)
    points = constant(K.sites.points.flat().value)

    def count_independent() -> Array:
        units = nonzero(jnp.maximum(points.max(axis=0), -points.min(axis=0)))[None]
        mixture = signs(dimension, width, K.dtype, 0) if width < dimension else None

        def scaled(rows: Array, present: Array) -> Array:
            rows = jnp.where(present[:, None], rows / units, 0)
            return rows if mixture is None else rows @ mixture

        columns = tiling.map(scaled, points, K.sites.present)
        transform = whitening(tiling, columns, check_finite=lambda _: None)
        return jnp.any(transform != 0, axis=0).sum(dtype=jnp.int32)

    independent = jax.lax.cond(ran_out, count_independent, lambda: jnp.int32(dimension))
    return rank - independent >= min(int(bound) - dimension, width + 1)
