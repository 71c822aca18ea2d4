"""A column that is not numbers is named, with the remedy that fits it."""

import numpy as np
import pandas as pd
import pytest
from reference import COLUMNS, N, assert_close, cloud, lazy, rbf

import jaxspsd as sp

X, ROWS, TIMES = cloud(), np.arange(N), pd.date_range("2020", periods=N)


def with_last(entry, dtype, others=1):
    return pd.Series([others] * (N - 1) + [entry], dtype=dtype)


FAULTS = {
    "dates": (TIMES, "an origin"),
    "zoned dates": (TIMES.tz_localize("UTC"), "an origin"),
    "days": (TIMES.date, "an origin"),
    "dates after a gap": (TIMES.where(ROWS > 0), "an origin"),
    "periods": (TIMES.to_period(), "to_timestamp"),
    "dates as text": (TIMES.astype(str), "to_datetime"),
    "NaN": (with_last(np.nan, float), "Drop those rows"),
    "infinity": (with_last(np.inf, float), "Drop those rows"),
    "None": (with_last(None, object), "Drop those rows"),
    "NA": (with_last(pd.NA, object), "Drop those rows"),
    "nullable floats": (with_last(None, "Float64"), "Drop those rows"),
    "nullable integers": (with_last(None, "Int64"), "Drop those rows"),
    "nullable booleans": (with_last(None, "boolean", True), "Drop those rows"),
    "words": (with_last("b", "string", "a"), "get_dummies"),
    "categories": (with_last(None, "category", "a"), "get_dummies"),
    "a word among numbers": (with_last("n/a", object, "1.5"), "to_numeric"),
    "complex numbers": (with_last(2j, complex), ""),
    "lists": (with_last([2, 3], object, [1, 2]), "its own column"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_column_and_its_remedy_are_named(fault):
    values, remedy = FAULTS[fault]
    frame = pd.DataFrame(X[:, :4]).assign(culprit=values)
    A = sp.nystrom(lazy(X), COLUMNS)
    for name, call in [
        ("x", lambda: lazy(frame)),
        ("x", lambda: lazy(frame[["culprit"]])),
        ("x_new", lambda: A.features(frame)),
        ("y", lambda: A.solve(frame, 0.1)),
        ("y", lambda: A.solve(frame["culprit"], 0.1)),
    ]:
        message = f"`{name}`.*column 'culprit'.*{remedy}"
        with pytest.raises((TypeError, ValueError), match=message) as refusal:
            call()
        assert ("dummies" in str(refusal.value)) == ("dummies" in remedy)


def test_a_duration_needs_a_unit_unless_all_the_points_are_durations():
    frame = pd.DataFrame({"size": X[:, 0], "wait": TIMES - TIMES[0]})
    for call in (lambda: lazy(frame), lambda: lazy(X) @ frame["wait"]):
        with pytest.raises(TypeError, match="column 'wait'. Choose a unit, as"):
            call()


@pytest.mark.parametrize("origin", [0, 2**54])
def test_booleans_integers_and_floats_mix(origin):
    plain = np.c_[ROWS % 2, ROWS % 3, X[:, 0]]
    frame = pd.DataFrame({"a": ROWS % 2 == 1, "b": origin + ROWS % 3, "c": X[:, 0]})
    if origin and np.finfo(np.longdouble).nmant < 60:
        pytest.skip("No float here holds such integers.")
    for x in (frame, frame.convert_dtypes(), frame.astype(object)):
        assert_close(lazy(x).cross(x).to_dense(), rbf(plain, plain), 1e-5)


@pytest.mark.parametrize(
    ("entries", "remedy"),
    [
        (["1.5", "2"], "astype"),
        (["2020-01-31", "2020-02-01"], "to_datetime"),
        (["12 km", "1,300 km"], "Strip its units"),
        (["1. Low", "2. High"], "get_dummies"),
        (["$5", "$1,200.50"], "Strip its units"),
        (["1st", "2nd"], "get_dummies"),
    ],
)
def test_an_array_of_text_gets_the_remedy_that_fits(entries, remedy):
    with pytest.raises(TypeError, match=remedy):
        sp.KernelMatrix(sp.RBF(), np.array(entries))


def test_a_surplus_column_is_not_told_to_be_renamed():
    x = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    K = sp.KernelMatrix(sp.RBF(), x)
    with pytest.raises(ValueError, match=r"has \['c'\] besides. Pass the same columns"):
        K.cross(x.assign(c=1.0))
    with pytest.raises(ValueError, match="Rename them"):
        K.cross(x.rename(columns={"b": "c"}))
