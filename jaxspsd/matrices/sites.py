"""Rows of a matrix, in the form that its entries are computed from."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..kernels.base import KernelLike, evaluator
from ..kernels.points import Points

_STRIP = 64

ABSENT = -1
"""The index of padding and of dropped columns, whose entries are all zero."""
OUTSIDE = -2
"""The index of a point that is not one of the matrix's rows."""


class Sites(eqx.Module):
    """Row numbers and their points. A stored matrix's points are its rows of entries."""

    index: Int[Array, " n"]
    points: Points | None

    @staticmethod
    def outside(points: Points) -> "Sites":
        return Sites(jnp.full(points.value.shape[0], OUTSIDE, jnp.int32), points)

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.index != ABSENT

    def __getitem__(self, positions: Int[Array, " k"]) -> "Sites":
        return jax.tree.map(lambda part: part[positions], self)

    def where(self, keep: Bool[Array, " n"]) -> "Sites":
        return Sites(jnp.where(keep, self.index, ABSENT), self.points)

    def coincide(self, other: "Sites") -> Bool[Array, "n m"]:
        """Which pairs are the same row, and so on the matrix's diagonal."""
        index = self.index[:, None]
        return (index == other.index[None, :]) & (index >= 0)


def entries(kernel: KernelLike | None, a: Sites, b: Sites) -> Float[Array, "n m"]:
    """The block between two sets of sites. With no `kernel`, it is looked up."""
    assert a.points is not None
    if kernel is None:
        block = jnp.take(a.points.value, b.index, axis=1, mode="clip")
    else:
        assert b.points is not None
        block = evaluator(kernel).pairwise(a.points, b.points)
    return jnp.where(a.present[:, None] & b.present[None, :], block, 0)


def strips(indices: Int[Array, " c"]) -> Int[Array, "strips width"]:
    """`indices` in narrow groups, padded with absent ones, to loop over whole columns."""
    count = -(-len(indices) // _STRIP)
    width = -(-len(indices) // count)
    padded = jnp.pad(indices, (0, count * width - len(indices)), constant_values=ABSENT)
    return padded.reshape(count, width).astype(jnp.int32)
