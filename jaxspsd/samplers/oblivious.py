"""Samplers that do not look at the matrix."""

from jaxtyping import Array, Int, PRNGKeyArray

from ..core.entry import entry
from ..matrices.reading import MatrixLike
from ..matrices.sketches import Projection
from ..tiles.memory import require_memory
from ..tiles.random import draw, unpadded_gaussian
from .arguments import sampling_arguments


@entry
def uniform(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Int[Array, " count"]:
    """Distinct columns, each set of them equally likely.

    Prefer it for very many small fits. It reads no entry of `K`, and takes O(n) time.

    **Arguments:**

    - `K`: a `KernelMatrix`, a square array, or a lineax operator.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.

    **Returns:** `count` distinct column indices.

    ```python
    columns = sp.uniform(K, 20, key=key)
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    return draw(K.tiling, None, count, key)


@entry
def gaussian_projection(K: MatrixLike, count: int, *, key: PRNGKeyArray) -> Projection:
    """The sketch C = KP for a standard normal P. It can stand in for a sampler.

    Prefer it where K offers only products. Drawing P takes O(n·count) time; the model's
    product with it is a pass over `K`.

    **Arguments:**

    - `K`: a `KernelMatrix`, a square array, or a lineax operator.
    - `count`: the number of columns, from 1 to n.
    - `key`: a PRNG key.

    **Returns:** a `Projection`.

    ```python
    B = sp.nystrom(K, sp.gaussian_projection(K, 20, key=key))
    ```
    """
    K, count, key = sampling_arguments(K, count, key)
    require_memory(K.tiling.local, count, K.dtype)
    return Projection(unpadded_gaussian(K.tiling, count, K.dtype, key))
