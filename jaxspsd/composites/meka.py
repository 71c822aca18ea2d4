"""MEKA: a low-rank model in each cluster of rows, and small links between clusters."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..approximations.approximation import Approximation, basis_map, operator_of
from ..approximations.block_sparse import BlockSparse
from ..approximations.low_rank import Deflated
from ..core.arguments import Numeric, as_choice, as_count, as_key, as_scalar
from ..core.checks import report, require, with_checks
from ..core.entry import entry, unbind
from ..core.memory import require_memory
from ..linalg.dense import nonzero, symmetrised
from ..matrices.base import Matrix
from ..matrices.expansion import Expansion
from ..matrices.partition import even_shares, partition
from ..matrices.random import draw, first_unused
from ..matrices.routing import RoutedExpansion
from ..matrices.sites import ABSENT, Sites
from ..matrices.stored import MatrixLike, as_matrix
from ..models.nystrom import nystrom
from ..models.spectral_shift import estimate_shift
from ..samplers.cholesky import strategy_of
from ..samplers.oblivious import uniform
from .approximate import Model, Sampler, require_methods
from .cluster import Cluster
from .links import fit_links, link_count, make_definite
from .refit import prepare_links

# Rows that fit a link, for each column of a basis; and a number that is cheap at any rank.
_LINK_ROWS, _FEWEST_LINK_ROWS = 4, 512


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

    - `rank`: the total over all clusters.
    - `links`: the share of the off-diagonal blocks that is stored, each pair once. Those
        of largest norm are kept. It sets shapes, so it is static.
    - `initial_shift`: for a model that takes one. `"auto"` is each block's
        `estimate_shift` at its own rank, and 0 skips it.
    """
    K, (partition_key, block_key) = as_matrix(K), jax.random.split(as_key(key))
    K.require_entries()
    if K.tiling.mesh is not None:
        raise NotImplementedError(
            "`meka` does not run on a `mesh`, as its clusters cut across the devices' "
            "rows. Use `approximate`, or a `KernelMatrix` on one device."
        )
    require_methods(sampler, model)
    rank = min(as_count(rank, "rank"), K.tiling.n)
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
    shift = _shift_for(model, initial_shift, K)

    members, router = partition(K, clusters, partition_key)
    counts = even_shares(rank, clusters)
    width = int(counts[0])

    def fit(task: tuple[Array, Array, PRNGKeyArray]) -> Cluster:
        return _fit_cluster(K, width, sampler, model, shift, *task)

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
        jnp.zeros(clusters, K.dtype) if parts.deflation is None else parts.deflation,
    )
    anchors = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), parts.anchors)
    routed = RoutedExpansion.of(Expansion.over(K, anchors, parts.weights), router)
    wanted = np.nonzero(np.arange(width)[None, :] < counts[:, None])
    indices = None if parts.indices is None else parts.indices[wanted]
    diagonal = None if parts.shift is None else low_rank.in_row_order(parts.shift)
    return Approximation(K, low_rank, diagonal, routed, indices, found)


def _shift_for(
    model: Model, initial_shift: Numeric | str, K: Matrix
) -> Array | str | None:
    """The initial shift to pass to `model`, or `None` if it is to be given none."""
    function, bound = unbind(model)
    takes_one = "initial_shift" in inspect.signature(function).parameters
    if isinstance(initial_shift, str):
        as_choice(initial_shift, "initial_shift", ("auto",))
        return bound.get("initial_shift", "auto") if takes_one else None
    shift = as_scalar(initial_shift, "initial_shift", K.dtype)
    message = (
        "`initial_shift` is {}, but `model` takes none: pass `model=spectral_shift`."
    )
    require(takes_one | (shift == 0), message, shift)
    return shift if takes_one else None


def _fit_cluster(
    K: Matrix,
    width: int,
    sampler: Sampler,
    model: Model,
    shift: Array | str | None,
    members: Int[Array, " m"],
    count: Int[Array, ""],
    key: PRNGKeyArray,
) -> Cluster:
    shift_key, sampler_key, model_key, link_key = jax.random.split(key, 4)
    block = sampled = K.restrict(members)
    if isinstance(shift, str):
        shift = estimate_shift(block, width, key=shift_key)
    # The Cholesky samplers need a PSD matrix, which a shifted one is not.
    if shift is not None and strategy_of(sampler) is None:
        sampled = block.shifted(-shift)
    sketch = sampler(sampled, width, key=sampler_key)
    if isinstance(sketch, jax.Array):
        # The absent row may have been drawn, and a short cluster has one column less.
        sketch = sketch[jnp.argsort(members[sketch] == ABSENT)]
        sketch = jnp.where(
            members[sketch] == ABSENT, first_unused(sketch, width)[0], sketch
        )
        sketch = jnp.where(jnp.arange(width) < count, sketch, sketch[0])
    options = {} if shift is None else {"initial_shift": shift}
    A = model(block, sketch, key=model_key, **options)

    operator, expansion = operator_of(A), basis_map(A)
    part, tiling = operator.low_rank, block.tiling
    transform, overlap, live = part.coordinates()
    basis = part.expand(transform)
    deflated = isinstance(part, Deflated)
    deflation = part.deflations.sum() if deflated else jnp.zeros((), K.dtype)
    core = symmetrised(overlap @ part.core_times(overlap.T)) + deflation * jnp.diag(
        live
    )
    has_shift = deflated or operator.shift.ndim > 0
    diagonal = tiling.unpad(jnp.broadcast_to(operator.shift, tiling.padded))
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
        deflation=deflation if deflated else None,
        shift=diagonal if has_shift else None,
        rank=A.rank,
        indices=None if A.indices is None else members[A.indices],
        anchors=Sites(
            jnp.where(local < 0, local, members[local]), expansion.anchors.points
        ),
        weights=expansion.weights @ transform,
        sample=draw(tiling, leverage, rows, link_key, include=A.indices),
        missed=jax.lax.stop_gradient(missed / nonzero(trace)),
    )
