"""Labels are compared by what they are, and not by the type that holds them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from reference import COLUMNS, N, cloud, lazy, normal

import jaxspsd as sp
from jaxspsd.inputs.labels import fingerprint, require_same_order

NUMBERS, TIMES = pd.Index(np.arange(N) - 5), pd.date_range("2020", periods=N, tz="UTC")
SPANS, WORDS = TIMES - TIMES[0], pd.Index([f"row {i}" for i in range(N)])
GAPPY = NUMBERS.where(NUMBERS != 7)


def in_types(labels, *types):
    return [labels.astype(kind) for kind in (labels.dtype, object, "category", *types)]


def in_units(labels):
    return [labels.as_unit(unit) for unit in ("s", "ms", "us", "ns")]


SAME_LABELS = {
    "integers": [
        *in_types(NUMBERS, "int8", "int32", "float32", "float64", "Int64", "Float64"),
        pd.RangeIndex(-5, N - 5),
    ],
    "halves": in_types(NUMBERS / 2, "float32", "Float64"),
    "gaps": in_types(GAPPY, "float32", "Int64", "Float64"),
    "words": in_types(WORDS, "string"),
    "instants": [
        *in_units(TIMES),
        *in_types(TIMES.as_unit("ns").tz_convert("Asia/Tokyo")),
        *in_types(TIMES.as_unit("s").tz_localize(None)),
        pd.Index(TIMES.date),
    ],
    "nanoseconds": in_types(TIMES.as_unit("ns") + pd.to_timedelta(np.arange(N), "ns")),
    "durations": [*in_units(SPANS), *in_types(SPANS.as_unit("s"))],
    "intervals": [
        pd.IntervalIndex.from_arrays(ends, ends + 1)
        for ends in (NUMBERS, NUMBERS * 1.0)
    ],
    "levels": [
        pd.MultiIndex.from_arrays([NUMBERS // 9, TIMES.as_unit("s")]),
        pd.MultiIndex.from_arrays([NUMBERS // 9 * 1.0, TIMES.as_unit("ns")]),
        pd.MultiIndex.from_arrays([NUMBERS // 9, TIMES]).to_flat_index(),
    ],
}


@pytest.mark.parametrize("name", SAME_LABELS)
def test_another_order_is_seen_through_any_two_types(name):
    for ours, theirs in itertools.product(SAME_LABELS[name], repeat=2):
        known, y = fingerprint(pd.Series(0.0, ours)), pd.Series(0.0, theirs)
        require_same_order(known, fingerprint(y), "`y`", "`x`")
        with pytest.raises(ValueError, match="in another order"):
            require_same_order(known, fingerprint(y.iloc[::-1]), "`y`", "`x`")


def test_labels_that_differ_are_matched_by_position():
    fine = TIMES.as_unit("ns") + pd.Timedelta(1, "ns")
    mixed = pd.Index([*WORDS[1:], 1])
    for ours, theirs in [(NUMBERS, NUMBERS + 0.25), (TIMES, fine), (WORDS, mixed)]:
        labels = (fingerprint(pd.Series(0.0, i)) for i in (ours, theirs[::-1]))
        require_same_order(*labels, "`y`", "`x`")


def test_a_model_refuses_another_order_in_another_unit_once_loaded_too(tmp_path):
    A = sp.nystrom(lazy(pd.DataFrame(cloud(), TIMES.as_unit("s"))), COLUMNS)
    y = pd.Series(normal(N), TIMES.as_unit("ns"))
    sp.save(tmp_path / "A", A)
    for model in (A, sp.load(tmp_path / "A")):
        np.testing.assert_array_equal(model @ y, A @ y.to_numpy())
        with pytest.raises(ValueError, match="in another order"):
            model @ y.iloc[::-1]


def test_a_files_hashes_of_labels_in_their_own_type_still_count():
    # Format version 1 may hold these for the index below.
    stored = np.array([1295482037, 202751481], np.int32)
    y = pd.Series(0.0, np.arange(4.0))
    require_same_order(stored, fingerprint(y), "`y`", "`x`")
    with pytest.raises(ValueError, match="in another order"):
        require_same_order(stored, fingerprint(y.iloc[::-1]), "`y`", "`x`")
