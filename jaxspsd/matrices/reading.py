"""Reading whatever a user passes as `K`. Every sampler and model starts here."""

from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
import lineax as lx

from ..inputs.arguments import Traced
from ..inputs.checks import once_per_call, require_finite
from ..inputs.conversion import as_array, as_traced, working_dtype
from ..inputs.labels import LabelledMatrix, Schema, fingerprint, require_same_order
from .array import ArrayMatrix, require_symmetric
from .base import AbstractMatrix
from .operator import OperatorMatrix


def _read_matrix(K: Any, name: str) -> Any:
    array, rows = as_traced(K, name), fingerprint(K)
    if rows is None:
        return array
    require_same_order(
        rows, fingerprint(K, "columns"), f"`{name}.columns`", "its index"
    )
    return LabelledMatrix(array, Schema(working_dtype(array.dtype), rows=rows))


MatrixLike = Annotated[Any, Traced(_read_matrix)]
"""A `KernelMatrix`, a square array, or a lineax operator."""


def as_matrix(K: MatrixLike, name: str = "K") -> AbstractMatrix:
    """`K` as a checked matrix."""
    if isinstance(K, lx.AbstractLinearOperator):
        return OperatorMatrix(K)
    if isinstance(K, AbstractMatrix):
        once_per_call(K, K.check)
        return K
    K, schema = (K.array, K.schema) if isinstance(K, LabelledMatrix) else (K, None)
    if isinstance(K, eqx.Module):
        raise TypeError(
            f"`{name}` must be a `KernelMatrix`, a square array or a lineax operator, but "
            f"got {type(K).__name__}."
        )
    array = as_array(K, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"`{name}` must be a square matrix, but has shape {array.shape}. For points "
            "`x`, pass `KernelMatrix(kernel, x)`."
        )
    array = jnp.asarray(array, working_dtype(array.dtype))
    require_finite(array, name)
    require_symmetric(array, name)
    return ArrayMatrix(array, schema)
