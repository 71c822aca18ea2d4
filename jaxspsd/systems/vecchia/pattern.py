"""The discrete choices of a Vecchia approximation, and the search for its neighbours."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...approximations.low_rank import Factor
from ...approximations.residuals.block import significance
from ...core.transforms import constant
from ...inputs.checks import require
from ...inputs.host import on_device, on_host, resizable
from ...linalg.cholesky import RANK_FLOOR
from ...linalg.dense import epsilon
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import Groups
from ...tall.batches import for_each, rows_of
from ...tall.tree import leaf_finder, spread_order, top_places
from ...tiles.tiling import Tiling

if TYPE_CHECKING:
    from ..plan import Plan

BLOCK = 64
"""The most rows that share their neighbours, and so one Cholesky factorisation."""


class Pattern(eqx.Module):
    """What `Vecchia.pattern` holds. Its fields are not public."""

    columns: Int[Array, " rank"]
    members: Int[Array, "blocks size"]
    """Each block's rows, or −1. Blocks are conditioned in `spread_order`."""
    neighbours: Int[Array, "blocks m"]
    """The rows of earlier blocks that each one is conditioned on, or −1."""
    plan: "Plan"
    pools: Int[Array, " places"] | None = None
    """The row that stands for each. Only those are in blocks. `None` if all are alone."""

    @staticmethod
    def whole(K: AbstractEntryMatrix, plan: "Plan") -> "Pattern":
        """That of a dense system: one block of all the rows, and no columns."""
        members = on_host(resizable(K.sites.index))[..., None, :]
        parts = members[..., 0, :0], members, members[..., :0]
        return Pattern(*map(on_device, parts), plan=plan)

    @property
    def is_whole(self) -> bool:
        return len(self.members) == 1

    def require_fits(self, tiling: Tiling) -> None:
        if self.members.ndim != 2:
            raise ValueError(
                "`pattern` is a batch, as `vmap` returns. Use it in a `vmap`."
            )
        rows = jnp.sum(self.members >= 0)
        if self.pools is not None:
            rows += jnp.sum(self.pools != jnp.arange(len(self.pools)))
        message = "`pattern` was made for {} rows, but `K` has {}."
        require(rows == tiling.real_rows, message, rows, tiling.real_rows)

    def first_rows(self, tiling: Tiling) -> Int[Array, " padded"]:
        """`pools`, as a row array."""
        rows = tiling.index()
        return rows if self.pools is None else renumbered(self.pools, rows)

    def joint(self) -> Int[Array, "blocks joint"]:
        return jnp.hstack([self.neighbours, self.members])


def renumbered(numbers: Int[Array, " m"], rows: Int[Array, " k"]) -> Int[Array, " k"]:
    """`numbers[rows]`, where a row beyond them keeps its own."""
    return jnp.where(rows < len(numbers), rows_of(numbers, rows), rows)


def find_neighbours(
    K: AbstractEntryMatrix,
    groups: Groups,
    low_rank: Factor,
    noise: Array,
    count: int,
    chosen: Int[Array, " chosen"] | slice = slice(None),
) -> Int[Array, "chosen count"]:
    """For each block, the `count` earlier rows whose residual says most about its own."""
    K, low_rank, factor = K.frozen(), constant(low_rank), constant(low_rank.basis)
    captured = low_rank.diagonal()
    weights = significance(groups.diagonal, captured)
    variances = weights * jnp.maximum(groups.diagonal - captured, 0) + constant(noise)
    blocks, size = groups.members.shape
    count = min(count, (blocks - 1) * size)
    if count == 0:
        return groups.members[chosen, :0]
    order = jnp.asarray(spread_order(blocks))
    searched = groups.groups_to_search(count // 2)
    find, scales = leaf_finder(groups.centres, searched), jax.lax.rsqrt(variances)
    faint = RANK_FLOOR * epsilon(factor)

    def one(rows: Array, centre: Array, place: Array) -> Array:
        def is_earlier(others: Array) -> Array:
            return (rows_of(order, others) < place) & groups.is_filled(others)

        candidates = groups.rows_in(find(centre, is_earlier))

        def outer(values: Array) -> Array:
            return jnp.outer(rows_of(values, rows), rows_of(values, candidates))

        entries = K.block_at(rows, candidates)
        residual = entries - rows_of(factor, rows) @ rows_of(factor, candidates).T
        # Where the residual is zero, K's entries rank the rows, since the pattern may be
        # reused for a kernel with a shorter length scale.
        covariances = outer(weights) * jnp.abs(residual) + faint * jnp.abs(entries)
        # Ranking by the largest correlation gives each row of the block some neighbours.
        scores = (covariances * outer(scales)).max(axis=0)
        return candidates[top_places(jnp.where(candidates >= 0, scores, -1), count)]

    stacks = (stack[chosen] for stack in (groups.members, groups.centres, order))
    entries = searched * size * size
    return for_each(one, *stacks, entries=entries, mesh=K.tiling.mesh)
