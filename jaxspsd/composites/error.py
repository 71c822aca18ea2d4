"""How far an approximation is from its matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..approximations.approximation import Approximation, operator_of
from ..approximations.low_rank import Factor
from ..approximations.operator import Operator
from ..core.arguments import as_count, as_key
from ..core.entry import entry
from ..linalg.dense import magnitude, nonzero, safe_sqrt
from ..matrices.base import Matrix, with_finite_entries
from ..matrices.passes import half_sum
from ..matrices.random import draw_with_replacement
from ..matrices.sites import strips
from ..matrices.stored import MatrixLike, as_matrix


def matching(
    K: MatrixLike, A: Approximation, name: str = "A"
) -> tuple[Matrix, Operator]:
    """`K` and the matrix inside `A`, checked to be of one size."""
    K, operator = as_matrix(K), operator_of(A, name)
    if A.shape != K.shape:
        raise ValueError(f"`{name}` has shape {A.shape}, but `K` has shape {K.shape}.")
    return K, operator


@entry
def relative_error(K: MatrixLike, A: Approximation) -> Float[Array, ""]:
    """‖K − K̃‖ / ‖K‖ in Frobenius norm, in one pass over `K`: O(n²·rank) time."""
    K, operator = matching(K, A)
    part, unit = operator.low_rank, magnitude(K.padded_diagonal())
    if not isinstance(part, Factor):
        squares = _column_squares(K, operator, jnp.arange(K.tiling.n), unit, True)
        return ratio_of_norms(*squares.sum(axis=0))

    def like_K(rows: Array) -> Array:
        return K.tiling.adopt(rows, part.tiling).astype(K.dtype)

    basis, core = like_K(part.basis), part.core()
    shift = like_K(jnp.broadcast_to(operator.shift, part.tiling.padded))
    left = basis if core is None else basis @ core.astype(K.dtype)

    def pair(a: tuple, b: tuple) -> Array:
        (sites, left, _, shift), (others, _, right, _) = a, b
        exact = K.block(sites, others)
        diagonal = jnp.where(sites.coincide(others), shift[:, None], 0)
        residual = exact - left @ right.T - diagonal
        squares = [jnp.sum(jnp.square(m / unit), axis=1) for m in (residual, exact)]
        return jnp.stack(squares, axis=1)

    rows = (K.sites, left, basis, shift)
    squares = half_sum(K.tiling, pair, lambda _, squares: squares.sum(axis=0), rows)
    return ratio_of_norms(*with_finite_entries(squares))


def ratio_of_norms(residual: Array, total: Array) -> Float[Array, ""]:
    """From their squares. A zero matrix, matched exactly, has no error."""
    return safe_sqrt(residual / jnp.where(residual == 0, nonzero(total), total))


def _column_squares(
    K: Matrix,
    operator: Operator,
    indices: Int[Array, " s"],
    unit: Array,
    with_diagonal: bool,
) -> Float[Array, "s 2"]:
    """The squared norms of some columns of K − K̃ and of K."""

    @jax.checkpoint
    def strip(indices: Array) -> Array:
        exact = K.against(K.at(indices))
        columns = K.tiling.adopt(operator.columns(indices), operator.tiling)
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
    """An estimate of `relative_error`, and its standard error, in time linear in n.

    It reads the diagonal and `samples` columns, drawn half uniformly and half where the
    low-rank part misses the diagonal. It is exact if n is at most `samples`.
    """
    K, operator = matching(K, A)
    tiling, key, samples = K.tiling, as_key(key), as_count(samples, "samples", least=2)
    if tiling.n <= samples:
        return relative_error(K, A), jnp.zeros((), K.dtype)
    diagonal = K.padded_diagonal()
    unit = magnitude(diagonal)

    def missed_by(rows: Array) -> Array:
        return (diagonal - tiling.adopt(rows, operator.tiling).astype(K.dtype)) / unit

    missed = jnp.abs(missed_by(operator.low_rank.diagonal()))
    # Whole numbers, so that the chances are constant where the derivative takes them to be.
    share = jax.lax.stop_gradient(missed / nonzero(missed.sum()))
    chance = tiling.masked(4 + jnp.round(4 * tiling.n * share))
    chance /= chance.sum()
    columns = draw_with_replacement(tiling, chance, samples, key)
    squares = _column_squares(K, operator, columns, unit, False)
    squares /= tiling.take(chance, columns)[:, None]

    residual = jnp.sum(missed_by(operator.diagonal()) ** 2) + squares[:, 0].mean()
    total = jnp.sum((diagonal / unit) ** 2) + squares[:, 1].mean()
    value = ratio_of_norms(residual, total)
    influence = (squares[:, 0] - value**2 * squares[:, 1]) / nonzero(total)
    # Under a narrow kernel a few close pairs hold the error, and a sample can miss them
    # all. So allow for one more column as large as any seen, and let two standard errors
    # cover the largest that one entry could be.
    pair = jnp.max(missed**2 / nonzero(chance)) / nonzero(2 * total)
    unseen = jnp.maximum(jnp.abs(influence - influence.mean()).max(), pair) / samples
    spread = safe_sqrt(influence.var(ddof=1) / samples + unseen**2)
    return value, spread / nonzero(safe_sqrt(value**2 + spread) + value)
