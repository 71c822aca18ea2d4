"""Where the entries between new points and a matrix's rows come from.

A result keeps its matrix's *source*, and not the matrix. The source reads a user's new
points, checks them against the matrix's own, and streams them in tiles.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..inputs.checks import require, require_finite, with_finite_entries
from ..inputs.host import is_plain_call, on_host
from ..inputs.labels import Fingerprint, Schema, fingerprint, require_same_order
from ..kernels.base import KernelLike, require_digits, vectorised
from ..kernels.points import Points, as_points, read_points
from ..kernels.rounding import Rounding
from ..tiles.tiling import Tiling
from .sites import Sites, kernel_block, stored_block


class NewPoints(eqx.Module):
    """A user's new points, on their way into a compiled program."""

    points: Points
    column_labels: Fingerprint | None = None
    batch: Tiling | None = None
    """Their tiling, if they are already padded to a bucket."""

    @property
    def count(self) -> int:
        return len(self.points.value) if self.batch is None else self.batch.n

    def unpadded(self) -> "NewPoints":
        """The points alone. Call it outside `jit`."""
        points = jax.tree.map(lambda part: on_host(part)[: self.count], self.points)
        return NewPoints(points, self.column_labels)

    def padded(
        self, rows: Array | np.ndarray, mode: str = "constant"
    ) -> Array | np.ndarray:
        """An argument with a row for each point, or a scalar, padded as the points are."""
        return (
            self.batch.pad(rows, mode) if self.batch is not None and rows.ndim else rows
        )


class AbstractSource(eqx.Module):
    """What is left of a matrix without its rows."""

    tiling: eqx.AbstractVar[Tiling]
    schema: eqx.AbstractVar[Schema]
    point_shape: eqx.AbstractVar[tuple[int, ...]]
    expected: eqx.AbstractClassVar[str]
    """What new points must be, in the words of an error message."""

    @abc.abstractmethod
    def block(self, points: Points, anchors: Sites) -> Float[Array, "m c"]:
        """The entries between new points and some of the matrix's sites."""

    @abc.abstractmethod
    def as_anchors(self, sites: Sites) -> Sites:
        """As much of `sites` as `block` needs."""

    @abc.abstractmethod
    def prior_variance(self, points: Points) -> Float[Array, " m"]:
        """k(x, x) at new points, if `require_prior_variance` passes."""

    def require_prior_variance(self) -> None:
        """Refuse to go on if k(x, x) is not known at new points."""

    @abc.abstractmethod
    def require_usable(self, new: NewPoints, name: str) -> None:
        """Refuse new points of the right shape that would give wrong entries."""

    def convert(self, x_new: Any) -> NewPoints:
        """A user's new points, matched to K's by their labels. Call it outside `jit`."""
        array, columns = read_points(x_new, "x_new", may_be_empty=True)
        points = as_points(array, "x_new").in_order_of(
            self.schema.columns, columns, "x_new"
        )
        points, labels = self.shaped(points, "x_new"), self._column_labels(x_new)
        if not (is_plain_call() and self.tiling.mesh is None and len(array)):
            return NewPoints(points, labels)
        own = self.tiling
        batch = Tiling(len(array), own.block_size, None, own.progress, "batch")
        return NewPoints(
            jax.tree.map(lambda a: batch.pad(a, "edge"), points), labels, batch
        )

    def _column_labels(self, x_new: Any) -> Fingerprint | None:
        return None

    def shaped(self, points: Points, name: str) -> Points:
        """`points`, checked to have the shape of the matrix's own."""
        shape = self.point_shape
        if points.value.shape == (0, 1):  # An empty list.
            return jax.tree.map(lambda part: part.reshape(0, *shape), points)
        if points.value.shape[1:] != shape:
            fault = f"has shape {points.value.shape}."
            if points.value.shape == (*shape, 1):
                fault = "is one vector. For one point, pass a table of one row."
            raise ValueError(
                f"`{name}` must be {self.expected}, of shape "
                f"(m, {', '.join(map(str, shape))}), but {fault}"
            )
        return points

    def read(self, new: NewPoints, name: str) -> Points:
        """The checked points, in the matrix's dtype."""
        points = new.points.astype(self.schema.dtype)
        require_finite(points.value, name)
        self.require_usable(NewPoints(points, new.column_labels), name)
        return points

    def stream(
        self,
        function: Callable[..., Any],
        new: NewPoints,
        finish: Callable[[Any], Any] = lambda rows: rows,
        *others: Array,
        sums_over_rows: bool,
    ) -> Any:
        """`evaluate`, then `finish` on all the rows, as a result for the user."""
        if len(new.points.value) == 0:
            none = self.read(new, "x_new"), *others
            one = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), none)
            shapes = jax.eval_shape(function, *one)
            return finish(
                jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), shapes)
            )
        tiling, rows = self.evaluate(
            function, new, *others, sums_over_rows=sums_over_rows
        )
        return jax.tree.map(tiling.result, finish(rows))

    def evaluate(
        self,
        function: Callable[..., Any],
        new: NewPoints,
        *others: Array,
        sums_over_rows: bool,
    ) -> tuple[Tiling, Any]:
        """The new points' tiling, and `function` of each tile. Padding repeats a point.

        `others` are further arguments of `function`, with a row for each point.
        A function that `sums_over_rows` of the matrix uses the mesh for that sum. For any
        other, the new points are split over the mesh.
        """
        points, own = self.read(new, "x_new"), self.tiling
        mesh = None if sums_over_rows else own.mesh
        tiling = new.batch or Tiling(
            len(points.value), own.block_size, mesh, own.progress
        )
        padded = jax.tree.map(lambda part: tiling.pad(part, "edge"), (points, *others))
        rows = tiling.map(function, *padded, with_progress=True)
        return tiling, jax.tree.map(with_finite_entries, rows)


class KernelSource(AbstractSource):
    """A kernel, which is evaluated on new points."""

    tiling: Tiling
    schema: Schema
    point_shape: tuple[int, ...] = eqx.field(static=True)
    kernel: KernelLike
    as_floats: Rounding | None
    """How floats would round the matrix's points, if those are wide integers."""
    expected: ClassVar[str] = "m points like the training ones"

    def block(self, points: Points, anchors: Sites) -> Float[Array, "m c"]:
        return kernel_block(self.kernel, Sites.outside(points), anchors)

    def as_anchors(self, sites: Sites) -> Sites:
        return sites

    def prior_variance(self, points: Points) -> Float[Array, " m"]:
        return vectorised(self.kernel).diagonal(points)

    def require_usable(self, new: NewPoints, name: str) -> None:
        vectorised(self.kernel).check()
        vectorised(self.kernel)._require_points(new.points, name)
        if self.as_floats is not None and not new.points.integral:
            # A callable that was given integers now gets floats, on both sides.
            require_digits(self.kernel, self.as_floats, name)


def with_kernel(source: AbstractSource, what: str) -> KernelSource:
    """`source`, for something that needs the entries between new points."""
    if not isinstance(source, KernelSource):
        raise TypeError(
            f"{what} needs the kernel, but `K` was an array or an operator, which has "
            "none. Build it as a `KernelMatrix`."
        )
    return source


class StoredSource(AbstractSource):
    """No kernel: a new point is its row of the m × n block against the matrix's rows."""

    tiling: Tiling
    schema: Schema
    point_shape: tuple[int, ...] = eqx.field(static=True)
    mean_diagonal: Float[Array, ""]
    has_constant_diagonal: Bool[Array, ""]
    expected: ClassVar[str] = "the block between m new rows and K's"

    def block(self, points: Points, anchors: Sites) -> Float[Array, "m c"]:
        return stored_block(Sites.outside(points), anchors)

    def as_anchors(self, sites: Sites) -> Sites:
        return Sites.numbered(sites.index, self.schema.dtype)

    def prior_variance(self, points: Points) -> Float[Array, " m"]:
        return jnp.full(len(points.value), self.mean_diagonal)

    def require_prior_variance(self) -> None:
        require(
            self.has_constant_diagonal,
            "`prior_variance` is needed: `K` has no kernel, and no constant diagonal, to "
            "give k(x, x) at the new points. Pass it, or call `mean`.",
        )

    def require_usable(self, new: NewPoints, name: str) -> None:
        require_same_order(
            self.schema.rows, new.column_labels, f"`{name}.columns`", "`K`"
        )

    def _column_labels(self, x_new: Any) -> Fingerprint | None:
        return fingerprint(x_new, "columns")
