"""The low-rank part of an approximation: B(RRᵀ − Δ)Bᵀ.

B is a tall basis, R a small root and Δ a small PSD matrix. The features are BR.
Δ is what spectral shifting takes off the span of B, having added it everywhere.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.checks import Opaque
from ..linalg.dense import block_diagonal, half_gram, inner, safe_sqrt
from ..linalg.whitening import polishing
from ..matrices.basis import whitening
from ..matrices.products import gram, weighted_gram
from ..matrices.random import gaussian
from ..matrices.tiling import Tiling


class LowRank(Opaque):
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
    def core(self) -> Float[Array, "r r"] | None:
        """RRᵀ − Δ, or `None` for the identity."""

    @abc.abstractmethod
    def root(self) -> Float[Array, "r r"] | None:
        """R, or `None` for the identity."""

    def scatter(self, mean: Float[Array, "1 r"]) -> Float[Array, "r r"]:
        """The Gram matrix of B − `mean`, which is B's mean row, or zero."""
        real = self.tiling.is_real().astype(mean.dtype)
        return self.gram(real) - self.tiling.n * mean.T @ mean

    def core_times(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        core = self.core()
        return small if core is None else core @ small

    def root_times(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        root = self.root()
        return small if root is None else root @ small

    def residual_sample(
        self, shift: Array, count: int, key: PRNGKeyArray
    ) -> Float[Array, "padded count"]:
        """Draws with covariance diag(shift) − BΔBᵀ: all that the features leave out."""
        noise = gaussian(self.tiling, count, shift.dtype, key)
        return safe_sqrt(shift).reshape(-1, 1) * noise


class Factor(LowRank):
    """BBᵀ, with B stored whole."""

    tiling: Tiling
    basis: Float[Array, "padded r"]

    @property
    def width(self) -> int:
        return self.basis.shape[-1]

    def project(self, rows: Float[Array, "padded k"]) -> Float[Array, "r k"]:
        return inner(self.basis, rows)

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

        def part(rows: Array) -> Array:
            return jnp.sum(rows * (rows if core is None else rows @ core), axis=1)

        return self.tiling.map(part, self.basis)

    def core(self) -> Float[Array, "r r"] | None:
        return None

    def root(self) -> Float[Array, "r r"] | None:
        return None


class Deflated(Factor):
    """B(RRᵀ − Δ)Bᵀ, where B is one or more groups of columns, side by side.

    Group g times `polish[g]` is an orthonormal basis. Δ takes `deflations[g]` off its
    span, and the approximation's shift is their sum.
    """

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

    def residual_sample(
        self, shift: Array, count: int, key: PRNGKeyArray
    ) -> Float[Array, "padded count"]:
        groups, roots = len(self.deflations), safe_sqrt(self.deflations)
        noise = gaussian(self.tiling, groups * count, shift.dtype, key)
        noise = noise.reshape(-1, groups, count)
        bases = self.basis.reshape(self.tiling.padded, groups, -1)
        inside = self._projectors(roots) @ jnp.einsum("ngc,ngk->gck", bases, noise)
        whole = jnp.einsum("g,ngk->nk", roots, noise)
        return whole - self.expand(inside.reshape(-1, count))
