"""How far an approximation is from its matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.entry import entry
from ..inputs.arguments import as_count, as_key
from ..inputs.checks import with_finite_entries
from ..linalg.dense import magnitude, nonzero, safe_sqrt
from ..matrices.base import (
    AbstractEntryMatrix,
    AbstractMatrix,
    require_same_size,
    with_entries,
)
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sites import strips
from ..tiles.passes import half_sum
from ..tiles.random import draw_with_replacement
from .approximation import Approximation, decomposition_of
from .decomposition import Decomposition
from .low_rank import AbstractFactor


def _checked_pair(
    K: MatrixLike, A: Approximation
) -> tuple[AbstractMatrix, Decomposition]:
    """`K` and the matrix inside `A`, checked to be of one size."""
    K, decomposition = as_matrix(K), decomposition_of(A)
    require_same_size(K, decomposition.tiling, "A")
    return K, decomposition


@entry
def relative_error(K: MatrixLike, A: Approximation) -> Float[Array, ""]:
    """‖K − K̃‖ / ‖K‖ in Frobenius norm, exactly.

    It is one pass over `K`, in O(n²·rank) time. For large n, use `estimate_error`.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `A`: an approximation of it.

    **Returns:** a scalar.

    ```python
    assert sp.relative_error(K, A) < 0.01
    ```
    """
    K, decomposition = _checked_pair(K, A)
    K = with_entries(K)
    part, unit = decomposition.low_rank, magnitude(K.padded_diagonal())
    if not isinstance(part, AbstractFactor):
        squares = _column_squares(K, decomposition, jnp.arange(K.tiling.n), unit, True)
        return _ratio_of_norms(*squares.sum(axis=0))

    def pair(a: tuple, b: tuple) -> Array:
        (sites, left, _, own), (others, _, right, theirs) = a, b
        exact = K.block(sites, others)
        real = sites.present[:, None] & others.present[None, :]
        approximate = left @ right.T + jnp.where(
            real, decomposition.residual.block(own, theirs), 0
        )
        residual = exact - approximate.astype(K.dtype)
        squares = [jnp.sum(jnp.square(m / unit), axis=1) for m in (residual, exact)]
        return jnp.stack(squares, axis=1)

    rows = (
        part.basis @ part.core(),
        part.basis,
        decomposition.residual.describe_rows(),
    )
    rows = (K.sites, *jax.tree.map(lambda a: K.tiling.adopt(a, part.tiling), rows))
    squares = half_sum(K.tiling, pair, lambda _, squares: squares.sum(axis=0), rows)
    return _ratio_of_norms(*with_finite_entries(squares))


def _ratio_of_norms(residual: Array, total: Array) -> Float[Array, ""]:
    """From their squares. A zero matrix, matched exactly, has no error."""
    return safe_sqrt(residual / jnp.where(residual == 0, nonzero(total), total))


def _column_squares(
    K: AbstractEntryMatrix,
    decomposition: Decomposition,
    indices: Int[Array, " s"],
    unit: Array,
    with_diagonal: bool,
) -> Float[Array, "s 2"]:
    """The squared norms of some columns of K − K̃ and of K."""

    @jax.checkpoint
    def strip(indices: Array) -> Array:
        exact = K.columns_at(K.sites_at(indices))
        columns = K.tiling.adopt(decomposition.columns(indices), decomposition.tiling)
        counted = with_diagonal | (K.tiling.index()[:, None] != indices[None, :])
        both = (exact - columns.astype(K.dtype), exact)
        return jnp.stack(
            [jnp.sum(jnp.where(counted, m / unit, 0) ** 2, 0) for m in both], 1
        )

    squares = jax.lax.map(strip, strips(indices)).reshape(-1, 2)
    return with_finite_entries(squares[: len(indices)])


@entry
def estimate_error(
    K: MatrixLike, A: Approximation, *, key: PRNGKeyArray, samples: int = 512
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An estimate of `relative_error`, in O(n·rank·samples) time.

    It reads the diagonal and some columns, drawn half uniformly and half where the
    low-rank part misses the diagonal. It is exact if n is at most `samples`.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `A`: an approximation of it.
    - `key`: a PRNG key.
    - `samples`: the number of columns to read.

    **Returns:** the estimate, and its standard error.

    ```python
    value, standard_error = sp.estimate_error(K, A, key=key, samples=64)
    ```
    """
    K, decomposition = _checked_pair(K, A)
    K = with_entries(K)
    tiling, key, samples = K.tiling, as_key(key), as_count(samples, "samples", least=2)
    if tiling.has_at_most(samples):
        return relative_error(K, A), jnp.zeros((), K.dtype)
    diagonal = K.padded_diagonal()
    unit = magnitude(diagonal)

    def missed_by(rows: Array) -> Array:
        return (
            diagonal - tiling.adopt(rows, decomposition.tiling).astype(K.dtype)
        ) / unit

    missed = jnp.abs(missed_by(decomposition.low_rank.diagonal()))
    # The derivative treats the chances as constants. Rounding the weights to whole numbers
    # makes that true, between jumps.
    share = jax.lax.stop_gradient(missed / nonzero(missed.sum()))
    chance = tiling.masked(4 + jnp.round(4 * (tiling.real_rows * share)))
    chance /= chance.sum()
    columns = draw_with_replacement(tiling, chance, samples, key)
    squares = _column_squares(K, decomposition, columns, unit, False)
    squares /= tiling.take(chance, columns)[:, None]

    residual = jnp.sum(missed_by(decomposition.diagonal()) ** 2) + squares[:, 0].mean()
    total = jnp.sum((diagonal / unit) ** 2) + squares[:, 1].mean()
    value = _ratio_of_norms(residual, total)
    influence = (squares[:, 0] - value**2 * squares[:, 1]) / nonzero(total)
    # Under a narrow kernel a few close pairs hold the error, and a sample can miss them
    # all. So allow for one more column as large as any seen, and let two standard errors
    # cover the largest that one entry could be.
    pair = jnp.max(missed**2 / nonzero(chance)) / nonzero(2 * total)
    unseen = jnp.maximum(jnp.abs(influence - influence.mean()).max(), pair) / samples
    spread = safe_sqrt(influence.var(ddof=1) / samples + unseen**2)
    return value, spread / nonzero(safe_sqrt(value**2 + spread) + value)
