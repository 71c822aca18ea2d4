"""Weighted sums of kernel functions: how anything extends to new points."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.checks import Opaque, require, require_finite
from ..core.labels import Schema, fingerprint, require_same_order
from ..kernels.base import KernelLike, evaluator, require_digits
from ..kernels.points import Points, as_points, read_points
from ..kernels.rounding import Rounding
from ..linalg.compensated import compensated_product
from .base import Matrix, with_finite_entries
from .sites import Sites, entries
from .tiling import Tiling


class Expansion(Opaque):
    """The function x ↦ Σᵢ k(x, anchorᵢ)·weights[i].

    The anchors are a few sites, or all the matrix's rows. For a stored matrix there is
    no kernel, and a new point is its row of the m × n cross block.
    """

    kernel: KernelLike | None
    anchors: Sites
    weights: Float[Array, "*groups anchors r"]
    tiling: Tiling
    """The matrix's."""
    stored_variance: Float[Array, ""] | None
    """A stored matrix's diagonal entry, if they are all equal, and else −1."""
    on_all_rows: bool = eqx.field(static=True)
    schema: Schema

    @staticmethod
    def over(
        K: Matrix, anchors: Sites, weights: Array, on_all_rows: bool = False
    ) -> "Expansion":
        if K.kernel is None:
            anchors = Sites(anchors.index, None)
        return Expansion(
            K.kernel,
            anchors,
            weights,
            K.tiling,
            K.common_variance(),
            on_all_rows,
            K.schema,
        )

    @staticmethod
    def over_rows(K: Matrix, weights: Array) -> "Expansion":
        return Expansion.over(K, K.sites, weights, on_all_rows=True)

    def with_weights(self, weights: Array) -> "Expansion":
        return eqx.tree_at(lambda expansion: expansion.weights, self, weights)

    def times(self, matrix: Float[Array, "r k"]) -> "Expansion":
        # Whitening's large weights cancel here. With n rows, the split costs too much.
        product = jnp.matmul if self.on_all_rows else compensated_product
        return self.with_weights(product(self.weights, matrix))

    def convert(self, x_new: Any) -> Points:
        """A user's new points, matched to K's by their labels. Call it outside `jit`."""
        array, columns = read_points(x_new, "x_new", may_be_empty=True)
        points = as_points(array, "x_new")
        if self.kernel is None:
            labels = fingerprint(x_new, "columns")
            require_same_order(self.schema.rows, labels, "`x_new.columns`", "`K`")
        points = points.in_order_of(self.schema.columns, columns, "x_new")
        return self._shaped(points, "x_new")

    def _shaped(self, points: Points, name: str) -> Points:
        if self.anchors.points is None:
            shape, what = (self.tiling.n,), "the block between m new rows and K's"
        else:
            shape = self.anchors.points.value.shape[self.anchors.index.ndim :]
            what = "m points like K's"
        if points.value.shape == (0, 1):  # An empty list.
            return jax.tree.map(lambda part: part.reshape(0, *shape), points)
        if points.value.shape[1:] != shape:
            raise ValueError(
                f"`{name}` must be {what}, of shape (m, {', '.join(map(str, shape))}), "
                f"but has shape {points.value.shape}."
            )
        return points

    def read(self, points: Points, name: str = "x_new") -> Points:
        """`points`, checked to be like the anchors, and in their dtype."""
        points, own = self._shaped(points, name), self.anchors.points
        points = points.astype(self.weights.dtype)
        if own is not None and own.are_wide_integers and not points.integral:
            # A callable that was given integers now gets floats, on both sides.
            assert self.kernel is not None and own.remainder is not None
            rounded = Points(jnp.asarray(own.value))
            coarse = jnp.any(own.remainder != 0, axis=0)
            require_digits(self.kernel, Rounding.assumed(rounded, coarse), name)
        return points

    def block(self, points: Points) -> Float[Array, "m r"]:
        """The values at one tile of points."""
        sites = Sites.outside(points)

        def part(anchors: Sites, weights: Array) -> Array:
            return entries(self.kernel, sites, anchors) @ weights

        if self.on_all_rows:
            return self.tiling.sum(part, self.anchors, self.weights)
        return part(self.anchors, self.weights)

    def stream(self, function: Callable[[Points], Any], points: Points) -> Any:
        """Apply `function` to a user's new points, tile by tile."""
        points = self.read(points)
        require_finite(points.value, "x_new")
        if self.kernel is not None:
            evaluator(self.kernel).check()
        if len(points.value) == 0:
            one = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), points)
            shapes = jax.eval_shape(function, one)
            return jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), shapes)
        # A sum over all the anchors already uses the mesh.
        mesh = None if self.on_all_rows else self.tiling.mesh
        tiling = Tiling(
            points.value.shape[0], self.tiling.block_size, mesh, self.tiling.progress
        )
        padded = jax.tree.map(lambda part: tiling.pad(part, "edge"), points)
        result = jax.tree.map(tiling.unpad, tiling.map(function, padded, shown=True))
        return jax.tree.map(with_finite_entries, result)

    def __call__(self, points: Points) -> Float[Array, "m r"]:
        return self.stream(self.block, points)


class Fitted(eqx.Module):
    """An expansion inside a result. It remembers whether that was built from good input."""

    _expansion: Expansion
    ok: Bool[Array, ""]

    def __init__(self, expansion: Expansion):
        self._expansion, self.ok = expansion, jnp.array(True)

    def convert(self, x_new: Any) -> Points:
        return self._expansion.convert(x_new)

    def expansion(self) -> Expansion:
        if self.ok.ndim > 0:
            raise ValueError(
                f"This is a batch of {self.ok.shape} results, as `vmap` returns. Use it "
                "inside a `vmap`."
            )
        require(self.ok, "This result was built from bad input under a trace.")
        return self._expansion
