"""`meka`: partition the rows, fit each cluster, link them, and assemble the result."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ...approximations.approximation import Approximation
from ...approximations.residuals.diagonal import DiagonalResidual
from ...approximations.residuals.scalar import ScalarResidual
from ...core.entry import entry, unbind
from ...inputs.arguments import Numeric, as_choice, as_count, as_key, as_scalar
from ...inputs.checks import report, require, with_checks
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.reading import MatrixLike, as_matrix
from ...models.nystrom import nystrom
from ...samplers.oblivious import uniform
from ...tiles.memory import require_memory
from ..approximate import Model, Sampler, parameter_names, require_methods
from .block_sparse import BlockSparse
from .cluster import Cluster, fit_cluster
from .links import fit_links, link_count, make_definite
from .partition import even_shares, partition
from .refit import prepare_links
from .routing import RoutedExpansion


@entry
def meka(
    K: MatrixLike,
    rank: int,
    *,
    key: PRNGKeyArray,
    clusters: int = 10,
    sampler: Sampler = uniform,
    model: Model = nystrom,
    links: float = 1.0,
    initial_shift: Numeric | str = "auto",
) -> Approximation:
    """A high rank in little memory: n·rank/clusters numbers, plus the links.

    Prefer it for a narrow kernel on clustered data. It does not run on a mesh.

    The rows are split into equal clusters, and `sampler` and `model` approximate each
    diagonal block. Off-diagonal blocks reuse their bases. Si, Hsieh and Dhillon (2014).

    A basis that matches its diagonal block to round-off can still miss the other blocks
    by √eps. So if links are stored, a cluster whose model leaves less than √eps of its
    block's trace is refitted on columns from all the clusters. `.indices` remain the
    sampler's.

    The fitted core can be indefinite. With all links stored, its negative eigenvalues are
    set to zero. With fewer, a thin correction cancels the most negative ones, and the rest
    are lifted together. That repair, and solves, hold a dense rank × rank array meanwhile.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `rank`: the total over all clusters.
    - `key`: a PRNG key.
    - `clusters`: how many, at most `rank`.
    - `sampler`, `model`: as for `approximate`, for each diagonal block.
    - `links`: the share of the off-diagonal blocks that is stored, each pair once. Those
        of largest norm are kept. It sets shapes, so it is static.
    - `initial_shift`: for a model that takes one. `"auto"` is each block's
        `estimate_shift` at its own rank, and 0 skips it.

    **Returns:** an `Approximation`.

    ```python
    B = sp.meka(K, 40, key=key, clusters=4, links=0)
    assert B.nbytes < A.nbytes
    ```
    """
    K = with_entries(as_matrix(K))
    partition_key, block_key = jax.random.split(as_key(key))
    if K.tiling.mesh is not None:
        raise NotImplementedError(
            "`meka` does not run on a `mesh`, as its clusters cut across the devices' "
            "rows. Use `approximate`, or a `KernelMatrix` on one device."
        )
    require_methods(sampler, model)
    rank = K.tiling.at_most(as_count(rank, "rank"))
    clusters = as_count(clusters, "clusters")
    if clusters > rank:
        raise ValueError(
            f"`clusters` must be at most the `rank`, {rank}, but got {clusters}."
        )
    if not isinstance(links, int | float) or not 0 <= links <= 1:
        raise ValueError(
            f"`links` must be a static number from 0 to 1, but got {links}."
        )
    require_memory(K.tiling.n // clusters, rank, K.dtype)
    shift = _initial_shift_for(model, initial_shift, K)

    members, router = partition(K, clusters, partition_key)
    counts = even_shares(rank, clusters)
    width = int(counts[0])

    def fit(task: tuple[Array, Array, PRNGKeyArray]) -> Cluster:
        return fit_cluster(K, width, sampler, model, shift, *task)

    tasks = (members, counts, jax.random.split(block_key, clusters))
    parts, made = jax.lax.map(with_checks(fit), tasks)
    report(made)

    if kept := link_count(clusters, links):
        parts, maps = prepare_links(K, parts)
        rows = jnp.take_along_axis(members, parts.sample, axis=1)
        fitted, pairs = fit_links(K, rows, maps, kept)
        blocks, fitted, correction, found = make_definite(
            parts.core, fitted, pairs, parts.live
        )
    else:
        fitted, pairs = parts.core[:0], jnp.zeros((0, 2), jnp.int32)
        blocks, found = parts.core, parts.rank.sum(dtype=jnp.int32)
        correction = jnp.zeros((clusters * width, 0), K.dtype)
    low_rank = BlockSparse(
        K.tiling,
        parts.basis,
        parts.live,
        members,
        blocks,
        fitted,
        pairs,
        correction,
        parts.deflation,
    )
    anchors = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), parts.anchors)
    routed = RoutedExpansion(K.source(), anchors, parts.weights, router, separate=True)
    wanted = np.nonzero(np.arange(width)[None, :] < counts[:, None])
    indices = None if parts.indices is None else parts.indices[wanted]
    residual = ScalarResidual.zero(K)
    if parts.residual != "zero":
        residual = DiagonalResidual(K.tiling, low_rank.in_row_order(parts.variances))
    return Approximation(K, low_rank, residual, routed, indices, found, "meka")


def _initial_shift_for(
    model: Model, initial_shift: Numeric | str, K: AbstractEntryMatrix
) -> Array | str | None:
    """The initial shift to pass to `model`, or `None` if it is to be given none."""
    takes_one, bound = "initial_shift" in parameter_names(model), unbind(model)[1]
    if isinstance(initial_shift, str):
        as_choice(initial_shift, "initial_shift", ("auto",))
        return bound.get("initial_shift", "auto") if takes_one else None
    shift = as_scalar(initial_shift, "initial_shift", K.dtype)
    message = (
        "`initial_shift` is {}, but `model` takes none: pass `model=spectral_shift`."
    )
    require(takes_one | (shift == 0), message, shift)
    return shift if takes_one else None
