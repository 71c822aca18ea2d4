"""Values as a `repr` shows them: to a few digits, whether concrete, batched or traced."""

import sys
from typing import Any

import equinox as eqx
import numpy as np

from .checks import is_concrete

# A longer array is shown by its first and last entries.
_MOST_ENTRIES = 12
_LINE = 88


def shown(value: Any, digits: int = 4) -> str:
    if not eqx.is_array(value):
        return repr(value)
    if not (is_concrete(value) and getattr(value, "is_fully_addressable", True)):
        return f"{value.dtype}{list(value.shape)}"
    if value.size > _MOST_ENTRIES and value.ndim > 1:
        return f"{value.dtype}{list(value.shape)}"
    text = np.array2string(
        np.asarray(value),
        max_line_width=sys.maxsize,
        separator=", ",
        threshold=_MOST_ENTRIES,
        formatter={"float_kind": lambda entry: f"{entry:.{digits}g}"},
    )
    return " ".join(text.split())


def described(kind: str, /, **facts: Any) -> str:
    """`kind(name=value, ...)`, on one line if it fits. It leaves out any that is `None`."""
    parts = [
        f"{name}={shown(value)}" for name, value in facts.items() if value is not None
    ]
    if len(line := f"{kind}({', '.join(parts)})") <= _LINE:
        return line
    return "\n".join([f"{kind}(", *(f"    {part}," for part in parts), ")"])
