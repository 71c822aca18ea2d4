"""`TableClassifier`: `fit_gp` on labels, and a table as it was read from a file."""

from dataclasses import KW_ONLY
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ..gp.learning.latent import fit_classes, fit_latent
from ..inputs.arguments import Numeric
from ..inputs.modules import with_fields
from ..likelihoods.base import AbstractLikelihood
from ..likelihoods.bernoulli import Bernoulli
from .parameters import estimator
from .precision import float64
from .table_base import TableEstimator


class _WeightedLabels(AbstractLikelihood):
    """`Bernoulli`, for a `y` whose sign is the label, and whose size is its weight."""

    def __call__(self, y: Numeric, f: Numeric) -> Array:
        return jnp.abs(y) * Bernoulli()(y, f)

    def _expected(self, mean: Array, variance: Array) -> Array:
        return Bernoulli()._expected(mean, variance)


@estimator
class TableClassifier(ClassifierMixin, TableEstimator):
    """A Gaussian process for the labels of a raw table. It needs pandas.

    It reads a table as `TableRegressor` does. Two classes are fitted with `Bernoulli`, and
    more with `Categorical`.

    **Arguments:**

    - `directions`, `passes`, `progress`: as for `fit_gp`.
    - `random_state`: the seed. The default gives the same model each time.

    **Attributes:**

    - `classes_`: the labels, in the order of `predict_proba`'s columns.
    - `gp_`: the `GaussianProcess`, on the encoded columns. Print its `summary()`.
    - `feature_importances_`: how far shuffling each column of `X` moves the probabilities,
        as shares of the squares' sum. It is computed on 256 rows, when it is read.

    ```python
    import numpy as np
    from jaxspsd.sklearn import TableClassifier

    model = TableClassifier().fit(x, np.where(y > 0, "up", "down"))
    assert model.feature_importances_[0] > 0.9
    ```
    """

    _: KW_ONLY
    directions: bool = True
    passes: int | None = None
    progress: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A weight counts as so many copies of its row, so large ones claim more certainty.

        **Arguments:**

        - `X`: a frame from pandas, Polars or Arrow, or an array.
        - `y`: a label for each row: strings, whole numbers, booleans or categories.
        - `sample_weight`: not negative. A row of weight zero is left out.

        **Returns:** the estimator.

        ```python
        from jaxspsd.sklearn import TableClassifier

        assert TableClassifier().fit(x, y > 0).score(x, y > 0) > 0.95
        ```
        """
        frame = self._first_frame(X, y, sample_weight)
        self.classes_, labels = _numbered(y)
        table, labels, weights = self._distinct(frame, labels, sample_weight)
        if labels.min() == labels.max():
            raise ValueError(
                "`y` must hold two classes or more, in rows whose weight is not zero, but "
                f"has one class, {self.classes_[labels[0]]}."
            )
        indicators = labels[:, None] == np.arange(count := len(self.classes_))
        shares = {
            f"share of {c}": indicators[:, i] for i, c in enumerate(self.classes_)
        }
        # Of two shares, one says it all.
        x, seed = self._encoded(table, dict([*shares.items()][count == 2 :]))
        with float64():
            if count == 2:
                job, signed = self._job(x, seed), np.where(labels, weights, -weights)
                gp = fit_latent(job, signed, _WeightedLabels(), 0.0, is_held=False)
                gp = with_fields(gp, _likelihood=Bernoulli())
            else:
                # Least squares has no use for the labels at one point but their shares.
                x, places = np.unique(x, axis=0, return_inverse=True)
                counts = np.zeros((len(x), count))
                np.add.at(counts, (places.ravel(), labels), weights)
                totals = counts.sum(axis=1)
                gp = fit_classes(self._job(x, seed), counts / totals[:, None], totals)
        self._keep(gp)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, in each row.

        **Arguments:**

        - `X`: a table with the columns that `fit` had.

        **Returns:** an array with a column for each of `classes_`.

        ```python
        from jaxspsd.sklearn import TableClassifier

        assert TableClassifier().fit(x, y > 0).predict_proba(x_new).shape == (5, 2)
        ```
        """
        table = self._new_table(X)
        return self._response(self._encoding.transform(table)[0])

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label in each row.

        **Arguments:**

        - `X`: a table with the columns that `fit` had.

        **Returns:** one of `classes_` for each row.

        ```python
        from jaxspsd.sklearn import TableClassifier

        assert TableClassifier().fit(x, y > 0).predict(x_new).dtype == bool
        ```
        """
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def _response(self, x: np.ndarray) -> np.ndarray:
        with float64():
            found = np.array(self.gp_.expected(x))
        return found if found.ndim == 2 else np.stack([1 - found, found], axis=1)


def _numbered(y: Any) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd

    # Without this, the gap in a list of strings would become the label "nan".
    y = np.array(y, object) if isinstance(y, list | tuple) else np.asarray(y)
    if (gaps := pd.isna(y := column_or_1d(y, warn=True))).any():
        raise ValueError(
            f"`y` must hold a label for each row, but contains NaN or another gap in "
            f"{gaps.sum()} of them. Drop those rows."
        )
    if y.dtype == object and len({isinstance(label, str) for label in y}) > 1:
        raise TypeError("`y` mixes strings with other labels. Make them all strings.")
    if y.dtype == object and not isinstance(y[0], str):
        y = np.array(y.tolist())
    if y.dtype.kind in "fc":
        check_classification_targets(y)
    return np.unique(y, return_inverse=True)
