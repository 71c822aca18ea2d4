"""`Sites`: rows of a matrix, in the form that its entries are computed from."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ..core.meshes import as_local
from ..kernels.base import KernelLike, vectorised
from ..kernels.points import Points

_STRIP = 64

ABSENT = -1
"""The index of padding and of dropped columns, whose entries are all zero."""
OUTSIDE = -2
"""The index of a point that is not one of the matrix's rows."""


class Sites(eqx.Module):
    """Row numbers and their points. An array's points are its rows of entries."""

    index: Int[Array, " n"]
    points: Points

    @staticmethod
    def outside(points: Points) -> "Sites":
        return Sites(jnp.full(points.value.shape[0], OUTSIDE, jnp.int32), points)

    @staticmethod
    def numbered(index: Int[Array, " n"], dtype: DTypeLike) -> "Sites":
        """Sites that are known by their numbers alone: their points have no coordinates."""
        return Sites(index, Points(jnp.zeros((len(index), 0), dtype)))

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.index != ABSENT

    def __getitem__(self, positions: Int[Array, " k"]) -> "Sites":
        return jax.tree.map(lambda part: as_local(part)[positions], self)

    def select(self, indices: Int[Array, " k"]) -> "Sites":
        """Some of the sites. A negative index gives an absent one."""
        # It borrows a neighbouring point, so that the points stay close together.
        return self[jnp.where(indices < 0, indices.max(initial=0), indices)].where(
            indices >= 0
        )

    def where(self, keep: Bool[Array, " n"]) -> "Sites":
        return Sites(jnp.where(keep, self.index, ABSENT), self.points)

    def coincide(self, other: "Sites") -> Bool[Array, "n m"]:
        """Which pairs are the same row, and so on the matrix's diagonal."""
        index = self.index[:, None]
        return (index == other.index[None, :]) & (index >= 0)


def kernel_block(kernel: KernelLike, a: Sites, b: Sites) -> Float[Array, "n m"]:
    """The kernel between two sets of sites, and zero where either is absent."""
    return _where_present(vectorised(kernel).pairwise(a.points, b.points), a, b)


def stored_block(a: Sites, b: Sites) -> Float[Array, "n m"]:
    """The entries that the points of `a` hold in the columns that `b` numbers."""
    return _where_present(jnp.take(a.points.value, b.index, axis=1, mode="clip"), a, b)


def _where_present(block: Array, a: Sites, b: Sites) -> Array:
    return jnp.where(a.present[:, None] & b.present[None, :], block, 0)


def strips(indices: Int[Array, " c"]) -> Int[Array, "strips width"]:
    """`indices` in narrow groups, padded with absent ones, to loop over whole columns."""
    count = -(-len(indices) // _STRIP)
    width = -(-len(indices) // count)
    padded = jnp.pad(indices, (0, count * width - len(indices)), constant_values=ABSENT)
    return padded.reshape(count, width).astype(jnp.int32)
