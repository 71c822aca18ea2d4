"""What each column of a raw table holds, and reading it as numbers or as categories.

A file keeps no types, so text is looked at for dates, times and numbers.
"""

import datetime
import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ..inputs.tables import DATE_AS_TEXT, DRESSED_NUMBER

_ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?"
_DAYS, _CLOCK = r"[-+]?\d+ days?", r"\+?\d\d?:\d\d(:\d\d(\.\d+)?)?"
_TRUTHS = {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}


def _numbers(text: pd.Series) -> Any:
    return pd.to_numeric(text, errors="coerce")


def _truths(text: pd.Series) -> Any:
    return text.str.lower().map(_TRUTHS)


def _seconds(times: Any) -> Any:
    """Dates are since 1970 in UTC, which one with no zone is taken to be in."""
    if not types.is_timedelta64_dtype(times):
        times = pd.to_datetime(times, utc=True).dt.tz_localize(None) - np.datetime64(
            0, "s"
        )
    return times / np.timedelta64(1, "s")


def _dates(text: pd.Series) -> Any:
    text = text.where(text.str.fullmatch(_ISO_DATE))
    return _seconds(pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))


def _durations(text: pd.Series) -> Any:
    text = text.where(text.str.fullmatch(f"({_DAYS},? )?{_CLOCK}|{_DAYS}"), "")
    text = text.where(text.str.count(":") != 1, text + ":00")
    return _seconds(pd.to_timedelta(text, errors="coerce"))


# From a column's text to its values, which are NaN where it has none.
_PARSERS: dict[str, Callable[[pd.Series], Any]] = {
    "numbers": _numbers,
    "booleans": _truths,
    "dates": _dates,
    "durations": _durations,
}


def _as_text(entry: Any) -> str:
    """The same for an entry as for what a file would make of it. A gap is empty."""
    if not types.is_scalar(entry) and not isinstance(entry, datetime.time | Hashable):
        raise TypeError(
            f"Each cell of the argument must be a string, a date or a number, but one is "
            f"{entry!r:.60}"
        )
    if pd.isna(entry) is True:
        return ""
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    return str(entry).strip()


def _text_of(values: pd.Series) -> Any:
    try:
        return pd.Series([*map(_as_text, values.astype(object))], dtype=object)
    except TypeError as error:
        raise TypeError(f"{error}, in column {values.name!r} of `X`.") from None


def _typed_kind(values: pd.Series) -> str | None:
    """The kind that its dtype tells."""
    if types.is_complex_dtype(values):
        raise ValueError(f"Complex data not supported, as in column {values.name!r}.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    for kind, test in [
        ("booleans", types.is_bool_dtype),
        ("durations", types.is_timedelta64_dtype),
        ("dates", types.is_datetime64_any_dtype),
        ("numbers", types.is_numeric_dtype),
    ]:
        if test(values):
            return kind
    return None


class Column(NamedTuple):
    name: Hashable
    kind: str
    """One of `_PARSERS`, `"categories"`, or `"unused"`."""
    gaps: frozenset[str] = frozenset({""})
    """The text that stands for no value."""

    @staticmethod
    def of(values: pd.Series) -> "Column":
        """It warns of a column that was probably not read as it was meant."""
        name, kind = values.name, _typed_kind(values)
        if re.fullmatch(r"(Unnamed: \d+)?", str(name)) and values.is_unique:
            warn_of_column(
                name, "looks like the index of a saved frame, so it is left out", _INDEX
            )
            return Column(name, "unused")
        if values.isna().all():
            return Column(name, "unused")
        if isinstance(values.dtype, pd.CategoricalDtype):
            return Column(name, "categories")
        return Column(name, kind) if kind else _of_objects(values)

    def read(self, values: pd.Series) -> np.ndarray:
        """Floats with NaN for gaps; or for categories, strings."""
        if self.kind == "unused":
            return np.zeros(len(values))
        if self.kind == "categories":
            return _text_of(values).to_numpy(object)
        if _typed_kind(values) == self.kind:
            found: Any = (
                _seconds(values) if self.kind in ("dates", "durations") else values
            )
        else:
            found = _PARSERS[self.kind](text := _text_of(values))
            if len(odd := text[found.isna() & ~text.isin(self.gaps)]):
                raise ValueError(
                    f"Column {self.name!r} of `X` held {self.kind} in `fit`, but now holds "
                    f"{odd.iloc[0]!r:.60}. Mend it, or make it a gap."
                )
        numbers = found.to_numpy(float, na_value=np.nan)
        if np.isinf(numbers).any():
            raise ValueError(
                f"Column {self.name!r} of `X` holds infinity. Clip it, or make it a gap."
            )
        return numbers


_INDEX = "Drop it, as `index_col=0` does, or rename it to keep it."
_AS_CATEGORY = "If it holds categories, give it the dtype `category`."


def warn_of_column(name: Hashable, fault: str, remedy: str) -> None:
    warnings.warn(
        f"Column {name!r} of `X` {fault}. {remedy}", UserWarning, stacklevel=2
    )


def _of_objects(values: pd.Series) -> Column:
    name, text = values.name, _text_of(values)
    if (text := text[text != ""]).empty:
        return Column(name, "unused")
    for kind, parse in _PARSERS.items():
        odd = text[parse(text).isna()]
        # One with a digit, as in "1,200", has a value that a gap would lose.
        if 2 * len(odd) >= len(text) or odd.str.contains("[1-9]").any():
            continue
        if len(odd):
            fault = (
                f"looks like {kind}, but holds {odd.iloc[0]!r:.60} and was read as text"
            )
            warn_of_column(name, f"{fault}. Such cells are taken as gaps", _AS_CATEGORY)
        elif kind == "numbers" and any(isinstance(entry, str) for entry in values):
            warn_of_column(
                name, "holds numbers as text, and is taken as numbers", _AS_CATEGORY
            )
        return Column(name, kind, frozenset({"", *odd}))
    for pattern, kind, remedy in [
        (DATE_AS_TEXT.pattern + ".*", "dates", "Parse it with `pandas.to_datetime`."),
        (DRESSED_NUMBER.pattern, "numbers", _UNDRESS),
    ]:
        if (is_like := text.str.fullmatch(pattern)).mean() > 0.5:
            example = max(text[is_like], key=len)
            fault = f"looks like {kind}, as {example!r:.60} does, but was read as text"
            warn_of_column(
                name, f"{fault}, and is taken as categories", f"{remedy} {_AS_CATEGORY}"
            )
            break
    return Column(name, "categories")


_UNDRESS = "Strip its units, or give `read_csv` the file's `thousands` and `decimal`."
