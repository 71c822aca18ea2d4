"""The kernel matrix between new points and a matrix's own."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..core.arguments import PerRow
from ..core.entry import entry
from ..core.lazy import Lazy
from ..core.memory import require_room
from ..kernels.points import Points
from .expansion import Expansion
from .rows import as_columns, shaped_like
from .sites import Sites, entries


class CrossMatrix(eqx.Module):
    """A lazy m × n kernel matrix, as `KernelMatrix.cross` returns."""

    expansion: Expansion
    points: Points

    def __repr__(self) -> str:
        return f"CrossMatrix(shape={self.shape}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        return self.points.value.shape[0], self.expansion.tiling.n

    @property
    def dtype(self) -> np.dtype:
        return self.expansion.schema.dtype

    __array__ = Lazy.__array__

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "m ..."]:
        weights = as_columns(other, "other", self.expansion.tiling, self.dtype)
        return shaped_like(self.expansion.with_weights(weights)(self.points), other)

    @entry
    def to_dense(self) -> Float[Array, "m n"]:
        require_room(self.shape, self.dtype)
        kernel, anchors = self.expansion.kernel, self.expansion.anchors
        block = self.expansion.stream(
            lambda points: entries(kernel, Sites.outside(points), anchors), self.points
        )
        return block[:, : self.shape[1]]
