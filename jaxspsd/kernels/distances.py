"""Distances between two sets of points, in units of a length scale."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.programs import may_be_differentiated
from ..core.transforms import batch_max, constant, deferring
from .points import Points

# Features summed in one fused loop. Up to here, subtracting is as fast as a product.
_CHUNK = 4
# Far rows that are redone at a time.
_STRIP = 8
# ‖x‖² + ‖y‖² − 2x·y errs by eps times the points' squared distance from their centre. Up to
# these limits, by itemsize, that is 3e-5 in float32 and 2e-12 in float64.
_SAFE_SQUARED_RADIUS = {4: 256.0, 8: 1e4}
# The limit in float32 under `finer_distances`. Above 64 features it rises with their
# number, as the cost of subtracting does.
_FINE_SQUARED_RADIUS, _FINE_UP_TO = 16.0, 64
_is_fine = contextvars.ContextVar("is_fine", default=False)


@contextlib.contextmanager
def finer_distances() -> Iterator[None]:
    """Take more rows by subtraction, for entries that will cancel to a small residual.

    The product's error is much the same along a row, so in a block of similar rows it adds
    up to thousands of eps. That is nothing beside K, but can outweigh the noise.
    """
    token = _is_fine.set(True)
    try:
        yield
    finally:
        _is_fine.reset(token)


def summed_differences(
    term: Callable[[Array], Array],
    a: Points,
    b: Points,
    inverse_scale: Float[Array, " d"],
) -> Float[Array, "n m"]:
    """Σₖ term((aₖ − bₖ)·inverse_scaleₖ), never holding an n × m × d array."""
    if len(a.value) == 1:  # One pass over `b`, with no need to rearrange it.
        offsets = b.relative_to(jnp.asarray(a.value[0]))
        if a.remainder is not None:
            offsets -= constant(a.remainder)
        return jnp.sum(term(offsets * inverse_scale[None]), axis=1)[None]
    size = min(_CHUNK, inverse_scale.shape[0])

    def in_chunks(array: Array) -> Array:
        features = array.T
        if surplus := -len(features) % size:
            features = jnp.pad(features, [(0, surplus)] + [(0, 0)] * (array.ndim - 1))
        return features.reshape(-1, size, *features.shape[1:])

    def chunk_sum(chunk: tuple[Points, Points, Array]) -> Array:
        a, b, inverse_scale = chunk
        differences = jnp.asarray(a.value)[:, :, None] - b.value[:, None, :]
        if a.remainder is not None:
            differences += constant(a.remainder)[:, :, None]
        if b.remainder is not None:
            differences -= constant(b.remainder)[:, None, :]
        # XLA vectorises a written-out sum, but not a reduction over this axis.
        terms = jax.lax.split(
            term(differences * inverse_scale[:, None, None]), [1] * size
        )
        return sum(terms[1:], terms[0])[0]

    if may_be_differentiated():
        chunk_sum = jax.checkpoint(chunk_sum)
    chunks = jax.tree.map(in_chunks, (a, b, inverse_scale))
    if inverse_scale.shape[0] == size:
        return chunk_sum(jax.tree.map(lambda array: array[0], chunks))
    zeros = jnp.zeros((a.value.shape[0], b.value.shape[0]), inverse_scale.dtype)
    return jax.lax.scan(lambda s, chunk: (s + chunk_sum(chunk), None), zeros, chunks)[0]


def squared_distances(
    a: Points, b: Points, inverse_scale: Float[Array, " d"]
) -> Float[Array, "n m"]:
    """By one matrix product where that keeps its digits, else by subtraction."""
    if len(inverse_scale) <= _CHUNK or len(a.value) == 1:
        return summed_differences(jnp.square, a, b, inverse_scale)
    limit = _SAFE_SQUARED_RADIUS[inverse_scale.dtype.itemsize]
    if _is_fine.get() and inverse_scale.dtype == jnp.float32:
        width = max(len(inverse_scale) / _FINE_UP_TO, 1)
        limit = min(limit, width * _FINE_SQUARED_RADIUS)
    by_block = functools.partial(_by_either_route, limit=limit)
    by_row = functools.partial(_with_far_rows_redone, limit=limit)
    # On a GPU, each turn of the loop over far rows would wait for the host.
    value = functools.partial(jax.lax.platform_dependent, cpu=by_row, default=by_block)
    return deferring(by_block, value, a, b, inverse_scale)


class _Expanded(NamedTuple):
    """‖u − v‖² as ‖u‖² + ‖v‖² − 2u·v, for points u and v measured from a centre."""

    product: Callable[[int], Float[Array, "_ m"]]
    """Given a number of spare rows to end with."""
    far: Bool[Array, "n 1"]
    """The rows in which that may lose too many digits."""
    round_off: Float[Array, "n 1"]


def _expanded(
    a: Points, b: Points, inverse_scale: Float[Array, " d"], limit: float
) -> _Expanded:
    dimension, dtype = len(inverse_scale), inverse_scale.dtype
    centre = typical_point(constant(jnp.asarray(b.value)))
    u, v = (points.relative_to(centre) * inverse_scale[None] for points in (a, b))
    uu, vv = (jnp.sum(w * w, axis=1, keepdims=True) for w in (u, v))

    def product(spare: int) -> Array:
        left = jnp.concatenate([u, uu, jnp.ones_like(uu)], axis=1)
        right = jnp.concatenate([-2 * v, jnp.ones_like(vv), vv], axis=1)
        return jnp.pad(left, ((0, spare), (0, 0))) @ right.T

    # Digits cancel only between two points that are both far from the centre.
    widest = vv.max()
    far = (jnp.minimum(uu, widest) > limit) | ~jnp.isfinite(2 * (uu + widest))
    return _Expanded(
        product, far, (4 + dimension**0.5) * float(jnp.finfo(dtype).eps) * uu
    )


def typical_point(points: Float[Array, "m d"]) -> Float[Array, " d"]:
    """A median of medians of nine of the points. A mean would follow one outlier."""
    stride = len(points) // 9
    if stride == 0:
        return points[0]
    few = points[stride // 2 :: stride][:9].reshape(3, 3, -1)
    for _ in range(2):
        # Ending in a reduction keeps XLA from computing it again for each row.
        few = jnp.minimum(few, jnp.roll(few, 1, axis=0)).max(axis=0)
    return few


def _with_far_rows_redone(
    a: Points, b: Points, inverse_scale: Array, limit: float
) -> Array:
    """The product, and then a loop that redoes by subtraction the rows that need it."""
    product, far, round_off = _expanded(a, b, inverse_scale, limit)
    n, strip = len(far), min(_STRIP, len(far))

    def first_far(start: Array | int) -> Array:
        """From `start` on, in any member of a `vmap`. It is n if there is none."""
        is_left = jnp.append(far[:, 0] & (jnp.arange(n) >= start), True)
        return -batch_max(-jax.lax.argmax(is_left, 0, jnp.int32))

    def redo(state: tuple[Array, Array]) -> tuple[Array, Array]:
        squared, first = state[0], jnp.minimum(state[1], n - strip)
        few = jax.tree.map(
            lambda part: jax.lax.dynamic_slice_in_dim(
                part, first, strip, allow_negative_indices=False
            ),
            a,
        )
        exact = summed_differences(jnp.square, few, b, inverse_scale)
        return jax.lax.dynamic_update_slice_in_dim(
            squared, exact, first, 0, allow_negative_indices=False
        ), first_far(first + strip)

    # With a spare row, the kernel's values cannot overwrite these in place. XLA on a CPU
    # does not vectorise such a loop, which makes the exponentials six times slower.
    start = product(1), first_far(0)
    squared = jax.lax.while_loop(lambda s: s[1] < n, redo, start)[0][:n]
    # Equal points are at distance zero exactly.
    return jnp.where(squared < jnp.where(far, 0, round_off), 0, squared)


def _by_either_route(a: Points, b: Points, inverse_scale: Array, limit: float) -> Array:
    """The same by one route for the whole block, which reverse mode can differentiate."""
    product, far, round_off = _expanded(a, b, inverse_scale, limit)
    unsafe = batch_max(far.any())
    squared = jax.lax.cond(
        unsafe,
        lambda: summed_differences(jnp.square, a, b, inverse_scale),
        lambda: product(0),
    )
    # The derivative at equal points is left as it is.
    is_zero = squared < jnp.where(unsafe, 0, round_off)
    return squared - jax.lax.stop_gradient(jnp.where(is_zero, squared, 0))
