"""The likelihood of a table that is too large for a dense system, from some of its rows."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import with_noise
from ...core.programs import differentiating
from ...core.transforms import constant
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...linalg.conditional import Conditional, conditional
from ...linalg.dense import epsilon, inner, nonzero
from ...matrices.groups import Groups
from ...matrices.kernel_matrix import KernelMatrix
from ...matrices.sites import ABSENT
from ...samplers.cholesky.samplers import screened_factor
from ...systems.vecchia.pattern import BLOCK, find_neighbours
from ...tall.batches import rows_of
from ...tiles.random import is_among
from ...tiles.tiling import add
from ..trend.estimate import least_squares
from .data import Data
from .objectives import AbstractObjective
from .parameters import Parameters
from .repeats import copies_correction

CHUNK = 16
"""Blocks that are differentiated at once."""
# In eps of the trace of a trend's normal equations.
_RIDGE = 10


class _Block(NamedTuple):
    found: Conditional
    own: Array
    """K + noise, on its neighbours and its members."""
    cross: Array
    """K, between those and the columns."""
    features: Array


def _given_earlier(
    K: KernelMatrix,
    noise: Array,
    targets: Array,
    known: Conditional,
    columns: Array,
    neighbours: Array,
    members: Array,
) -> _Block:
    """A block's `members`, given its neighbours and what is `known` at the columns."""
    rows = jnp.concatenate([neighbours, members])
    cross = K.block_at(rows, columns)
    own = with_noise(K.block_at(rows, rows), noise, rows)
    features = constant(cross) @ known.whitener.T
    misfit = rows_of(targets, rows) - features @ known.white
    found = conditional(constant(own) - features @ features.T, misfit, len(members))
    return _Block(found, own, cross, features)


class SampledLikelihood(AbstractObjective):
    """The density of some random blocks, each given its neighbours and the columns' rows.

    `vecchia` infers the function at its columns from all the rows, which ties its blocks
    together. Inferring it from the observations there alone makes the likelihood a sum
    over blocks, each term an exact conditional density, so a sample of them is unbiased.
    """

    data: Data
    columns: Int[Array, " rank"]
    neighbours: Int[Array, "chunks chunk m"]
    members: Int[Array, "chunks chunk size"]
    tolerance_factor: ClassVar[float] = 1.0

    @staticmethod
    def at(data: Data, kernel: KernelLike, noise: Array) -> "SampledLikelihood":
        """With the columns, blocks and neighbours that suit this kernel and noise."""
        K, noise = data.model(kernel, noise)
        tiling, (column_key, block_key) = K.tiling, jax.random.split(data.plan.key)
        # The factor only ranks the neighbours, so it needs no damping.
        if rank := tiling.at_most(data.plan.rank):
            columns, factor = screened_factor(K, rank, column_key)
        else:
            columns = jnp.full(1, ABSENT, jnp.int32)
            factor = tiling.sharded(jnp.zeros((tiling.padded, 1), K.dtype))
        groups = Groups(K, BLOCK)
        scores = jax.random.uniform(block_key, groups.members.shape[:1])
        chosen = jnp.argsort(scores + (groups.members[:, 0] < 0))[: data.most_blocks]
        found = find_neighbours(
            K, groups, Factor(tiling, factor), noise, data.plan.neighbours, chosen
        )
        is_column = is_among(tiling, columns)

        def in_chunks(rows: Array) -> Array:
            rows = jnp.where(rows_of(is_column, rows), -1, rows)
            rows = jnp.pad(rows, ((0, -len(rows) % CHUNK), (0, 0)), constant_values=-1)
            return rows.reshape(len(rows) // CHUNK, CHUNK, rows.shape[1])

        members = in_chunks(groups.members[chosen])
        sampled = SampledLikelihood(data, columns, in_chunks(found), members)
        return (
            sampled if data.trend is None else sampled._detrended(K, noise, data.trend)
        )

    def _detrended(
        self, K: KernelMatrix, noise: Array, trend: Array
    ) -> "SampledLikelihood":
        """With the trend that maximises it for this kernel and noise.

        Ordinary least squares would leave part of a column that goes with a smooth effect,
        and that part would be learnt as noise.
        """
        data, noise = self.data, self.data.copies * noise
        stacked = jnp.hstack([data.targets, trend])
        known = self._on_columns(K, noise, stacked)[1]

        def products(found: Conditional) -> Array:
            return inner(found.white[:, data.targets.shape[1] :], found.white)

        def block(neighbours: Array, members: Array) -> Array:
            given = self.columns, neighbours, members
            return products(_given_earlier(K, noise, stacked, known, *given).found)

        rows = self.neighbours, self.members
        sums = jax.lax.map(lambda chunk: jax.vmap(block)(*chunk).sum(axis=0), rows)
        total = products(known) + sums.sum(axis=0)
        # A rare column may be zero in all these rows. Its weight then stays as it is.
        size, outputs = trend.shape[1], data.targets.shape[1]
        ridge = jnp.eye(size, size + outputs, outputs, dtype=total.dtype)
        total += _RIDGE * epsilon(total) * jnp.vdot(ridge, total) * ridge
        targets = data.targets - trend @ least_squares(total)
        return with_fields(self, data=with_fields(data, targets=targets))

    def _on_columns(
        self, K: KernelMatrix, noise: Array, targets: Array
    ) -> tuple[Array, Conditional]:
        """K + noise on the columns' rows, and their density."""
        columns = self.columns
        core = with_noise(K.block_at(columns, columns), noise, columns)
        return core, conditional(
            constant(core), rows_of(targets, columns), len(columns)
        )

    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        data, dtype = self.data, self.data.K.dtype
        chunks = jnp.minimum(blocks // CHUNK, len(self.members))
        is_used = jnp.arange(len(self.members)) < chunks
        counted = jnp.sum(is_used * jnp.sum(self.members >= 0, axis=(1, 2))).astype(
            dtype
        )
        n = jnp.asarray(data.K.tiling.real_rows, dtype)
        width = jnp.sum(self.columns >= 0)
        shares = 1 / chunks.astype(dtype), (n - width.astype(dtype)) / nonzero(counted)

        def step(chunk: Array, total: Any) -> Any:
            def terms(position: Array) -> tuple[Array, Array]:
                return self._terms(*data.model(*parameters(position)), chunk, *shares)

            return add(total, jax.grad(terms, has_aux=True)(position))

        with differentiating():
            zeros = jnp.zeros_like(position), jnp.zeros((), dtype)
            gradient, value = jax.lax.fori_loop(0, chunks, step, zeros)
        return value / data.distinct, gradient / data.distinct

    def _terms(
        self,
        K: KernelMatrix,
        single: Array,
        chunk: Array,
        columns_share: Array,
        blocks_share: Array,
    ) -> tuple[Array, Array]:
        """A function with the gradient of one chunk's log density; and that density.

        `conditional` gives the density's slope in each entry of K. The function sums the
        entries times those slopes, so JAX differentiates the kernel and no factorisation.
        The shares weigh the columns' density and the blocks', to stand for all the rows.
        """
        data, columns, members = self.data, self.columns, self.members[chunk]
        noise = data.copies * single

        def log_density(found: Conditional, rows: Array) -> Array:
            offset = found.whitener.shape[1] - len(rows)
            inverse = jnp.diagonal(found.whitener, offset)
            volume = jnp.log(inverse**2 * data.variance / (2 * math.pi))
            terms = (volume - jnp.mean(found.white**2, axis=1)) / 2
            if data.copies.ndim:
                copies = jnp.maximum(rows_of(data.copies, rows), 1)
                own = nonzero(rows_of(single, rows)) if single.ndim else single
                terms += copies_correction(copies, own / data.variance)
            return jnp.sum(jnp.where(rows >= 0, terms, 0))

        core, known = self._on_columns(K, noise, data.targets)

        def block(
            columns: Array, neighbours: Array, members: Array
        ) -> tuple[Array, ...]:
            found, own, cross, features = _given_earlier(
                K, noise, data.targets, known, columns, neighbours, members
            )
            # The gradient's two factors, continued over the columns' rows.
            left = -found.whitener @ features @ known.whitener
            mixed = found.white @ known.white.T / data.targets.shape[1]
            right = (mixed - found.partner @ features) @ known.whitener
            linear = jnp.vdot(found.whitener.T @ found.partner, own)
            linear += jnp.vdot(found.whitener.T @ right + found.partner.T @ left, cross)
            return log_density(found, members), linear, left, right

        # With shared columns, XLA on a CPU would transpose all the blocks for the gradient.
        stacks = jnp.tile(columns, (CHUNK, 1)), self.neighbours[chunk], members
        densities, linear, left, right = jax.vmap(block)(*stacks)
        slope = columns_share * known.whitener.T @ known.partner
        slope += blocks_share * jnp.einsum("gbi,gbj->ij", left, right)
        value = columns_share * log_density(known, columns)
        value += blocks_share * densities.sum()
        return value + jnp.vdot(slope, core) + blocks_share * linear.sum(), value
