"""MEKA's low-rank part: a block-diagonal basis around a block-sparse core."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from ...approximations.low_rank import AbstractLowRank
from ...linalg.cholesky import factor_core
from ...linalg.dense import block_diagonal
from ...tiles.tiling import Tiling


def assemble(
    blocks: Float[Array, "b k k"],
    links: Float[Array, "p k k"],
    pairs: Int[Array, "p 2"],
) -> Float[Array, "b*k b*k"]:
    """The symmetric matrix with these diagonal blocks, and these links above them."""
    b, k, _ = blocks.shape
    upper = jnp.zeros((b, k, b, k), blocks.dtype)
    upper = upper.at[pairs[:, 0], :, pairs[:, 1]].set(links).reshape(b * k, b * k)
    return block_diagonal(blocks) + upper + upper.T


class BlockSparse(AbstractLowRank):
    """Q(L + CCᵀ − Δ)Qᵀ. Cluster i has rows `members[i]`, and its own orthonormal basis.

    L is `blocks` and `links`, C is `correction`, and L + CCᵀ is PSD. Δ takes
    `deflations[i]` off the span of cluster i's basis.
    """

    tiling: Tiling
    basis: Float[Array, "b m k"]
    live: Bool[Array, "b k"]
    members: Int[Array, "b m"]
    blocks: Float[Array, "b k k"]
    links: Float[Array, "p k k"]
    pairs: Int[Array, "p 2"]
    correction: Float[Array, "r w"]
    deflations: Float[Array, " b"]

    @property
    def width(self) -> int:
        return self.basis.shape[-3] * self.basis.shape[-1]

    def _by_cluster(self, small: Float[Array, "r j"]) -> Float[Array, "b k j"]:
        return small.reshape(*self.live.shape, small.shape[1])

    def in_row_order(
        self, clustered: Shaped[Array, "b m ..."]
    ) -> Shaped[Array, "padded ..."]:
        rows = jnp.zeros((self.tiling.padded, *clustered.shape[2:]), clustered.dtype)
        return rows.at[self.members].set(
            clustered, mode="drop", wrap_negative_indices=False
        )

    def project(self, rows: Float[Array, "padded j"]) -> Float[Array, "r j"]:
        return (self.basis.mT @ rows[self.members]).reshape(self.width, -1)

    def expand(self, small: Float[Array, "r j"]) -> Float[Array, "padded j"]:
        return self.in_row_order(self.basis @ self._by_cluster(small))

    def rows_at(self, indices: Array) -> Float[Array, "j r"]:
        b, m, k = self.basis.shape
        slots = self.in_row_order(jnp.arange(b * m).reshape(b, m))[indices]
        own = jax.nn.one_hot(slots // m, b, dtype=self.basis.dtype)
        rows = self.basis.reshape(b * m, k)[slots]
        return (own[:, :, None] * rows[:, None, :]).reshape(-1, self.width)

    def gram(self, weights: Float[Array, " padded"]) -> Float[Array, "r r"]:
        weighted = weights[self.members][..., None] * self.basis
        return block_diagonal(self.basis.mT @ weighted)

    def coordinates(self) -> tuple[Array, Array, Array]:
        identity = jnp.diag(self.live.reshape(-1).astype(self.basis.dtype))
        return identity, identity, self.live.reshape(-1)

    def _deflation(self) -> Float[Array, " r"]:
        return jnp.where(self.live, self.deflations[:, None], 0).reshape(-1)

    def diagonal(self) -> Float[Array, " padded"]:
        within = jnp.sum((self.basis @ self.blocks) * self.basis, axis=2)
        thin = self.basis @ self._by_cluster(self.correction)
        within += jnp.sum(thin * thin, axis=2)
        within -= self.deflations[:, None] * jnp.sum(jnp.square(self.basis), axis=2)
        return self.in_row_order(within)

    def _definite_core(self) -> Float[Array, "r r"]:
        sparse = assemble(self.blocks, self.links, self.pairs)
        return sparse + self.correction @ self.correction.T

    def core(self) -> Float[Array, "r r"]:
        return self._definite_core() - jnp.diag(self._deflation())

    def root(self) -> Float[Array, "r r"]:
        return factor_core(self._definite_core()).root

    def core_times(self, small: Float[Array, "r j"]) -> Float[Array, "r j"]:
        def add_link(total: Array, link: tuple[Array, Array]) -> tuple[Array, None]:
            block, (i, j) = link
            return total.at[i].add(block @ parts[j]).at[j].add(block.T @ parts[i]), None

        parts = self._by_cluster(small)
        sparse, _ = jax.lax.scan(
            add_link, self.blocks @ parts, (self.links, self.pairs)
        )
        thin = self.correction @ (self.correction.T @ small)
        return sparse.reshape(small.shape) + thin - self._deflation()[:, None] * small

    def sample_rest(
        self, draw: Callable[[int], Array], count: int
    ) -> Float[Array, "padded count"]:
        # In a cluster that is deflated, the deflation is all of the residual.
        draws, deflated = draw(count), self._deflation()[:, None] > 0
        return draws - self.expand(jnp.where(deflated, self.project(draws), 0))
