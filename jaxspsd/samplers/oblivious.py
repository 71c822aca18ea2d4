"""Samplers that do not look at the matrix."""

from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry
from ..core.memory import require_memory
from ..matrices.random import draw, unpadded_gaussian
from ..matrices.sketches import Projection
from ..matrices.stored import MatrixLike
from .arguments import sampling_arguments


@entry
def uniform(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Int[Array, " count"]:
    """`count` distinct columns, each set of them equally likely."""
    K, count, key = sampling_arguments(K, count, key)
    return draw(K.tiling, None, count, key)


@entry
def gaussian_projection(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Projection:
    """The sketch C = KP for a standard normal P. It can stand in for a sampler.

    Models then need only products with K, of which one costs a pass over its entries.
    """
    K, count, key = sampling_arguments(K, count, key)
    require_memory(K.tiling.local, count, K.dtype)
    return Projection(unpadded_gaussian(K.tiling, count, K.dtype, key))
