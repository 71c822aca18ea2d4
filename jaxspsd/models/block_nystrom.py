"""Nyström, plus its residual within groups of similar rows."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..approximations.approximation import (
    Approximation,
    basis_map,
    decomposition_of,
    with_residual,
)
from ..approximations.handoff import factor_left_for
from ..approximations.residuals.block import BlockResidual, significance
from ..core.entry import entry
from ..inputs.arguments import as_count
from ..inputs.checks import with_finite_entries
from ..inputs.modules import with_fields
from ..linalg.dense import magnitude, squared_norms, symmetrised
from ..matrices.base import with_entries
from ..matrices.definiteness import Tally, merged, require_bounded, tally_block
from ..matrices.groups import Groups
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sketches import SketchLike
from ..tall.batches import for_each, rows_of
from ..tiles.memory import require_memory
from .nystrom import diagonal_nystrom


@entry
def block_nystrom(
    K: MatrixLike,
    sketch: SketchLike,
    *,
    key: PRNGKeyArray | None = None,
    block: int | None = None,
) -> Approximation:
    """`nystrom` plus its residual within groups of similar rows. In GP terms, PITC.

    Prefer it to `diagonal_nystrom` for a narrow kernel, where what the columns miss is
    local. With b rows in a group it takes O(n·(c + b)²) time and O(n·(c + b)) memory.
    `gp_regression` joins each new point to the group of the row most like it (PIC).
    Snelson and Ghahramani (2007).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: ignored. Every model takes one.
    - `block`: the most rows in a group, by default the number of columns. 1 gives
        `diagonal_nystrom`, and n or more gives K.

    **Returns:** an `Approximation`, whose `.shift` is the residual's diagonal.

    ```python
    B = sp.block_nystrom(K, columns, block=50)
    assert sp.relative_error(K, B) < sp.relative_error(K, sp.nystrom(K, columns))
    ```
    """
    K = with_entries(as_matrix(K))
    A = diagonal_nystrom(K, sketch)
    factor = decomposition_of(A).low_rank.basis
    variances = decomposition_of(A).residual.diagonal()
    block = factor.shape[1] if block is None else as_count(block, "block")
    require_memory(K.tiling.padded, factor.shape[1] + K.tiling.at_most(block), K.dtype)
    if block == 1:
        return A
    if (sampled := factor_left_for(K, sketch)) is not None:
        # A sampler's factor comes by substitution, so a new point's features must too. The
        # blocks would take the faster product's round-off for a residual.
        lower = jnp.tril(K.tiling.take(sampled.factor, sampled.pivots.index))
        A = with_fields(A, _basis_map=with_fields(basis_map(A), lower=lower))
    groups = Groups(K, block)
    scale = magnitude(groups.diagonal)

    def one(rows: Array) -> tuple[Array, Tally]:
        features, own = rows_of(factor, rows), rows_of(variances, rows)
        residual = symmetrised(K.block_at(rows, rows) - features @ features.T)
        tally = tally_block(residual, own, own, scale)
        weights = significance(rows_of(groups.diagonal, rows), squared_norms(features))
        weights = jnp.where(own > 0, weights, 0)
        residual *= jnp.outer(weights, weights)
        residual = jnp.where(jnp.eye(len(rows), dtype=bool), own[:, None], residual)
        return residual, merged(tally)

    size = groups.members.shape[1]
    entries = size * max(size, factor.shape[1])
    blocks, tally = for_each(one, groups.members, entries=entries, mesh=K.tiling.mesh)
    require_bounded(tally)
    blocks, whole = with_finite_entries(blocks), jnp.ones((), K.dtype)
    return with_residual(
        A,
        BlockResidual(K.tiling, groups, groups.places(), blocks, whole),
        "block_nystrom",
    )
