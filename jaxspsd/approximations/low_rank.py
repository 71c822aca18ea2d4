"""The low-rank part of an approximation: B(RRᵀ − Δ)Bᵀ.

B is the tall *basis*, R a small *root*, and RRᵀ − Δ the *core*. The *features* are BR. Δ is
zero except in spectral shifting, whose residual δI covers the span of B too: the
*deflation* Δ takes it off that span again.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.row_axes import PER_ROW
from ..inputs.checks import AbstractGuarded
from ..linalg.dense import (
    Identity,
    block_diagonal,
    half_gram,
    inner,
    nonzero,
    safe_sqrt,
    transposed_times,
)
from ..linalg.whitening import polishing
from ..tall.basis import whitening
from ..tall.products import gram, weighted_gram
from ..tiles.tiling import Tiling


class AbstractLowRank(AbstractGuarded):
    """The operations that solves, eigenpairs and applications are built from."""

    tiling: eqx.AbstractVar[Tiling]
    basis: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns of B."""

    @abc.abstractmethod
    def project(self, rows: Float[Array, "padded k"]) -> Float[Array, "r k"]:
        """Bᵀ·rows."""

    @abc.abstractmethod
    def expand(self, small: Float[Array, "r k"]) -> Float[Array, "padded k"]:
        """B·small."""

    @abc.abstractmethod
    def rows_at(self, indices: Array) -> Float[Array, "k r"]:
        """B[indices]."""

    @abc.abstractmethod
    def gram(self, weights: Float[Array, " padded"]) -> Float[Array, "r r"]:
        """Bᵀ·diag(weights)·B, for non-negative weights."""

    @abc.abstractmethod
    def coordinates(self) -> tuple[Array, Array, Array]:
        """T and S such that Q = BT is orthonormal and B = QS; and Q's live columns."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " padded"]: ...

    @abc.abstractmethod
    def core(self) -> Float[Array, "r r"] | Identity:
        """RRᵀ − Δ."""

    @abc.abstractmethod
    def root(self) -> Float[Array, "r r"] | Identity:
        """R."""

    def scatter(self, mean: Float[Array, "1 r"]) -> Float[Array, "r r"]:
        """The Gram matrix of B − `mean`, which is B's mean row, or zero."""
        real = self.tiling.is_real().astype(mean.dtype)
        return self.gram(real) - self.tiling.real_rows * mean.T @ mean

    def core_times(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return self.core() @ small

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self.expand(self.core_times(self.project(rows)))

    def sample_with(
        self,
        residual: Callable[[int, PRNGKeyArray], Array],
        count: int,
        key: PRNGKeyArray,
    ) -> Float[Array, "padded count"]:
        """Draws of this part plus a residual, given a function for its draws."""
        feature_key, residual_key = jax.random.split(key)
        weights = jax.random.normal(feature_key, (self.width, count), self.basis.dtype)
        draws = self.expand(self.root() @ weights)
        return draws + self.sample_rest(lambda k: residual(k, residual_key), count)

    def sample_rest(
        self, draw: Callable[[int], Array], count: int
    ) -> Float[Array, "padded count"]:
        """Draws of all that the features leave out: the residual, less BΔBᵀ.

        `draw(count)` gives the residual's own.
        """
        return draw(count)


class AbstractFactor(AbstractLowRank):
    """A low-rank part whose basis is stored whole, as a row array."""

    @property
    def width(self) -> int:
        return self.basis.shape[-1]

    def project(self, rows: Float[Array, "padded k"]) -> Float[Array, "r k"]:
        return transposed_times(self.basis, rows)

    def expand(self, small: Float[Array, "r k"]) -> Float[Array, "padded k"]:
        return self.basis @ small

    def rows_at(self, indices: Array) -> Float[Array, "k r"]:
        return self.tiling.take(self.basis, indices)

    def gram(self, weights: Float[Array, " padded"]) -> Float[Array, "r r"]:
        return weighted_gram(self.tiling, self.basis, weights)

    def scatter(self, mean: Float[Array, "1 r"]) -> Float[Array, "r r"]:
        def centred(rows: Array, real: Array) -> Array:
            return jnp.where(real[:, None], rows - mean, 0)

        return gram(self.tiling, self.basis, self.tiling.is_real(), of=centred)

    def coordinates(self) -> tuple[Array, Array, Array]:
        rough = whitening(self.tiling, self.basis)

        def part(rows: Array) -> tuple[Array, Array]:
            nearly = rows @ rough
            return half_gram(nearly), inner(nearly, rows)

        half, overlap = self.tiling.sum(part, self.basis)
        polish, live = polishing(half + half.T)
        return rough @ polish, polish.T @ overlap, live

    def diagonal(self) -> Float[Array, " padded"]:
        core = self.core()
        return self.tiling.map(
            lambda rows: jnp.sum(rows * (rows @ core), 1), self.basis
        )


class Factor(AbstractFactor):
    """BBᵀ."""

    tiling: Tiling
    basis: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)

    def core(self) -> Identity:
        return Identity()

    def root(self) -> Identity:
        return Identity()


class DeflatedFactor(AbstractFactor):
    """B(RRᵀ − Δ)Bᵀ, where B is one or more groups of columns, side by side.

    Group g times `polish[g]` is an orthonormal basis. Δ takes `deflations[g]` off its
    span. The residual beside it is the identity times their sum.
    """

    tiling: Tiling
    basis: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    core_root: Float[Array, "r r"]
    polish: Float[Array, "groups c c"]
    deflations: Float[Array, " groups"]

    def root(self) -> Float[Array, "r r"]:
        return self.core_root

    def _projectors(
        self, weights: Float[Array, " groups"]
    ) -> Float[Array, "groups c c"]:
        return weights[:, None, None] * (self.polish @ self.polish.mT)

    def core(self) -> Float[Array, "r r"]:
        deflation = block_diagonal(self._projectors(self.deflations))
        return self.core_root @ self.core_root.T - deflation

    def core_times(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        grouped = small.reshape(len(self.deflations), -1, small.shape[1])
        inside = self.deflations[:, None, None] * (
            self.polish @ (self.polish.mT @ grouped)
        )
        return self.core_root @ (self.core_root.T @ small) - inside.reshape(small.shape)

    def sample_rest(
        self, draw: Callable[[int], Array], count: int
    ) -> Float[Array, "padded count"]:
        # Each group has its share of the residual, outside its own span.
        groups = len(self.deflations)
        shares = safe_sqrt(self.deflations / nonzero(self.deflations.sum()))
        draws = draw(groups * count).reshape(-1, groups, count)
        bases = self.basis.reshape(self.tiling.padded, groups, -1)
        inside = self._projectors(shares) @ jnp.einsum("ngc,ngk->gck", bases, draws)
        whole = jnp.einsum("g,ngk->nk", shares, draws)
        return whole - self.expand(inside.reshape(-1, count))
