"""Samplers that do not look at the matrix."""

from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry
from ..matrices.random import draw
from ..matrices.stored import MatrixLike
from .arguments import sampling_arguments


@entry
def uniform(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Int[Array, " count"]:
    """`count` distinct columns, each set of them equally likely."""
    K, count, key = sampling_arguments(K, count, key)
    return draw(K.tiling, None, count, key)
