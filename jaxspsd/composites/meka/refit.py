"""New bases for those of MEKA's clusters whose diagonal block is matched to round-off.

A direction with eigenvalue λ in a diagonal block has size up to √λ in the blocks between
clusters. So a basis that matches its own block to eps may miss the others by √eps, and
the diagonal block holds no more digits to mend that with. Such a cluster takes its
columns from the whole matrix instead.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...inputs.checks import unchecked, with_finite_entries
from ...linalg.cholesky import beyond_round_off
from ...linalg.dense import epsilon, symmetrised
from ...matrices.base import AbstractEntryMatrix
from ...matrices.sites import ABSENT
from ...tall.basis import orthonormal_basis
from ...tiles.padding import zero_padded
from .cluster import Cluster
from .columns import spanning_columns
from .links import fit_block, link_map

# Candidate columns from each cluster, for each column of its basis; and from all the
# clusters together, a number that is cheap at any rank.
_CANDIDATES, _FEWEST_CANDIDATES = 2, 256
# A bound, in eps, on the relative error of a fitted entry of the core.
_ENTRY_ERROR = 4


def prepare_links(
    K: AbstractEntryMatrix, parts: Cluster
) -> tuple[Cluster, Float[Array, "b s k"]]:
    """The stacked clusters, refitted where they need it, and each one's `link_map`."""
    clusters, _, width = parts.basis.shape
    # Every cluster's own columns are candidates, so its outliers are too.
    each = max(_CANDIDATES * width, _FEWEST_CANDIDATES // clusters)
    pool = jnp.take_along_axis(parts.members, parts.sample[:, :each], axis=1).ravel()

    # Checkpointed, or a gradient would keep a copy of K's points or entries for each
    # cluster. Non-finite entries leave the loop as `fault`, and are checked after it.
    @jax.checkpoint
    @unchecked()
    def prepare(part: Cluster) -> tuple[Cluster, Array, Array]:
        matched = part.missed < epsilon(part.missed) ** 0.5
        part, fault = jax.lax.cond(
            matched,
            lambda: _with_new_basis(K, part, pool),
            lambda: (part, jnp.zeros((), K.dtype)),
        )
        mapping = link_map(K, part.basis[part.sample])
        part = jax.lax.cond(
            matched, lambda: _with_new_core(K, part, mapping, clusters), lambda: part
        )
        return part, mapping, fault

    # The clusters are overwritten one by one, so that the bases are held only once.
    def step(parts: Cluster, i: Array) -> tuple[Cluster, tuple[Array, Array]]:
        part, mapping, fault = prepare(jax.tree.map(lambda a: a[i], parts))
        return jax.tree.map(lambda a, b: a.at[i].set(b), parts, part), (mapping, fault)

    parts, (maps, faults) = jax.lax.scan(step, parts, jnp.arange(clusters))
    with_finite_entries(faults)
    return parts, maps


def _with_new_basis(
    K: AbstractEntryMatrix, part: Cluster, pool: Int[Array, " p"]
) -> tuple[Cluster, Float[Array, ""]]:
    """A basis from the best columns of `pool`; and any non-finite entry that they hold."""
    seen = K.frozen().block(K.sites_at(part.members[part.sample]), K.sites_at(pool))
    places = spanning_columns(seen, len(part.live), part.count)
    chosen = jnp.where(places < 0, ABSENT, pool[places])

    tiling, sites = K.tiling.resized(len(part.members)), K.sites_at(chosen)
    rows = jnp.pad(part.members, (0, tiling.padded - tiling.n), constant_values=ABSENT)
    columns = tiling.map(lambda rows: K.block(K.sites_at(rows), sites), rows)
    basis = orthonormal_basis(tiling, columns)

    # A projection has an anchor for every row. The surplus ones become absent.
    surplus = (0, len(part.weights) - len(chosen))
    anchors = K.sites_at(jnp.pad(chosen, surplus, constant_values=ABSENT))
    part = dataclasses.replace(
        part,
        basis=tiling.unpad(basis.vectors()),
        live=basis.live,
        anchors=K.source().as_anchors(anchors),
        weights=zero_padded(basis.rough @ basis.polish, len(part.weights)),
    )
    return part, jax.lax.stop_gradient(columns).sum()


def _with_new_core(
    K: AbstractEntryMatrix, part: Cluster, mapping: Float[Array, "s k"], clusters: int
) -> Cluster:
    """T, fitted as the links are so that their errors agree, and its residual."""
    rows = part.members[part.sample]
    core = symmetrised(fit_block(K, rows, rows, mapping, mapping)[0])
    # The clusters share their leading directions, so the whole core is singular, and its
    # round-off would outweigh a small `noise` in a solve. Rounding the diagonal up by the
    # norm of those errors keeps it definite.
    core += _ENTRY_ERROR * clusters**0.5 * epsilon(core) * jnp.diag(jnp.diagonal(core))
    if part.residual == "zero":
        return dataclasses.replace(part, core=core)

    diagonal = K.padded_diagonal()[part.members] * (part.members != ABSENT)
    left = diagonal - jnp.sum((part.basis @ core) * part.basis, axis=1)
    if part.residual == "diagonal":
        return dataclasses.replace(
            part, core=core, variances=beyond_round_off(left, diagonal)
        )
    outside = jnp.sum(part.members != ABSENT) - part.live.sum()
    total = jnp.where(outside > 0, beyond_round_off(left.sum(), diagonal.sum()), 0)
    mean = total / jnp.maximum(outside, 1).astype(core.dtype)
    return dataclasses.replace(
        part, core=core, deflation=mean, variances=jnp.full_like(left, mean)
    )
