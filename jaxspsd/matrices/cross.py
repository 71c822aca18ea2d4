"""The kernel matrix between new points and a matrix's own."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..core.entry import entry
from ..inputs.arguments import PerRow
from ..inputs.lazy import AbstractLazy
from ..tiles.memory import require_room
from ..tiles.rows import as_columns, shaped_like
from .expansion import RowExpansion
from .sites import Sites
from .sources import AbstractSource, NewPoints


class CrossMatrix(eqx.Module):
    """A lazy m × n kernel matrix, as `KernelMatrix.cross` returns."""

    source: AbstractSource
    sites: Sites
    new: NewPoints

    def __repr__(self) -> str:
        return f"CrossMatrix(shape={self.shape}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        return self.new.count, self.source.tiling.n

    @property
    def dtype(self) -> np.dtype:
        return self.source.schema.dtype

    __array__ = AbstractLazy.__array__

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "m ..."]:
        weights = as_columns(other, "other", self.source.tiling, self.dtype)
        expansion = RowExpansion(self.source, self.sites, weights)
        return expansion(self.new, lambda rows: shaped_like(rows, other))

    @entry
    def to_dense(self) -> Float[Array, "m n"]:
        require_room(
            shape := (len(self.new.points.value), self.source.tiling.n), self.dtype
        )
        return self.source.stream(
            lambda points: self.source.block(points, self.sites),
            self.new,
            lambda block: block[:, : shape[1]],
            sums_over_rows=True,
        )
