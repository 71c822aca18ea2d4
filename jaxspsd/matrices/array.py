"""A matrix that the user has stored whole, as a square array."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..inputs.checks import require, with_finite_entries
from ..inputs.labels import Schema
from ..kernels.points import Points
from ..linalg.dense import epsilon, inner, symmetrised
from ..tiles.tiling import Tiling
from .base import AbstractEntryMatrix
from .definiteness import Tally, tally_block
from .sites import Sites, stored_block
from .sources import StoredSource


class ArrayMatrix(AbstractEntryMatrix):
    """A single tile, whose sites' points are the array's rows."""

    sites: Sites
    added_diagonal: Float[Array, ""] | None
    tiling: Tiling
    schema: Schema

    def __init__(self, array: Float[Array, "n n"], schema: Schema | None = None):
        self.added_diagonal, self.schema = None, schema or Schema(array.dtype)
        self.tiling = Tiling(len(array), len(array))
        self.sites = Sites(self.tiling.index(), Points(array))

    @property
    def array(self) -> Float[Array, "n n"]:
        return jnp.asarray(self.sites.points.value)

    def source(self) -> StoredSource:
        diagonal = jnp.diagonal(self.array)
        is_constant = jnp.ptp(diagonal) <= epsilon(diagonal) ** 0.5 * diagonal.max()
        return StoredSource(
            self.tiling, self.schema, self.shape[1:], diagonal.mean(), is_constant
        )

    def restrict(self, indices: Int[Array, " s"]) -> "ArrayMatrix":
        present = self.sites.present[indices] & (indices >= 0)
        block = self.array[indices[:, None], indices[None, :]]
        part = ArrayMatrix(jnp.where(present[:, None] & present[None, :], block, 0))
        part = eqx.tree_at(lambda K: K.sites, part, part.sites.where(present))
        return (
            part if self.added_diagonal is None else part.shifted(self.added_diagonal)
        )

    def plain_block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        return stored_block(a, b)

    def block_at(
        self, rows: Int[Array, " a"], columns: Int[Array, " b"]
    ) -> Float[Array, "a b"]:
        # Sites would carry whole rows of the array.
        a, b = (
            Sites.numbered(self.sites.select(i).index, self.dtype)
            for i in (rows, columns)
        )
        block = self.array[a.index[:, None], b.index[None, :]]
        block = jnp.where(a.present[:, None] & b.present[None, :], block, 0)
        return self._block_plus_added(block, a, b)

    def plain_diagonal(self, sites: Sites) -> Float[Array, " c"]:
        return jnp.take(jnp.diagonal(self.array), sites.index, mode="clip")

    def _stored_tally(self, diagonal: Array) -> Tally:
        return tally_block(self.array, diagonal, diagonal, diagonal.max())

    def times(self, vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return self._plus_added(self.array @ vectors, vectors)

    def compress(self, basis: Float[Array, "n c"]) -> Float[Array, "c c"]:
        return with_finite_entries(symmetrised(inner(basis, self.times(basis))))


def symmetry_tolerance(array: Array) -> float:
    # float32's round-off passes in float64 too: the array may have been upcast.
    return max(epsilon(array) ** 0.5, 1e-6)


def require_symmetric(array: Float[Array, "n n"], name: str = "K") -> None:
    gap, largest = jnp.abs(array - array.T).max(), jnp.abs(array).max()
    require(
        gap <= symmetry_tolerance(array) * largest,
        f"`{name}` must be symmetric, but it differs from its transpose by {{}}, where "
        "its largest entry is {}.",
        gap,
        largest,
    )
