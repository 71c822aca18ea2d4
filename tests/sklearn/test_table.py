"""`TableRegressor`, on one table as people save it, and beside the same encoded by hand."""

import io
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from reference import assert_close, key
from sklearn.exceptions import ConvergenceWarning
from sklearn.inspection import permutation_importance
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import jaxspsd as sp
from jaxspsd.sklearn import TableRegressor

N, START = 300, pd.Timestamp("2021-03-01")


def table(n=N, seed=0, gaps=0.03):
    random = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "area": np.round(random.uniform(500, 2500, n), 1),
            "town": pd.Categorical(
                random.choice(["Bern", "Genève", "St. Gallen, Ost"], n)
            ),
            "lift": pd.array(random.random(n) < 0.5, "boolean"),
            "sold": START + pd.to_timedelta(random.integers(0, 9000, n), "h"),
            "wait": pd.to_timedelta(random.integers(0, 3000, n), "min"),
        }
    )
    y = x.area / 500 + 2 * (x.town == "Bern") + x.lift.astype(float)
    y += np.sin((x.sold - START).dt.days / 60) + 0.2 * random.normal(size=n)
    return x.mask(random.random(x.shape) < gaps), y


(X, Y), (NEW, Y_NEW) = table(), table(500, seed=1)
IS_WHOLE = NEW.notna().all(axis=1)


@pytest.fixture(scope="module")
def model():
    return TableRegressor().fit(X, Y)


def test_it_is_fit_gp_on_the_table_encoded_by_hand():
    x, y = table(gaps=0)
    x, new = (t.assign(wait=t.wait.mask(t.area % 1 > 0.75)) for t in (x, NEW[IS_WHOLE]))

    def by_hand(frame):
        def numbers(x):
            days = (x.sold - START).dt.total_seconds(), x.wait.dt.total_seconds()
            return pd.concat([x.area, x.lift.astype(float), *days], axis=1)

        parts = numbers(frame).fillna(numbers(x).median()), frame[["wait"]].isna()
        return np.hstack([*parts, pd.get_dummies(frame.town)]).astype(float)

    with jax.enable_x64(True):
        gp = sp.fit_gp(sp.Matern(1.5, np.ones(8)), by_hand(x), y.to_numpy(), key=key())
        mean, variance = map(np.asarray, gp.predict(by_hand(new)))
    model = TableRegressor(directions=False).fit(x, y)
    found, deviation = model.predict(new, return_std=True)
    assert_close(found, mean, 0.01)
    assert_close(deviation, np.sqrt(variance + float(gp.noise)), 0.03)
    assert (
        "town: Bern" in model.gp_.summary() and "wait: missing" in model.gp_.summary()
    )


def test_rows_with_gaps_get_their_own_intervals_and_spoil_no_others(model):
    mean, deviation = model.predict(NEW, return_std=True)
    errors, matters = np.abs(mean - Y_NEW), NEW.drop(columns="wait").isna().any(axis=1)
    assert np.std((mean - Y_NEW)[~matters]) < 0.23 and errors.max() < 3
    assert 0.92 < np.mean((errors < 1.96 * deviation)[~matters]) < 0.99
    assert np.mean((errors < 1.96 * deviation)[matters]) > 0.85


def through_a_file(frame, write=None, **read):
    text = frame.to_csv(**{"index": False} | (write or {}))
    return pd.read_csv(io.StringIO(text), **read)


def in_zurich(frame):
    return frame.assign(
        sold=frame.sold.dt.tz_localize("UTC").dt.tz_convert("Europe/Zurich")
    )


SAME = {
    "plain": through_a_file,
    "parsed dates": lambda x: through_a_file(x, parse_dates=["sold"]),
    "with T and Z": lambda x: through_a_file(x, {"date_format": "%Y-%m-%dT%H:%M:%SZ"}),
    "two offsets": lambda x: through_a_file(in_zurich(x)),
    "zoned": in_zurich,
    "from R": lambda x: through_a_file(
        x.assign(lift=x.lift.map({True: "TRUE", False: "FALSE"})), {"na_rep": "NA"}
    ),
    "European": lambda x: through_a_file(
        x, {"sep": ";", "decimal": ","}, sep=";", decimal=","
    ),
    "nullable": lambda x: through_a_file(x, dtype_backend="numpy_nullable"),
    "padded": lambda x: through_a_file(x.assign(town=" " + x.town.astype("string"))),
    "objects": lambda x: x.astype(object),
    "periods": lambda x: x.assign(sold=x.sold.dt.to_period("h")),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_saved_in_any_way_gives_the_same_model(name, model):
    other, expected = TableRegressor().fit(SAME[name](X), Y), model.predict(NEW)
    assert_close(other.predict(NEW), expected, 1e-6)
    assert_close(model.predict(SAME[name](NEW)), expected, 1e-6)


@pytest.mark.parametrize(
    ("write", "read", "message"),
    [
        ({"index": True}, {}, "'Unnamed: 0' of `X` looks like the index"),
        ({"index": True}, {"header": 0, "names": ["", *X]}, "'' of `X` looks like the"),
        (
            {"na_rep": "?"},
            {"na_values": {"town": "?"}},
            r"'area' .* numbers, but holds '\?'",
        ),
        ({}, {"dtype": str}, "'area' of `X` holds numbers as text"),
    ],
)
def test_a_misread_column_is_named_and_then_read_rightly(write, read, message, model):
    with pytest.warns(UserWarning) as said:
        other = TableRegressor().fit(through_a_file(X, write, **read), Y)
    assert pd.Series([str(w.message) for w in said]).str.contains(message).any()
    assert_close(
        other.predict(through_a_file(NEW, write, **read)), model.predict(NEW), 1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("column", "form", "message"),
    [
        ("area", "{:,.0f}", "'area' of `X` looks like numbers.*`thousands`"),
        ("area", "${:.0f}", "'area' of `X` looks like numbers"),
        ("area", "{:.0f} sqft", "'area' of `X` looks like numbers"),
        (
            "sold",
            "{:%d/%m/%Y %H:%M}",
            "'sold' of `X` looks like dates.*`pandas.to_datetime`",
        ),
    ],
)
def test_text_that_cannot_be_read_for_certain_is_named(column, form, message):
    x = X.assign(**{column: X[column].map(form.format, na_action="ignore")})
    with pytest.warns(UserWarning, match=message):
        TableRegressor().fit(through_a_file(x), Y)


@pytest.mark.parametrize("cells", [{"town": "Chur"}, {"area": np.nan}])
def test_an_unseen_category_or_a_first_gap_has_an_interval_that_covers(cells):
    model = TableRegressor().fit(*table(gaps=0))
    mean, deviation = model.predict(NEW[IS_WHOLE].assign(**cells), return_std=True)
    surprise = (mean - Y_NEW[IS_WHOLE]) / deviation
    assert abs(surprise.mean()) < 0.3 and 0.8 < surprise.std() < 1.2


def test_a_column_with_no_known_category_is_named(model):
    with pytest.warns(UserWarning, match="'town' of `X` holds 'bern', and none of its"):
        model.predict(NEW.assign(town=NEW.town.str.lower()))


def test_so_is_one_of_many_categories_but_not_an_identifier():
    x = X.assign(shop=[f"S{i % 40}" for i in range(N)], id=[f"a{i}" for i in range(N)])
    model = TableRegressor(directions=False).fit(x[["area", "shop", "id"]], Y)
    new = x[["area", "shop"]].assign(id="b" + x.id)
    assert np.isfinite(model.predict(new)).all()
    with pytest.warns(UserWarning, match="'shop' of `X` holds 's0', and none of its"):
        model.predict(new.assign(shop=new.shop.str.lower()))


@pytest.mark.parametrize(
    "saved",
    [
        through_a_file,
        lambda x: x.assign(
            wait=x.wait.map(lambda wait: str(wait.to_pytimedelta()), na_action="ignore")
        ),
    ],
)
def test_whole_days_are_durations_as_pandas_and_python_write_them(saved, model):
    new = NEW.assign(wait=NEW.wait.dt.floor("D"))
    assert_close(model.predict(saved(new)), model.predict(new), 1e-6)


@pytest.mark.slow
def test_thousands_of_categories_are_learnt_and_an_identifier_is_not():
    random = np.random.default_rng(0)
    shop, size = random.integers(0, 300, 2500), random.normal(size=2500)
    y = (
        random.normal(size=300)[shop]
        + np.sin(2 * size)
        + 0.2 * random.normal(size=2500)
    )
    x = pd.DataFrame({"shop": shop, "id": range(2500), "size": size})
    x[["shop", "id"]] = "s" + x[["shop", "id"]].astype(str)
    model = TableRegressor().fit(x[:2000], y[:2000])
    mean, deviation = model.predict(x[2000:], return_std=True)
    assert np.std(mean - y[2000:]) < 0.55 and model.feature_importances_[1] < 0.02
    assert np.mean(np.abs(mean - y[2000:]) < 1.96 * deviation) > 0.9


def test_weights_are_inverse_noise_in_any_unit():
    weights = np.where(np.arange(N) % 3 == 0, 0.01, 1)
    y = Y + 2 * (weights < 1) * np.random.default_rng(2).normal(size=N)
    fits = [TableRegressor().fit(X, y, w) for w in (None, weights, 1e4 * weights)]
    plain, weighted, other = (fit.predict(NEW[IS_WHOLE], True) for fit in fits)
    assert np.std(weighted[0] - Y_NEW[IS_WHOLE]) < 0.85 * np.std(
        plain[0] - Y_NEW[IS_WHOLE]
    )
    assert_close(np.array(other), np.array(weighted), 1e-3)


def test_importances_rank_the_frames_columns_as_permutation_does(model):
    found = permutation_importance(model, NEW, Y_NEW, n_repeats=2, random_state=0)
    shares = found.importances_mean / found.importances_mean.sum()
    np.testing.assert_allclose(model.feature_importances_, shares, atol=0.07)


@pytest.mark.slow
def test_it_works_in_a_pipeline_under_cross_validation_and_through_a_pickle(model):
    pipeline = make_pipeline(
        FunctionTransformer(lambda x: x.iloc[:, :4]), TableRegressor()
    )
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.8
    assert (pickle.loads(pickle.dumps(model)).predict(NEW) == model.predict(NEW)).all()


@pytest.mark.slow
def test_refinement_that_stops_short_names_the_remedy():
    x = np.random.default_rng(0).normal(size=(4000, 8))
    y = np.sin(x @ np.ones(8) / 3) * np.cos(x[:, 0] * x[:, 1] / 3) + 0.01 * np.sin(
        1e4 * x[:, 2]
    )
    with pytest.warns((ConvergenceWarning, RuntimeWarning)) as said:
        TableRegressor(directions=False, passes=1).fit(x, y)
    assert any("Raise `passes`" in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: m.predict(NEW.assign(area="large")),
            "'area' of `X` held numbers.*'large'",
        ),
        (lambda m: m.predict(NEW.assign(sold=2021)), "'sold' of `X` held dates"),
        (lambda m: m.predict(NEW.assign(area=np.inf)), "'area' of `X` holds infinity"),
        (lambda m: m.predict(NEW.drop(columns="lift")), "lift"),
        (lambda m: m.predict(NEW.iloc[:, ::-1]), "same order"),
        (
            lambda m: TableRegressor().fit(X.assign(tags=[[1]] * N), Y),
            "in column 'tags'",
        ),
        (lambda m: TableRegressor().fit(X, Y.mask(Y > 5)), "y contains NaN"),
        (lambda m: TableRegressor().fit(X, X.wait), "`y` .* holds timedelta64"),
        (lambda m: TableRegressor().fit(X, X.sold), "`y` .* holds datetime64"),
        (
            lambda m: TableRegressor().fit(X, in_zurich(X).sold.ffill()),
            "`y` must hold a",
        ),
        (lambda m: TableRegressor().fit(X, X.town.ffill()), "`y` must hold a number"),
        (lambda m: TableRegressor().fit(X, Y[::-1]), "index of `y`"),
        (
            lambda m: TableRegressor().fit(X, Y, Y - 4),
            "`sample_weight` must not be neg",
        ),
    ],
)
def test_bad_input_is_refused_by_name(call, message, model):
    with pytest.raises((TypeError, ValueError), match=message):
        call(model)


@pytest.mark.parametrize("column", ["town", "sold", "lift"])
def test_the_core_refuses_the_column_and_names_the_estimator(column):
    x = X[["area", column]].fillna({"area": 0})
    with pytest.raises(
        (TypeError, ValueError), match=f"'{column}'.*`.*TableRegressor`"
    ):
        sp.fit_gp(sp.RBF(), x, Y, key=key())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_passes_scikit_learns_checks():
    results = check_estimator(TableRegressor())
    assert sum(result["status"] == "passed" for result in results) > 50


def test_the_other_estimators_need_no_pandas():
    code = "import sys; sys.modules['pandas'] = None; import jaxspsd.sklearn"
    subprocess.run([sys.executable, "-c", code], check=True)
