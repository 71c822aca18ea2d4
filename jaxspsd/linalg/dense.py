"""Small helpers on dense arrays: guarded arithmetic, and products that skip a triangle."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_PANELS = 4
_NARROWEST_PANEL = 128
# Narrower Gram matrices lose to copying what they save in flops.
_SYMMETRY_PAYS = 640
# The most columns for which transposing them costs less than it saves in a product.
_THIN = 16


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def nonzero(divisor: Array) -> Array:
    """`divisor` with ones for zeros, for quotients that are then zero or unused."""
    return jnp.where(divisor == 0, 1, divisor)


def safe_sqrt(square: Array) -> Array:
    """The root of the positive part, with a finite derivative. NaN stays NaN."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def magnitude(array: Array) -> Float[Array, ""]:
    """A positive constant to divide by, so that squares neither vanish nor overflow."""
    array = jax.lax.stop_gradient(array)
    if array.ndim < 2:
        return nonzero(jnp.abs(array).max())
    # XLA would store the absolute values of a large array.
    return nonzero(jnp.maximum(array.max(), -array.min()))


def squared_norms(rows: Float[Array, "n c"]) -> Float[Array, " n"]:
    return jnp.sum(rows * rows, axis=1)


def slice_at(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing, without the code that would wrap a negative index around."""
    return jax.lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def with_row(array: Array, index: Array, row: Array) -> Array:
    """`array.at[index].set(row)`, likewise."""
    return jax.lax.dynamic_update_index_in_dim(
        array, row, index, 0, allow_negative_indices=False
    )


def orientation(columns: Float[Array, "n k"]) -> Float[Array, "1 k"]:
    """The signs that make each column's entry of largest magnitude positive."""
    extremes = columns.max(axis=0) + columns.min(axis=0)
    return jnp.where(extremes < 0, -1, 1).astype(columns.dtype)[None]


def inner(left: Float[Array, "n p"], right: Float[Array, "n q"]) -> Float[Array, "p q"]:
    """`left.T @ right`, without the transposed copy that a gradient of that would store."""
    return jax.lax.dot_general(
        left, right, (((0,), (0,)), ((), ())), precision="highest"
    )


def transposed_times(
    matrix: Float[Array, "*stack n p"], columns: Float[Array, "*stack n k"]
) -> Float[Array, "*stack p k"]:
    """`matrix.mT @ columns`. For a few columns, a CPU does this sooner than `inner`."""
    if not 1 < columns.shape[-1] <= _THIN:
        return jnp.einsum("...np,...nk->...pk", matrix, columns, precision="highest")
    # Without the barriers, XLA folds the transposes back into its slower product.
    barrier = jax.lax.optimization_barrier
    rows = barrier(barrier(columns).mT)
    return barrier(jnp.matmul(rows, matrix, precision="highest")).mT


def identity_like(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def symmetrised(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    return (matrix + matrix.T) / 2


def block_diagonal(blocks: Float[Array, "b p q"]) -> Float[Array, "b*p b*q"]:
    b, p, q = blocks.shape
    on_diagonal = jnp.eye(b, dtype=bool)[:, None, :, None]
    return jnp.where(on_diagonal, blocks[:, :, None, :], 0).reshape(b * p, b * q)


def panels_of(width: int) -> list[tuple[int, int]]:
    count = max(min(_PANELS, width // _NARROWEST_PANEL), 1)
    edges = [16 * round(width * i / count / 16) for i in range(count)]
    return list(itertools.pairwise([*edges, width]))


@jax.custom_jvp
def half_gram(rows: Float[Array, "n c"]) -> Float[Array, "c c"]:
    """An H for which H + Hᵀ = `rows.T @ rows`, skipping most of one triangle."""
    width = rows.shape[1]
    if width < _SYMMETRY_PAYS:
        return inner(rows, rows) / 2

    def panel(a: int, b: int) -> Array:
        shares = jnp.where(jnp.arange(a, width) < b, 0.5, 1).astype(rows.dtype)
        return jnp.pad(
            inner(rows[:, a:b], rows[:, a:]) * shares[None], ((0, 0), (a, 0))
        )

    return jnp.concatenate([panel(a, b) for a, b in panels_of(width)])


@half_gram.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This is not H's own derivative, but it gives the right one for H + Hᵀ, which is all
    # that callers use. It takes one product, and not two.
    return half_gram(*primals), inner(*primals, *tangents)


def times_upper(
    rows: Float[Array, "n c"], upper: Float[Array, "c c"]
) -> Float[Array, "n c"]:
    """`rows @ upper` for an upper triangle, in panels that skip most of its zeros."""
    panels = [rows[:, :b] @ upper[:b, a:b] for a, b in panels_of(upper.shape[0])]
    return jnp.concatenate(panels, axis=1)


class Identity(eqx.Module):
    """The identity matrix of any size, whose products cost nothing."""

    @property
    def T(self) -> "Identity":
        return self

    def __matmul__(self, other: Array) -> Array:
        return other

    __rmatmul__ = __matmul__
