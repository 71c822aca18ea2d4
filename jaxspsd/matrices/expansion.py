"""Weighted sums of kernel functions: how features and predictions reach new points."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.row_axes import PER_ROW
from ..core.transforms import constant
from ..inputs.checks import AbstractGuarded, require
from ..kernels.points import Points
from ..linalg.cholesky import times_inverse
from ..linalg.compensated import compensated_product
from ..tiles.tiling import Tiling
from .base import AbstractMatrix
from .sites import Sites
from .sources import AbstractSource, NewPoints


class AbstractExpansion(AbstractGuarded):
    """The function x ↦ Σᵢ k(x, anchorᵢ)·weights[i], with r outputs."""

    source: eqx.AbstractVar[AbstractSource]
    anchors: eqx.AbstractVar[Sites]
    weights: eqx.AbstractVar[Array]
    sums_over_rows: eqx.AbstractClassVar[bool]
    """Whether every row of the matrix is an anchor."""

    @abc.abstractmethod
    def block(self, points: Points) -> Float[Array, "m r"]:
        """The values at one tile of points."""

    @abc.abstractmethod
    def times(self, matrix: Float[Array, "r k"]) -> "AbstractExpansion":
        """The expansion whose values are this one's times `matrix`."""

    def evaluate(
        self, function: Callable[[Points], Any], new: NewPoints
    ) -> tuple[Tiling, Any]:
        """The source's `evaluate`, for a `function` that calls `block`."""
        return self.source.evaluate(function, new, sums_over_rows=self.sums_over_rows)

    def __call__(
        self, new: NewPoints, finish: Callable[[Array], Array] = lambda rows: rows
    ) -> Array:
        """The values at a user's new points, with `finish` applied to their rows."""
        return self.source.stream(
            self.block, new, finish, sums_over_rows=self.sums_over_rows
        )


class SiteExpansion(AbstractExpansion):
    """On a few columns or landmarks."""

    source: AbstractSource
    anchors: Sites
    weights: Float[Array, "c r"]
    lower: Float[Array, "c r"] | None
    """L, if the weights are L⁻ᵀ. Substitution with it keeps more digits than they do."""
    sums_over_rows: ClassVar[bool] = False

    def __init__(
        self,
        source: AbstractSource,
        sites: Sites,
        weights: Array,
        lower: Array | None = None,
    ):
        self.source = source
        self.anchors = source.as_anchors(sites)
        self.weights = weights
        self.lower = constant(lower)

    def block(self, points: Points) -> Float[Array, "m r"]:
        entries = self.source.block(points, self.anchors)
        if self.lower is None:
            return entries @ self.weights
        return times_inverse(entries, self.lower, self.weights)

    def times(self, matrix: Float[Array, "r k"]) -> "SiteExpansion":
        # The weights invert an ill-conditioned matrix, so they are large and cancel here.
        weights = compensated_product(self.weights, matrix)
        return SiteExpansion(self.source, self.anchors, weights)


class RowExpansion(AbstractExpansion):
    """On all the matrix's rows, as projections and exact solves give."""

    source: AbstractSource
    anchors: Sites = eqx.field(metadata=PER_ROW)
    weights: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    sums_over_rows: ClassVar[bool] = True

    @staticmethod
    def of(K: AbstractMatrix, weights: Float[Array, "padded r"]) -> "RowExpansion":
        source = K.source()
        return RowExpansion(source, source.as_anchors(K.sites), weights)

    def block(self, points: Points) -> Float[Array, "m r"]:
        def part(anchors: Sites, weights: Array) -> Array:
            return self.source.block(points, anchors) @ weights

        return self.source.tiling.sum(part, self.anchors, self.weights)

    def times(self, matrix: Float[Array, "r k"]) -> "RowExpansion":
        return RowExpansion(self.source, self.anchors, self.weights @ matrix)


class Predictor(eqx.Module):
    """An expansion inside a result, which remembers whether its input was good."""

    _expansion: AbstractExpansion
    ok: Bool[Array, ""]

    def __init__(self, expansion: AbstractExpansion):
        self._expansion, self.ok = expansion, jnp.array(True)

    @property
    def source(self) -> AbstractSource:
        return self._expansion.source

    def convert(self, x_new: Any) -> NewPoints:
        return self.source.convert(x_new)

    def expansion(self) -> AbstractExpansion:
        """The expansion, once it is checked to be usable."""
        require_usable(self.ok)
        return self._expansion


def require_usable(ok: Bool[Array | np.ndarray, "..."]) -> None:
    """Refuse a batch of results, and one that was built from bad values."""
    if ok.ndim > 0:
        raise ValueError(
            f"This is a batch of {ok.shape} results, as `vmap` returns. Use it inside a "
            "`vmap`."
        )
    require(ok, "This result was built from bad input under a trace.")
