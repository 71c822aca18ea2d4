"""The sparse triangular factor B, for which BᵀB approximates (K − FFᵀ + noise)⁻¹.

Each block of rows is conditioned on its neighbours. With L the Cholesky factor of the
residual on the neighbours and then the block, the block's rows of B are the last rows of
L⁻¹.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...approximations.low_rank import AbstractLowRank
from ...approximations.residuals.base import AbstractResidualSolver
from ...approximations.residuals.block import residual_block, with_noise
from ...linalg.dense import nonzero, transposed_times
from ...linalg.lapack import solve_triangular
from ...linalg.whitener import whitener_of
from ...matrices.base import AbstractEntryMatrix
from ...tall.batches import for_each, gram_of_each, rows_of
from ...tall.tree import spread_order
from ...tiles.tiling import Tiling
from ..dense import exceed_round_off, require_definite
from .pattern import Pattern

# The blocks that an accelerator solves for at once. Its time goes on launching the steps.
_RUN = 32


class SparseInverse(AbstractResidualSolver):
    """B, block by block."""

    tiling: Tiling
    pattern: Pattern
    rows: Float[Array, "blocks size joint"]
    """The entries in the columns `pattern.joint()`. Those of an absent row are zero."""

    @staticmethod
    def of(
        K: AbstractEntryMatrix,
        factor: Array,
        noise: Array,
        shares: Array,
        pattern: Pattern,
    ) -> "SparseInverse":
        """`noise` is that of the pools' means: `shares` of their first rows' own."""
        joint, size = pattern.joint(), pattern.members.shape[1]
        width, diagonal = joint.shape[1], K.padded_diagonal()

        def one(rows: Array) -> tuple[Array, Array]:
            noisy = with_noise(residual_block(K, factor, rows), noise, rows)
            whitener, own = whitener_of(noisy, size), rows[-size:]
            is_definite = exceed_round_off(
                jnp.diagonal(whitener, width - size) ** -2, own, shares * diagonal
            )
            return jnp.where(own[:, None] >= 0, whitener, 0), is_definite

        entries = width * max(width, factor.shape[1])
        rows, is_definite = for_each(one, joint, entries=entries, mesh=K.tiling.mesh)
        own_noise = jnp.where(noise > 0, noise / nonzero(shares), jnp.inf)
        require_definite(is_definite.all(), K.tiling, own_noise, diagonal)
        return SparseInverse(K.tiling, pattern, rows)

    def solve(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        whitened = self.rows @ rows_of(rows, self.pattern.joint())
        return self._summed_by_row(transposed_times(self.rows, whitened))

    def inverse_diagonal(self) -> Float[Array, " padded"]:
        return self._summed_by_row(jnp.sum(self.rows**2, axis=1))

    def _summed_by_row(self, parts: Float[Array, "blocks joint ..."]) -> Array:
        zeros = jnp.zeros((self.tiling.padded, *parts.shape[2:]), parts.dtype)
        return (
            self.tiling.sharded(zeros)
            .at[self.pattern.joint()]
            .add(parts, mode="drop", wrap_negative_indices=False)
        )

    def _inverse_deviations(self) -> Float[Array, "blocks size"]:
        """B's diagonal, and 1 for an absent row."""
        members = self.pattern.members
        own = jnp.diagonal(
            self.rows, self.pattern.neighbours.shape[1], axis1=1, axis2=2
        )
        return jnp.where(members >= 0, own, 1)

    def logdet(self) -> Float[Array, ""]:
        return -2 * jnp.log(self._inverse_deviations()).sum()

    def least_pivot(self) -> Float[Array, ""]:
        largest = jnp.where(
            self.pattern.members >= 0, self._inverse_deviations(), 0
        ).max()
        return largest**-2

    def gram(self, low_rank: AbstractLowRank) -> Float[Array, "r r"]:
        def whitened(rows: Array, joint: Array) -> Array:
            return rows @ rows_of(low_rank.basis, joint)

        stacks = (self.rows, self.pattern.joint())
        entries = self.rows.shape[2] * low_rank.width
        return gram_of_each(whitened, *stacks, entries=entries, mesh=self.tiling.mesh)

    def colour(self, white: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """B⁻¹·white: it turns white noise into the residual's."""
        return jax.lax.platform_dependent(
            cpu=lambda: self._substituted(white, 1),
            default=lambda: self._substituted(white, min(_RUN, len(self.rows))),
        )

    def _substituted(self, white: Array, run: int) -> Array:
        """Forward substitution, with one triangular solve for each `run` blocks."""
        joints, size = self.pattern.joint(), self.rows.shape[1]

        # A gradient makes each run's triangle again. Together they hold 2048 numbers a row.
        @jax.checkpoint
        def solved(rows: Array, joint: Array, rest: Array) -> Array:
            members = joint[:, -size:].ravel()
            if run == 1:
                own = rows[:, :, -size:]
            else:  # B among the run's rows. A product places its entries, with no scatter.
                places = joint[:, :, None] == members[None, None]
                own = rows @ places.astype(rows.dtype)
            own = jax.lax.collapse(own, 0, 2) + jnp.diag(members < 0)
            return solve_triangular(own, rest, lower=True)

        def add_run(done: Array, blocks: Array) -> tuple[Array, None]:
            rows = rows_of(self.rows, blocks)
            joint = jnp.where(blocks[:, None] >= 0, joints[blocks], -1)
            members = joint[:, -size:].ravel()
            known = jax.lax.collapse(rows @ rows_of(done, joint), 0, 2)
            new = solved(rows, joint, rows_of(white, members) - known)
            done = done.at[members].add(new, mode="drop", wrap_negative_indices=False)
            return done, None

        order = np.argsort(spread_order(len(self.rows))).astype(np.int32)
        runs = jnp.asarray(np.pad(order, (0, -len(order) % run), constant_values=-1))
        return jax.lax.scan(add_run, jnp.zeros_like(white), runs.reshape(-1, run))[0]
