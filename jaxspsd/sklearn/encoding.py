"""From a raw table to one of numbers, by scikit-learn's encoders."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold
from sklearn.preprocessing import OneHotEncoder, TargetEncoder
from sklearn.utils import check_array

from ..inputs.tables import column_names
from .columns import Column, warn_of_column

# A column with more categories has an indicator for each common one, and their targets'
# means stand for the rest.
_MOST_INDICATORS = 16
_FOLDS = 5
# If this many rows have no known category, the column was probably misread.
_MANY_ROWS = 20


def as_frame(X: Any, estimator: Any) -> pd.DataFrame:
    if (names := column_names(X)) is None:
        if np.ma.isMaskedArray(X):
            X = pd.DataFrame(X)
        elif isinstance(X, list | tuple):
            X = np.array(X, object)  # Or one string would make strings of all.
        checks: dict[str, Any] = {"dtype": None, "ensure_all_finite": False}
        X = pd.DataFrame(check_array(X, estimator=estimator, input_name="X", **checks))
    elif not isinstance(X, pd.DataFrame):
        X = pd.DataFrame({name: np.asarray(X[name]) for name in names})
    if 0 in X.shape:
        raise ValueError(f"`X` must have a row and a column, but has shape {X.shape}.")
    return X


def _cells(frame: pd.DataFrame) -> list[pd.Series]:
    return [frame.iloc[:, place] for place in range(frame.shape[1])]


def _target_encoder(seed: int) -> TargetEncoder:
    """Each row's mean comes from other folds, or the model would trust it too much."""
    options: dict[str, Any] = {"cv": KFold(_FOLDS, shuffle=True, random_state=seed)}
    if tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9):
        options = {"cv": _FOLDS, "random_state": seed}
    return TargetEncoder(target_type="continuous", **options)


def _encoders(values: np.ndarray, targets: Any, seed: int) -> list[tuple[Any, Any]]:
    """Each with the name of the target that it learns from, if any."""
    if values.dtype != object:
        return [(SimpleImputer(strategy="median", add_indicator=True), None)]
    if len(set(values)) <= _MOST_INDICATORS:
        return [(OneHotEncoder(handle_unknown="ignore", sparse_output=False), None)]
    common = OneHotEncoder(
        handle_unknown="infrequent_if_exist",
        min_frequency=1 / _MOST_INDICATORS,
        sparse_output=False,
    )
    return [(common, None), *((_target_encoder(seed), name) for name in targets)]


class Encoding:
    """It learns in `fit_transform`, as scikit-learn's transformers do."""

    origins: np.ndarray
    """For each encoded column, the place of the table's column that it came from."""

    def __init__(self, frame: pd.DataFrame):
        self._columns = [Column.of(values) for values in _cells(frame)]

    def read(self, frame: pd.DataFrame) -> list[np.ndarray]:
        pairs = zip(self._columns, _cells(frame), strict=True)
        return [column.read(values) for column, values in pairs]

    def fit_transform(
        self, table: list[np.ndarray], targets: dict[str, np.ndarray], seed: int
    ) -> np.ndarray:
        self._encoders, blocks, names, origins = [], [], [], []
        for place, values in enumerate(table):
            for encoder, target in _encoders(values, targets, seed):
                y = target and targets[target].astype(float)
                blocks.append(encoder.fit_transform(values[:, None], y))
                names += _names(encoder, self._columns[place].name, target)
                origins += [place] * blocks[-1].shape[1]
                self._encoders.append((place, encoder))
        self._means = [block.mean(axis=0) for block in blocks]
        self._seen = [
            Counter(v) if v.dtype == object else np.isnan(v).any() for v in table
        ]
        # Nothing can be learnt of a constant column, so a new value in it must not count.
        self._kept = np.flatnonzero(np.ptp(encoded := np.hstack(blocks), axis=0) > 0)
        self._names = [names[place] for place in self._kept] or ["constant"]
        self.origins = np.array(origins)[self._kept]
        return self._varying(encoded)

    def named(self, encoded: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(encoded, columns=pd.Index(self._names))

    def transform(self, table: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The encoded table, and which of its cells are of a kind that `fit` never saw."""
        unknown = np.stack(
            [*map(self._is_unknown, self._columns, self._seen, table)], 1
        )
        blocks = []
        for (place, encoder), mean in zip(self._encoders, self._means, strict=True):
            blocks.append(encoder.transform(table[place][:, None]))
            # With no indicator set, it would pass for whichever category needs none.
            if isinstance(encoder, OneHotEncoder):
                blocks[-1][unknown[:, place]] = mean
        return self._varying(np.hstack(blocks)), unknown

    @staticmethod
    def _is_unknown(column: Column, seen: Any, values: np.ndarray) -> np.ndarray:
        if values.dtype != object:
            return np.isnan(values) & ~seen
        given = set(values) - {""}
        # Where most rows had a category of their own, as with a name, new ones are usual.
        do_recur = 2 * [*seen.values()].count(1) < seen.total()
        if (
            do_recur
            and len(values) >= _MANY_ROWS
            and len(given) > 1
            and given.isdisjoint(seen)
        ):
            fault = f"holds {min(given)!r:.60}, and none of its categories in `fit`"
            warn_of_column(column.name, fault, f"Those were {sorted(seen)!r:.200}.")
        return np.array([value not in seen for value in values])

    def _varying(self, encoded: np.ndarray) -> np.ndarray:
        return (
            encoded[:, self._kept] if len(self._kept) else np.zeros((len(encoded), 1))
        )


def _names(encoder: Any, name: Any, target: Any) -> list[str]:
    name = name if isinstance(name, str) else f"column {name}"
    if isinstance(encoder, TargetEncoder):
        return [f"{name}: {target}"]
    if isinstance(encoder, SimpleImputer):
        return [name, f"{name}: missing"][: len(encoder.get_feature_names_out())]
    levels = (label.removeprefix("_") for label in encoder.get_feature_names_out([""]))
    words = {"": "missing", "infrequent_sklearn": "rare"}
    return [f"{name}: {words.get(level, level)}" for level in levels]


def gaps_in(table: list[np.ndarray]) -> np.ndarray:
    return np.stack([v == "" if v.dtype == object else np.isnan(v) for v in table], 1)


def distinct_rows(table: list[np.ndarray], weights: np.ndarray) -> tuple[Any, Any]:
    """One of each row, in an order that their contents decide; and its total weight."""
    codes = np.stack([np.unique(values, return_inverse=True)[1] for values in table], 1)
    _, rows, places = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    return rows, np.bincount(places.ravel(), weights)
