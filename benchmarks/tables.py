"""`TableRegressor` on raw tables, beside scikit-learn's gradient boosting."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import jaxspsd as sp
from jaxspsd.sklearn import TableRegressor

from .data import arrays
from .measure import in_new_process, timed
from .report import Run, main

# Each table's target, and the columns that are dropped. The dew point gives the
# temperature away, and `time_hour` holds the date.
TABLES = {
    "california": ("median_house_value", []),
    "nyc_weather": ("temp", ["dewp", "year", "month", "day"]),
    "argo": ("temp", []),
}


class Split(NamedTuple):
    x: pd.DataFrame
    y: np.ndarray
    x_test: pd.DataFrame
    y_test: np.ndarray

    def scores(self, mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[str]:
        error = np.sqrt(np.mean((mean - self.y_test) ** 2))
        inside = np.mean((low <= self.y_test) & (self.y_test <= high))
        return [_figure(error), f"{inside:.0%}", _figure(np.mean(high - low))]

    def normal_scores(self, mean: np.ndarray, deviation: np.ndarray) -> list[str]:
        return self.scores(mean, mean - 1.96 * deviation, mean + 1.96 * deviation)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}"


def load(run: Run, name: str) -> Split:
    """80% of the rows train, and the next 2000 test."""
    if name == "argo":
        data = arrays(run.folder, name)
        x = pd.DataFrame(data["x"], columns=["lon", "lat", "day"]).assign(
            temp=data["y"]
        )
    else:
        x = pd.read_csv(run.folder / f"{name}.csv.gz")
    target, dropped = TABLES[name]
    x = x.drop(columns=dropped).dropna(subset=target)
    y = x.pop(target).to_numpy(float)
    order, cut = np.random.default_rng(0).permutation(len(x)), int(0.8 * len(x))
    train, test = order[: cut : 10 if run.quick else 1], order[cut:][:2000]
    return Split(x.iloc[train], y[train], x.iloc[test], y[test])


def ours(run: Run, name: str) -> list[object]:
    split = load(run, name)

    def job() -> tuple[np.ndarray, np.ndarray]:
        return TableRegressor().fit(split.x, split.y).predict(split.x_test, True)

    (found, first), (_, warm) = timed(job), timed(job)
    return [*split.normal_scores(*found), first, warm]


def _for_boosting(x: pd.DataFrame) -> pd.DataFrame:
    if "time_hour" in x:
        since = pd.to_datetime(x.time_hour) - pd.Timestamp(0, tz="UTC")
        x = x.assign(time_hour=since.dt.total_seconds())
    return x.astype(dict.fromkeys(x.select_dtypes(exclude="number"), "category"))


def by_boosting(run: Run, name: str) -> list[list[object]]:
    """Without intervals, and with those of two more fits, to the quantiles."""
    split = load(run, name)
    x, x_test = _for_boosting(split.x), _for_boosting(split.x_test)

    def job(**options: object) -> np.ndarray:
        model = HistGradientBoostingRegressor(
            learning_rate=0.05, max_iter=2000, early_stopping=True, random_state=0
        )
        return model.set_params(**options).fit(x, split.y).predict(x_test)

    def bounds() -> list[np.ndarray]:
        return [job(loss="quantile", quantile=share) for share in (0.025, 0.975)]

    (mean, first), (_, warm), (found, more) = timed(job), timed(job), timed(bounds)
    scores = split.scores(mean, *found)
    return [[scores[0], "", "", first, warm], [*scores, first + more, warm + more]]


def tables(run: Run) -> None:
    rows = []
    for name in run.present(TABLES):
        alone, with_intervals = in_new_process(by_boosting, run, name)[0]
        rows.append([name, "`TableRegressor`", *in_new_process(ours, run, name)[0]])
        rows += [["", "boosting", *alone], ["", "with quantiles", *with_intervals]]
    header = ["data", "method", "RMSE", "within 95%", "mean width", "first call, s"]
    run.table("tables", [*header, "warm, s"], rows)


def sphere(run: Run) -> None:
    split, rows = load(run, "argo"), []
    days = sp.Matern(1.5, 100.0).on("day")
    near, far = (sp.Matern(1.5, km).on_sphere("lon", "lat") for km in (200.0, 3000.0))
    for label, kernel in {
        "Three plain columns": sp.Matern(1.5, np.ones(3)),
        "sphere × day": near * days,
        "sphere × day + sphere": near * days + far,
    }.items():
        gp = sp.fit_gp(kernel, split.x, split.y, key=jax.random.key(0))
        mean, variance = map(np.asarray, gp.predict(split.x_test))
        deviation = np.sqrt(variance + float(gp.noise))
        rows.append([label, *split.normal_scores(mean, deviation)])
    run.table("sphere", ["kernel", "RMSE, °C", "within 95%", "mean width"], rows)


if __name__ == "__main__":
    main(__doc__, tables=tables, sphere=sphere)
