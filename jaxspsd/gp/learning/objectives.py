"""The likelihood that learning climbs: `vecchia`'s own, or an estimate from some blocks.

Each is a smooth function of the parameters until it is `refreshed`. Values are for one
row, and in the units of y's standard deviation, so that one tolerance serves any data.
"""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...approximations.residuals.block import with_noise
from ...core.entry import entry
from ...core.programs import differentiating
from ...core.row_axes import PER_ROW
from ...inputs.arguments import Numeric, PerRow, as_count
from ...inputs.checks import array_module, unchecked
from ...inputs.host import on_host
from ...inputs.modules import with_fields
from ...kernels.base import KernelLike
from ...linalg.dense import epsilon, magnitude, nonzero
from ...linalg.whitener import whitener_of
from ...matrices.groups import Groups
from ...matrices.kernel_matrix import KernelMatrix
from ...systems.vecchia.factor import low_rank_part
from ...systems.vecchia.pattern import BLOCK, Pattern, find_neighbours
from ...systems.vecchia.vecchia import find_pattern, is_one_block, vecchia
from ...tall.batches import rows_of
from ...tiles.memory import require_memory
from ...tiles.random import is_among
from ...tiles.rows import as_columns, as_noise, given_rows
from ...tiles.tiling import add
from ..regression import gp_regression
from .parameters import Parameters
from .repeats import counted_once, find_repeats, tie_penalty

CHUNK, MOST_BLOCKS = 16, 128
"""Blocks that are differentiated at once, and the most in a batch."""
_WHOLE_UP_TO = 2048
# The noise stays above this many eps of K's diagonal, where factorisations still succeed.
_NOISE_FLOOR = 200


class Data(eqx.Module):
    """The table, and the approximation that is to be fitted to it."""

    K: KernelMatrix
    """Its points alone count."""
    targets: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    known_noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    """Noise that is there besides what is learnt."""
    variance: Float[Array, ""]
    """The mean square of the targets, or 1 if they are all zero."""
    copies: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    """A factor on each row's noise, which makes its copies count once."""
    distinct: Float[Array, ""]
    """The number of rows, without their copies."""
    tie_chance: Float[Array, ""]
    rank: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    prior_mean: float | str = eqx.field(static=True)

    def model(self, kernel: KernelLike, noise: Array) -> tuple[KernelMatrix, Array]:
        """The matrix, and all of one observation's noise."""
        K = with_fields(self.K, kernel=kernel)
        return K, self.known_noise + noise.astype(K.dtype) + self.noise_floor(kernel)

    def noise_floor(self, kernel: KernelLike) -> Float[Array, ""]:
        K = with_fields(self.K, kernel=kernel)
        size = K.tiling.mean(K.padded_diagonal()) + 1e-3 * self.variance
        return _NOISE_FLOOR * epsilon(size) * size

    def as_given(self, rows: Array) -> Array:
        """A row array or a scalar, as an entry point takes it."""
        return rows[: given_rows(self.K.tiling)] if rows.ndim else rows

    @property
    def count(self) -> Any:
        """The number of observed values."""
        return on_host(self.distinct) * self.targets.shape[1]

    def for_copies(self, noise: Array) -> Float[Array, ""]:
        """What turns the likelihood of all the rows into that of the distinct ones."""
        terms = self.K.tiling.is_real() * counted_once(self.copies, noise)
        return self.targets.shape[1] * terms.sum()

    def in_own_units(self, value: Any) -> Any:
        """An objective's value, as the log likelihood of all the rows."""
        value, variance = on_host(value), on_host(self.variance)
        return self.count * (value - array_module(variance).log(variance) / 2)


@entry
def read_data(
    K: KernelMatrix,
    y: PerRow,
    known_noise: PerRow,
    rank: int,
    neighbours: int,
    prior_mean: float | str,
    discount_repeats: bool = False,
) -> Data:
    targets = as_columns(y, "y", K.tiling, K.dtype)
    unit = magnitude(targets)
    variance = nonzero(unit**2 * K.tiling.mean((targets / unit) ** 2).mean())
    counts = (
        as_count(rank, "rank", least=0),
        as_count(neighbours, "neighbours", least=0),
    )
    noise = as_noise(known_noise, K.tiling, K.dtype)
    copies, chance = jnp.ones((), K.dtype), jnp.zeros((), K.dtype)
    if discount_repeats:
        copies, chance = find_repeats(K.tiling, K.sites.points, targets)
    distinct = jnp.sum(K.tiling.is_real() / copies)
    return Data(
        K, targets, noise, variance, copies, distinct, chance, *counts, prior_mean
    )


@entry
def model_at(
    data: Data, parameters: Parameters, position: Numeric
) -> tuple[Any, Array]:
    """The kernel and all of one observation's noise, as `vecchia` takes it."""
    K, noise = data.model(*parameters(position))
    return K.kernel, K.tiling.result(noise) if noise.ndim else noise


class AbstractObjective(eqx.Module):
    data: eqx.AbstractVar[Data]
    fineness: eqx.AbstractClassVar[float]
    """A factor on the tolerance: a sample is not worth climbing beyond its own error."""

    @classmethod
    @abc.abstractmethod
    def at(
        cls, data: Data, kernel: KernelLike, noise: Array, key: PRNGKeyArray
    ) -> Self:
        """With the columns, order and neighbours that suit this kernel and noise."""

    @abc.abstractmethod
    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        """From at most `blocks` blocks, if it has the choice; NaN where there is none."""


class WholeLikelihood(AbstractObjective):
    """`vecchia`'s likelihood itself."""

    data: Data
    pattern: Pattern
    fineness: ClassVar[float] = 0.1

    @classmethod
    def at(
        cls, data: Data, kernel: KernelLike, noise: Array, key: PRNGKeyArray
    ) -> Self:
        K = with_fields(data.K, kernel=kernel)
        # So few rows are exact without columns, whose derivative is slow to compile.
        rank = 0 if is_one_block(K.tiling, data.neighbours) else data.rank
        return cls(data, find_pattern(K, noise, key, rank, data.neighbours))

    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        data = self.data

        def value(position: Array) -> Array:
            K, noise = data.model(*parameters(position))
            P = vecchia(K, data.as_given(data.copies * noise), pattern=self.pattern)
            gp = gp_regression(
                P, data.as_given(data.targets), prior_mean=data.prior_mean
            )
            likelihood = gp.log_marginal_likelihood + data.for_copies(noise)
            return likelihood / data.count + jnp.log(data.variance) / 2

        with differentiating(), unchecked():
            return jax.value_and_grad(value)(position)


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
    fineness: ClassVar[float] = 1.0

    @classmethod
    def at(
        cls, data: Data, kernel: KernelLike, noise: Array, key: PRNGKeyArray
    ) -> Self:
        K = with_fields(data.K, kernel=kernel)
        return cls(data, *_random_blocks(K, noise, key, data.rank, data.neighbours))

    def value_and_gradient(
        self, parameters: Parameters, position: Array, blocks: Any
    ) -> tuple[Array, Array]:
        data, (chunks, _, size) = self.data, self.members.shape
        chunks, dtype = jnp.minimum(blocks // CHUNK, chunks), data.K.dtype
        is_used = jnp.arange(len(self.members)) < chunks
        counted = jnp.sum(is_used * jnp.sum(self.members >= 0, axis=(1, 2))).astype(
            dtype
        )
        n = jnp.asarray(data.K.tiling.real_rows, dtype)
        width = jnp.sum(self.columns >= 0)

        def value(position: Array, chunk: Array) -> Array:
            (K, single), columns = data.model(*parameters(position)), self.columns
            noise = data.copies * single

            def density(whitener: Array, rows: Array, targets: Array) -> Array:
                inverse = jnp.diagonal(whitener, whitener.shape[1] - len(whitener))
                volume = jnp.log(inverse**2 * data.variance / (2 * math.pi))
                squares = jnp.mean((whitener @ targets) ** 2, axis=1)
                terms = (volume - squares) / 2
                if data.copies.ndim:
                    copies = jnp.maximum(rows_of(data.copies, rows), 1)
                    terms += counted_once(copies, single / data.variance)
                return jnp.sum(jnp.where(rows >= 0, terms, 0))

            core = with_noise(K.block_at(columns, columns), noise, columns)
            inverse = whitener_of(core, len(columns))
            known = rows_of(data.targets, columns)
            weights = inverse @ known

            def block(neighbours: Array, members: Array) -> Array:
                rows = jnp.concatenate([neighbours, members])
                features = K.block_at(rows, columns) @ inverse.T
                residual = K.block_at(rows, rows) - features @ features.T
                whitener = whitener_of(with_noise(residual, noise, rows), size)
                misfit = rows_of(data.targets, rows) - features @ weights
                return density(whitener, members, misfit)

            sampled = jax.vmap(block)(self.neighbours[chunk], self.members[chunk]).sum()
            whole = density(inverse, columns, known) / chunks.astype(dtype)
            rest = sampled * (n - width.astype(dtype)) / nonzero(counted)
            return (whole + rest) / data.distinct

        def step(chunk: Array, total: Any) -> Any:
            return add(total, jax.value_and_grad(value)(position, chunk))

        with differentiating(), unchecked():
            zeros = jnp.zeros((), dtype), jnp.zeros_like(position)
            return jax.lax.fori_loop(0, chunks, step, zeros)


@entry
def _random_blocks(
    K: KernelMatrix, noise: PerRow, key: PRNGKeyArray, rank: int, neighbours: int
) -> tuple[Array, Array, Array]:
    tiling, (column_key, block_key) = K.tiling, jax.random.split(key)
    rank, noise = tiling.at_most(rank), as_noise(noise, tiling, K.dtype)
    require_memory(tiling.padded, rank + neighbours + BLOCK, K.dtype)
    columns, low_rank, _ = low_rank_part(K, rank, noise, column_key)
    groups = Groups(K, BLOCK)
    scores = jax.random.uniform(block_key, groups.members.shape[:1])
    chosen = jnp.argsort(scores + (groups.members[:, 0] < 0))[:MOST_BLOCKS]
    found = find_neighbours(K, groups, low_rank, noise, neighbours, chosen)
    is_column = is_among(tiling, columns)

    def in_chunks(rows: Array) -> Array:
        rows = jnp.where(rows_of(is_column, rows), -1, rows)
        rows = jnp.pad(rows, ((0, -len(rows) % CHUNK), (0, 0)), constant_values=-1)
        return rows.reshape(len(rows) // CHUNK, CHUNK, rows.shape[1])

    columns = columns if rank else jnp.full(1, -1, jnp.int32)
    return columns, in_chunks(found), in_chunks(groups.members[chosen])


def objective_at(
    data: Data, parameters: Parameters, position: Any, key: PRNGKeyArray
) -> AbstractObjective:
    """The objective that suits the data's size, around this position."""
    is_small = data.K.tiling.n <= max(_WHOLE_UP_TO, data.neighbours, 2 * data.rank)
    kind = WholeLikelihood if is_small else SampledLikelihood
    return kind.at(data, *model_at(data, parameters, position), key)


@entry
def evaluate(
    objective: AbstractObjective,
    parameters: Parameters,
    position: Numeric,
    blocks: Numeric,
) -> tuple[Array, Array]:
    """The objective less the penalty for ties, and its gradient."""
    data = objective.data
    value, slope = objective.value_and_gradient(parameters, position, blocks)

    def penalised(step: Array) -> Array:
        moved = value + slope @ step
        noise = parameters(position + step)[1] / data.variance
        return moved - tie_penalty(data.tie_chance, moved, noise)

    return jax.value_and_grad(penalised)(jnp.zeros_like(position))
