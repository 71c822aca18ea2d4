"""Values as a `repr` shows them: to a few digits, whether concrete, batched or traced."""

import sys
from typing import Any

import equinox as eqx
import numpy as np

from .checks import is_concrete

# A longer array is shown by its first and last entries.
_MOST_ENTRIES = 12


def shown(value: Any, digits: int = 4) -> str:
    if not eqx.is_array(value):
        return repr(value)
    if not (is_concrete(value) and getattr(value, "is_fully_addressable", True)):
        return f"{value.dtype}{list(value.shape)}"
    text = np.array2string(
        np.asarray(value),
        max_line_width=sys.maxsize,
        separator=", ",
        threshold=_MOST_ENTRIES,
        formatter={"float_kind": lambda entry: f"{entry:.{digits}g}"},
    )
    return " ".join(text.split())
