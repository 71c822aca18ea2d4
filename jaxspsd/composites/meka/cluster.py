"""Fitting the user's sampler and model to one cluster's diagonal block."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...approximations.approximation import basis_map, decomposition_of
from ...approximations.handoff import Handoff, handing_off
from ...approximations.low_rank import DeflatedFactor
from ...approximations.residuals.diagonal import AbstractDiagonalResidual
from ...approximations.residuals.scalar import ScalarResidual
from ...linalg.dense import nonzero, symmetrised
from ...matrices.base import AbstractEntryMatrix
from ...matrices.sites import ABSENT, Sites
from ...models.spectral_shift import estimate_shift
from ...tiles.random import draw, first_unused
from ..approximate import Model, Sampler

# Rows that fit a link, for each column of a basis; and a number that is cheap at any rank.
_LINK_ROWS, _FEWEST_LINK_ROWS = 4, 512


class Cluster(eqx.Module):
    """A diagonal block as Q(T − δI)Qᵀ + diag(variances), in K's own row numbers."""

    members: Int[Array, " m"]
    count: Int[Array, ""]
    """The cluster's share of the rank: k, or one less."""
    basis: Float[Array, "m k"]
    live: Bool[Array, " k"]
    core: Float[Array, "k k"]
    residual: Literal["zero", "scalar", "diagonal"] = eqx.field(static=True)
    """What the model fits beside its low-rank part."""
    deflation: Float[Array, ""]
    variances: Float[Array, " m"]
    rank: Int[Array, ""]
    indices: Int[Array, " k"] | None
    anchors: Sites
    weights: Float[Array, "anchors k"]
    sample: Int[Array, " s"]
    """The rows of Q that links are fitted on: `indices` first, and then by leverage."""
    missed: Float[Array, ""]
    """The share of the block's trace that QTQᵀ misses, or that `variances` hold if more."""


def fit_cluster(
    K: AbstractEntryMatrix,
    width: int,
    sampler: Sampler,
    model: Model,
    initial_shift: Array | str | None,
    members: Int[Array, " m"],
    count: Int[Array, ""],
    key: PRNGKeyArray,
) -> Cluster:
    shift_key, sampler_key, model_key, link_key = jax.random.split(key, 4)
    block = sampled = K.restrict(members)
    if isinstance(initial_shift, str):
        initial_shift = estimate_shift(block, width, key=shift_key)
    if initial_shift is not None:
        sampled = block.shifted(-initial_shift)
    with handing_off(Handoff(block, sampled, width)):
        sketch = sampler(sampled, width, key=sampler_key)
    if isinstance(sketch, jax.Array):
        # A cluster that is one row short ends in an absent row, which is replaced if it
        # was drawn. Columns beyond the cluster's share of the rank repeat the first.
        sketch = sketch[jnp.argsort(members[sketch] == ABSENT)]
        sketch = jnp.where(
            members[sketch] == ABSENT, first_unused(sketch, width)[0], sketch
        )
        sketch = jnp.where(jnp.arange(width) < count, sketch, sketch[0])
    options = {} if initial_shift is None else {"initial_shift": initial_shift}
    A = model(block, sketch, key=model_key, **options)

    decomposition, expansion = decomposition_of(A), basis_map(A)
    part, tiling = decomposition.low_rank, block.tiling
    transform, overlap, live = part.coordinates()
    basis = part.expand(transform)
    deflated = isinstance(part, DeflatedFactor)
    deflation = part.deflations.sum() if deflated else jnp.zeros((), K.dtype)
    core = symmetrised(overlap @ part.core_times(overlap.T)) + deflation * jnp.diag(
        live
    )
    if not isinstance(decomposition.residual, AbstractDiagonalResidual):
        raise TypeError("`meka` needs a `model` whose residual is diagonal.")
    kind = "scalar" if deflated else "zero"
    diagonal = tiling.unpad(decomposition.residual.diagonal())
    trace = block.padded_diagonal().sum()
    missed = jnp.maximum(jnp.abs(trace - jnp.trace(core)), diagonal.sum())

    rows = min(max(_LINK_ROWS * width, _FEWEST_LINK_ROWS), tiling.n)
    leverage = jnp.sum(jnp.square(jax.lax.stop_gradient(basis)), axis=1)
    local = expansion.anchors.index
    return Cluster(
        members=members,
        count=count,
        basis=tiling.unpad(basis),
        live=live,
        core=core,
        residual=kind
        if isinstance(decomposition.residual, ScalarResidual)
        else "diagonal",
        deflation=deflation,
        variances=diagonal,
        rank=A.rank,
        indices=None if A.indices is None else members[A.indices],
        anchors=Sites(
            jnp.where(local < 0, local, members[local]), expansion.anchors.points
        ),
        weights=expansion.weights @ transform,
        sample=draw(tiling, leverage, rows, link_key, include=A.indices),
        missed=jax.lax.stop_gradient(missed / nonzero(trace)),
    )
