"""What to say when a lazy matrix is used as an array."""

import numbers
from typing import Any, NoReturn

import equinox as eqx


class AbstractLazy(eqx.Module):
    """A matrix that is multiplied, and never added or indexed."""

    # Stops NumPy from treating the matrix as a scalar in `array @ matrix`.
    __array_ufunc__ = None
    # Or `__getitem__` would make it pass for a sequence.
    __iter__ = None

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} is lazy, and does not convert to an array. For small "
            "n, use `.to_dense()`."
        )

    def __getitem__(self, index: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} is lazy, and cannot be indexed. Use "
            "`K.columns(indices)` for a matrix's columns, or `.to_dense()` for small n."
        )

    def __add__(self, other: Any) -> Any:
        if not (
            isinstance(other, numbers.Number | AbstractLazy) or eqx.is_array(other)
        ):
            return NotImplemented
        raise TypeError(
            f"{type(self).__name__} is lazy, and has no `+` or `-`. Noise is an argument "
            "of `solve`, `logdet` and the applications; K + sI is `K.shifted(s)`; and "
            "`relative_error(K, A)` measures a difference."
        )

    __radd__ = __sub__ = __rsub__ = __add__
