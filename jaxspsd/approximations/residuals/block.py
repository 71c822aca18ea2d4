"""A residual that is kept whole within groups of similar rows, and is zero between them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ...core.row_axes import PER_ROW
from ...core.transforms import constant
from ...kernels.distances import finer_distances
from ...linalg.cholesky import PIVOT_FLOOR, pivoted_factor
from ...linalg.dense import epsilon, nonzero, squared_norms, transposed_times
from ...linalg.whitener import whitener_of
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import Groups
from ...tall.batches import for_each, gram_of_each, rows_of
from ...tiles.random import gaussian
from ...tiles.tiling import Tiling
from ..low_rank import AbstractLowRank
from .base import AbstractResidual, AbstractResidualSolver


def significance(
    diagonal: Float[Array, " k"], captured: Float[Array, " k"]
) -> Float[Array, " k"]:
    """A weight for each row of K − FFᵀ, given the diagonals of K and of FFᵀ.

    It is 0 where their difference is round-off, and rises to 1 at twice that size.
    The round-off in a row of F shifts that row's whole residual one way. In a block of m
    similar rows this makes eigenvalues near ±m·eps, which can outweigh the noise.
    """
    floor = PIVOT_FLOOR * epsilon(diagonal) * jnp.abs(diagonal)
    return constant(jnp.clip(jnp.abs(diagonal - captured) / nonzero(floor) - 1, 0, 1))


@finer_distances()
def residual_block(
    K: AbstractEntryMatrix, factor: Float[Array, "padded r"], rows: Int[Array, " k"]
) -> Float[Array, "k k"]:
    """(K − FFᵀ)[rows, rows], and zero where a row is negative or round-off."""
    sites, features = K.sites.select(rows), rows_of(factor, rows)
    weights = significance(K.diagonal_at(sites), squared_norms(features))
    residual = K.block(sites, sites) - features @ features.T
    return weights[:, None] * residual * weights[None, :]


def with_noise(
    block: Float[Array, "k k"], noise: Float[Array, "..."], rows: Int[Array, " k"]
) -> Float[Array, "k k"]:
    """`block` plus the noise of its `rows`.

    An absent row gets a unit diagonal, which changes no solve and no determinant.
    """
    return block + jnp.diag(
        jnp.where(rows >= 0, rows_of(noise, rows) if noise.ndim else noise, 1)
    )


class BlockSolver(AbstractResidualSolver):
    """Each group's block plus noise, as the inverse of its Cholesky factor."""

    tiling: Tiling
    members: Int[Array, "groups size"]
    places: Int[Array, " padded"] = eqx.field(metadata=PER_ROW)
    whiteners: Float[Array, "groups size size"]

    def solve(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        whitened = self.whiteners @ rows_of(rows, self.members)
        solved = transposed_times(self.whiteners, whitened)
        return rows_of(jax.lax.collapse(solved, 0, 2), self.places)

    def _pivots(self) -> Float[Array, "groups size"]:
        return jnp.diagonal(self.whiteners, axis1=1, axis2=2) ** -2

    def logdet(self) -> Float[Array, ""]:
        return jnp.log(self._pivots()).sum()

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        return rows_of(jnp.sum(self.whiteners**2, axis=1).ravel(), self.places)

    def least_pivot(self) -> Float[Array, ""]:
        return jnp.where(
            self.members >= 0, jnp.nan_to_num(self._pivots()), jnp.inf
        ).min()

    def gram(self, low_rank: AbstractLowRank) -> Float[Array, "r r"]:
        def whitened(whitener: Array, rows: Array) -> Array:
            return whitener @ rows_of(low_rank.basis, rows)

        size = self.members.shape[1]
        entries = size * max(size, low_rank.width)
        stacks = self.whiteners, self.members
        return gram_of_each(whitened, *stacks, entries=entries, mesh=self.tiling.mesh)


class BlockResidual(AbstractResidual):
    """`share`·K − FFᵀ within each of the `groups`."""

    tiling: Tiling
    groups: Groups
    places: Int[Array, " padded"] = eqx.field(metadata=PER_ROW)
    blocks: Float[Array, "groups size size"]
    share: Float[Array, ""]
    """1, or the sum of an ensemble's weights."""

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        return self._by_row(self.blocks @ rows_of(rows, self.groups.members))

    def _by_row(self, by_group: Array) -> Array:
        return self.tiling.sharded(
            rows_of(jax.lax.collapse(by_group, 0, 2), self.places)
        )

    def diagonal(self) -> Float[Array, " padded"]:
        return self._by_row(jnp.diagonal(self.blocks, axis1=1, axis2=2))

    def describe_rows(self) -> tuple[Array, Array]:
        return self.places, self._by_row(self.blocks)

    def block(self, a: PyTree, b: PyTree) -> Float[Array, "a b"]:
        (places, entries), (others, _) = a, b
        size = entries.shape[1]
        together = (places // size)[:, None] == (others // size)[None, :]
        return jnp.where(together, entries[:, others % size], 0)

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        def draw(block: Array, normals: Array) -> Array:
            # The block is singular at the selected columns, so plain Cholesky would fail.
            factor = pivoted_factor(block)
            # Each pivot takes its own row's normals, wherever that row is in its group.
            return factor.root @ normals[factor.order]

        normals = gaussian(self.tiling, count, self.blocks.dtype, key)
        by_group = rows_of(normals, self.groups.members)
        return self._by_row(self._for_each(draw, self.blocks, by_group))

    def factorise(self, noise: Float[Array, "..."]) -> BlockSolver:
        def whitener(block: Array, rows: Array) -> Array:
            return whitener_of(with_noise(block, noise, rows), len(rows))

        whiteners = self._for_each(whitener, self.blocks, self.groups.members)
        return BlockSolver(self.tiling, self.groups.members, self.places, whiteners)

    def _for_each(self, function: Callable[..., Array], *stacks: Array) -> Array:
        return for_each(
            function, *stacks, entries=self.blocks[0].size, mesh=self.tiling.mesh
        )

    def weighted_sum(self, weights: Float[Array, " p"]) -> "BlockResidual":
        # The groups depend on K alone, so the members share them.
        first = jax.tree.map(
            lambda stack: stack[0] if eqx.is_array(stack) else stack, self
        )
        blocks = jnp.tensordot(weights, self.blocks, 1)
        return dataclasses.replace(first, blocks=blocks, share=weights @ self.share)
