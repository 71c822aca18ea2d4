"""Adding and removing rows of padding, in a form that cannot crash XLA on a CPU.

JAX 0.10 fuses a product, its padding and a later sum into one YNNPACK routine, which
works in blocks. On a block that is all padding, it computes a product of no rows, and
ends the process with a segmentation fault. YNNPACK has no `select`, so one beside the
padding keeps them apart, and costs no pass of its own. An `optimization_barrier` does not.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.programs import may_be_differentiated
from ..inputs.checks import is_concrete


def zero_padded(array: Array, size: int) -> Array:
    """`array`, with rows of zeros up to `size`."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return _kept_apart(jnp.pad(array, widths), len(array), 0)


def whole_lanes(columns: int) -> int:
    """The next multiple of eight. On a CPU, a pass is slower on 9 columns than on 16."""
    return columns + -columns % 8


def first_rows(array: Array, count: int, axis: int = 0) -> Array:
    """The first `count` along `axis`. The gradient of a slice pads, hence the care."""
    if may_be_differentiated():
        array = _kept_apart(array, count, axis)
    return jax.lax.slice_in_dim(array, 0, count, axis=axis)


def _kept_apart(array: Array, count: int, axis: int) -> Array:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    if is_concrete(array) or not is_float or count == array.shape[axis]:
        return array
    shape = [size if i == axis else 1 for i, size in enumerate(array.shape)]
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, shape, axis) < count, array, 0)
