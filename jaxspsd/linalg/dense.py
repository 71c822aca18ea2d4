"""A product that skips zeros, and guarded arithmetic."""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_PANELS = 4
_NARROWEST_PANEL = 128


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
    return nonzero(jnp.maximum(array.max(), -array.min()))


def inner(left: Float[Array, "n p"], right: Float[Array, "n q"]) -> Float[Array, "p q"]:
    """`left.T @ right`. A gradient would store that transpose as a copy."""
    return jax.lax.dot_general(
        left, right, (((0,), (0,)), ((), ())), precision="highest"
    )


def symmetrised(matrix: Float[Array, "c c"]) -> Float[Array, "c c"]:
    return (matrix + matrix.T) / 2


def block_diagonal(blocks: Float[Array, "b p q"]) -> Float[Array, "b*p b*q"]:
    b, p, q = blocks.shape
    on_diagonal = jnp.eye(b, dtype=bool)[:, None, :, None]
    return jnp.where(on_diagonal, blocks[:, :, None, :], 0).reshape(b * p, b * q)


def _panels(width: int) -> list[tuple[int, int]]:
    count = max(min(_PANELS, width // _NARROWEST_PANEL), 1)
    edges = [16 * round(width * i / count / 16) for i in range(count)]
    return list(itertools.pairwise([*edges, width]))


def times_upper(
    rows: Float[Array, "n c"], upper: Float[Array, "c c"]
) -> Float[Array, "n c"]:
    """`rows @ upper` for an upper triangle, in panels that skip most of its zeros."""
    panels = [rows[:, :b] @ upper[:b, a:b] for a, b in _panels(upper.shape[0])]
    return jnp.concatenate(panels, axis=1)
