"""A sampler and a model in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..approximations.approximation import Approximation
from ..core.arguments import Numeric, as_count, as_key, as_scalar
from ..core.checks import require
from ..core.entry import entry, unbind
from ..core.transforms import differentiate_as
from ..linalg.cholesky import inverse_root_of
from ..matrices.base import Matrix
from ..matrices.sketches import SiteSketch
from ..matrices.stored import MatrixLike, as_matrix
from ..models.nystrom import cholesky_columns, diagonal_nystrom, from_cholesky, nystrom
from ..samplers.cholesky import screened_cholesky, strategy_of
from ..samplers.engine import Factorisation, factorise

Sampler = Callable[..., Any]
Model = Callable[..., Approximation]


@entry
def approximate(
    K: MatrixLike,
    rank: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = screened_cholesky,
    model: Model = diagonal_nystrom,
    tolerance: Numeric | None = None,
) -> Approximation:
    """`model(K, sampler(K, rank, key=key))`. The default takes time linear in n.

    **Arguments:**

    - `rank`: the number of columns. Above n, it means n.
    - `sampler`, `model`: any of the library's, or your own. Bind their options with
        `functools.partial`. A Cholesky sampler's factor is reused by the Nyström models.
    - `tolerance`: a Cholesky sampler stops once the residual's trace is this share of
        K's. Shapes and memory stay those of `rank`; the surplus `.indices` repeat a live
        one.
    """
    K, key = as_matrix(K), as_key(key)
    rank = min(as_count(rank, "rank"), K.tiling.n)
    require_methods(sampler, model)
    strategy, model_key = strategy_of(sampler), jax.random.fold_in(key, 1)
    if strategy is None:
        if tolerance is not None:
            raise ValueError(
                "`tolerance` needs a `sampler` that tracks the residual: "
                "`screened_cholesky`, `rpcholesky` or `pivoted_cholesky`."
            )
        return model(K, sampler(K, rank, key=key), key=model_key)

    if tolerance is not None:
        tolerance = jax.lax.stop_gradient(as_scalar(tolerance, "tolerance", K.dtype))
        in_range = (tolerance >= 0) & (tolerance < 1)
        require(in_range, "`tolerance` must be in [0, 1), but got {}.", tolerance)
    done = factorise(K.frozen(), rank, strategy(K.frozen(), rank), key, tolerance)
    if tolerance is None:
        indices = done.distinct_indices()
    else:
        indices = jnp.where(done.live, done.pivots, jnp.maximum(done.pivots[0], 0))
    function, options = unbind(model)
    if options or function not in (nystrom, diagonal_nystrom):
        return model(K, indices, key=model_key)
    pivots = SiteSketch(K.at(done.pivots), indices)
    return _reuse(K, done, pivots, keep_diagonal=function is diagonal_nystrom)


def require_methods(sampler: Sampler, model: Model) -> None:
    for name, method, example, other in [
        ("sampler", sampler, "rpcholesky", "model"),
        ("model", model, "nystrom", "sampler"),
    ]:
        expected = f"`{name}` must be a function such as `jaxspsd.{example}`"
        if not callable(method):
            raise TypeError(f"{expected}, but got {method!r}.")
        function = unbind(method)[0]
        if str(getattr(function, "__module__", "")).startswith(f"jaxspsd.{other}s."):
            raise TypeError(f"{expected}, but `{function.__name__}` is a {other}.")


def _reuse(
    K: Matrix, done: Factorisation, pivots: SiteSketch, keep_diagonal: bool
) -> Approximation:
    """The sampler's factor, with the derivative of the Nyström formula on its pivots."""
    inverse = inverse_root_of(K.block(pivots.sites, pivots.sites), done.inverse)
    factor, explained, _ = cholesky_columns(K, pivots.sites, inverse)
    factor, residual = differentiate_as(
        (done.factor, done.residual), (factor, K.padded_diagonal() - explained)
    )
    return from_cholesky(
        K, pivots, factor, inverse, residual if keep_diagonal else None
    )
