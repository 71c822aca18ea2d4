"""Distances between two sets of points, in units of a length scale."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.transforms import batch_max
from .points import Points

# Features summed in one fused loop. Up to here, subtracting is as fast as a product.
_CHUNK = 4
# ‖x‖² + ‖y‖² − 2x·y errs by eps times the points' squared distance from their centre. Up to
# these limits, by itemsize, that is 3e-5 in float32 and 2e-12 in float64.
_SAFE_SQUARED_RADIUS = {4: 256.0, 8: 1e4}


def summed_differences(
    term: Callable[[Array], Array],
    a: Points,
    b: Points,
    inverse_scale: Float[Array, " d"],
) -> Float[Array, "n m"]:
    """Σₖ term((aₖ − bₖ)·inverse_scaleₖ), never holding an n × m × d array."""
    size = min(_CHUNK, inverse_scale.shape[0])

    def in_chunks(array: Array) -> Array:
        features = jnp.moveaxis(array, -1, 0)
        padding = [(0, -features.shape[0] % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(features, padding).reshape(-1, size, *features.shape[1:])

    @jax.checkpoint
    def chunk_sum(chunk: tuple[Points, Points, Array]) -> Array:
        a, b, inverse_scale = chunk
        terms = []
        for k in range(size):
            difference = a.value[k][:, None] - b.value[k][None, :]
            if a.remainder is not None:
                difference += jax.lax.stop_gradient(a.remainder[k])[:, None]
            if b.remainder is not None:
                difference -= jax.lax.stop_gradient(b.remainder[k])[None, :]
            terms.append(term(difference * inverse_scale[k]))
        return sum(terms[1:], terms[0])

    chunks = jax.tree.map(in_chunks, (a, b, inverse_scale))
    if inverse_scale.shape[0] == size:
        return chunk_sum(jax.tree.map(lambda array: array[0], chunks))
    zeros = jnp.zeros((a.value.shape[0], b.value.shape[0]), inverse_scale.dtype)
    return jax.lax.scan(lambda s, chunk: (s + chunk_sum(chunk), None), zeros, chunks)[0]


def squared_distances(
    a: Points, b: Points, inverse_scale: Float[Array, " d"]
) -> Float[Array, "n m"]:
    """By one matrix product where that keeps its digits, else by subtraction."""
    dimension, dtype = inverse_scale.shape[0], inverse_scale.dtype

    def subtract() -> Array:
        return summed_differences(jnp.square, a, b, inverse_scale)

    if dimension <= _CHUNK:
        return subtract()

    centre = jax.lax.stop_gradient(jnp.mean(b.value, axis=0))
    u, v = (points.relative_to(centre) * inverse_scale[None] for points in (a, b))
    uu, vv = (jnp.sum(w * w, axis=1, keepdims=True) for w in (u, v))

    def expand() -> Array:
        left = jnp.concatenate([u, uu, jnp.ones_like(uu)], axis=1)
        right = jnp.concatenate([-2 * v, jnp.ones_like(vv), vv], axis=1)
        return left @ right.T

    # Digits cancel only between two points that are both far from the centre.
    radius = jnp.minimum(uu.max(), vv.max())
    overflows = ~jnp.isfinite(uu.max() + vv.max())
    unsafe = batch_max((radius > _SAFE_SQUARED_RADIUS[dtype.itemsize]) | overflows)
    squared = jax.lax.cond(unsafe, subtract, expand)

    # Equal points are at distance zero exactly. The derivative is left as it is.
    round_off = (4 + dimension**0.5) * float(jnp.finfo(dtype).eps) * uu
    is_zero = squared < jnp.where(unsafe, 0, round_off)
    return squared - jax.lax.stop_gradient(jnp.where(is_zero, squared, 0))
