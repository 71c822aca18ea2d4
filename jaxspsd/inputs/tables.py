"""Why a table is not an array of numbers: which column, and what to do about it."""

import contextlib
import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

CATEGORIES = "Give each category a column of 0s and 1s, as `pandas.get_dummies` does."
_LABELS = " For a `likelihood`, number the labels instead, as `np.unique` can."
DATES = "Choose a unit and an origin, as in `(t - start) / np.timedelta64(1, 's')`."
DURATIONS = "Choose a unit, as in `t / np.timedelta64(1, 's')`."
GAPS = "Drop those rows, or fill them."
_RAW = " For regression, `jaxspsd.sklearn.TableRegressor` takes such a table as it is."

_NOT_NUMBERS = (TypeError, ValueError, OverflowError)
DATE_AS_TEXT = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
# As in "12 km", "$1,200" or "3,5 %". A code such as "A12" or "3rd" does not match.
DRESSED_NUMBER = re.compile(r"[$€£¥]?\s*[-+]?\d([\d.,]*\d)?(\s*%|\s+[^\d\s]{1,5})?")


def column_names(value: Any) -> tuple[Hashable, ...] | None:
    """Those of a frame, from any library, and else `None`."""
    kind = type(value)
    attribute = "column_names" if hasattr(kind, "column_names") else "columns"
    return tuple(getattr(value, attribute)) if hasattr(kind, attribute) else None


def in_column(value: Any, array: np.ndarray, place: int) -> str:
    """Words that point to a column of `value`, which reads as `array`; or none."""
    if array.ndim == 2:
        names = column_names(value)
        return f" in its column {names[place] if names else int(place)!r}"
    name = value.name if hasattr(type(value), "name") else None
    return f" in its column {name!r}" if isinstance(name, str) else ""


def _if_points(name: str) -> str:
    return _RAW if name == "x" else ""


def require_no_gaps(value: Any, array: np.ndarray, name: str) -> None:
    """Refuse NaN, NaT and infinities, while the name of their column is still known."""
    if not (finite := np.isfinite(array)).all():
        first = tuple(np.argwhere(~finite)[0])
        where = in_column(value, array, first[-1] if first else 0)
        raise ValueError(
            f"`{name}` must be finite, but it holds {array[first]}{where}. {GAPS}"
            + _if_points(name)
        )


def objects_as_numbers(value: Any, array: np.ndarray, name: str) -> np.ndarray:
    """An array of objects, as a frame of mixed columns gives, as integers or floats."""
    if all(isinstance(entry, int | np.integer) for entry in array.flat):
        array = np.array(array.tolist()).reshape(array.shape)
    with contextlib.suppress(*_NOT_NUMBERS):
        return array.astype(np.float64) if array.dtype == object else array
    columns = array.T if array.ndim == 2 else [array.ravel()]
    place = next(i for i, column in enumerate(columns) if not _are_numbers(column))
    entry, remedy = _fault(columns[place])
    remedy += _LABELS * (remedy == CATEGORIES and name in ("y", "y_new"))
    held = f"it holds {entry!r:.60}{in_column(value, array, place)}. {remedy}".rstrip()
    held += _if_points(name)
    if remedy == GAPS:
        raise ValueError(f"`{name}` must be finite, but {held}")
    raise TypeError(f"`{name}` must be an array of numbers, but {held}")


def remedy_for_text(array: np.ndarray) -> str:
    """For a NumPy array of strings, which need not be categories."""
    entries = array.ravel().astype(str).astype(object)
    if _are_numbers(entries):
        return "Its entries are numerals: convert them with `.astype(float)`."
    return _fault(entries)[1]


def _are_numbers(objects: np.ndarray) -> bool:
    try:
        objects.astype(np.float64)
    except _NOT_NUMBERS:
        return False
    return True


def _fault(column: np.ndarray) -> tuple[Any, str]:
    """An entry that is no number, and the remedy. A gap counts only if all else is well."""
    gap = None
    for row, entry in enumerate(column):
        if type(entry).__name__ in ("NAType", "NaTType"):
            gap = entry
        elif not _are_numbers(column[row : row + 1]):
            return entry, _remedy(entry, column)
    return gap, GAPS


def _remedy(entry: Any, column: np.ndarray) -> str:
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        return DURATIONS
    if isinstance(entry, datetime.date | np.datetime64):
        return DATES
    if type(entry).__name__ == "Period":
        return f"Convert periods with `.dt.to_timestamp()`. {DATES}"
    if isinstance(entry, datetime.time):
        return "Give each time of day as a number, such as the seconds since midnight."
    if isinstance(entry, list | tuple | np.ndarray):
        return "Give each of a sequence's entries its own column."
    if isinstance(entry, int | complex):
        return "Each entry must be real, and fit a float."
    if isinstance(entry, str):
        if DATE_AS_TEXT.match(entry):
            return f"Parse dates with `pandas.to_datetime`. {DATES}"
        sample = column[:: max(len(column) // 100, 1), None]
        numbers = [row.astype(np.float64) for row in sample if _are_numbers(row)]
        if 2 * np.isfinite(numbers).sum() > len(sample):
            return (
                "Most of its entries are numbers: mend the others, or make them gaps "
                f"with `pandas.to_numeric(..., errors='coerce')`. {GAPS}"
            )
        if all(DRESSED_NUMBER.fullmatch(str(row[0]).strip()) for row in sample):
            return (
                "Strip its units and separators, and parse it with `pandas.to_numeric`."
            )
    return CATEGORIES
