"""`TableRegressor`: `fit_gp` on a table as it was read from a file."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d

from ..gp.learning.gaussian import fit_gaussian
from ..gp.process import GaussianProcess
from .data import key_from
from .gaps import learnt_with_gaps, noise_of
from .parameters import estimator
from .precision import float64
from .table_base import TableEstimator, read_numbers


@estimator
class TableRegressor(RegressorMixin, TableEstimator):
    """A Gaussian process for a raw table, with nothing to tune. It needs pandas.

    It takes numbers, booleans, strings, categories and dates, with gaps in any of them.
    scikit-learn's encoders turn them into numbers, and `fit_gp` learns a Matérn 3/2 kernel
    on those, in float64. If rows with gaps prove noisier, it learns again with that noise.
    It warns of a column that was probably misread, by name.

    **Arguments:**

    - `directions`, `passes`, `progress`: as for `fit_gp`.
    - `random_state`: the seed. The default gives the same model each time.

    **Attributes:**

    - `gp_`: the `GaussianProcess`, on the encoded columns. Print its `summary()`.
    - `feature_importances_`: how far shuffling each column of `X` moves the predictions,
        as shares of the squares' sum. It is computed on 256 rows, when it is read.

    ```python
    import pandas as pd
    from jaxspsd.sklearn import TableRegressor

    frame = pd.DataFrame({"size": x[:, 0], "side": ["left", "right"] * 100})
    model = TableRegressor().fit(frame, y + 0.1 * jax.random.normal(key, y.shape))
    assert model.feature_importances_[0] > 0.9
    ```
    """

    _: KW_ONLY
    directions: bool = True
    passes: int | None = None
    progress: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A row's noise is inversely proportional to its weight, to which copies add.

        **Arguments:**

        - `X`: a frame from pandas, Polars or Arrow, or an array.
        - `y`: a number for each row.
        - `sample_weight`: not negative. A row of weight zero is left out.

        **Returns:** the estimator.

        ```python
        from jaxspsd.sklearn import TableRegressor

        noisy = y + 0.1 * jax.random.normal(key, y.shape)
        assert TableRegressor().fit(x, noisy).score(x, y) > 0.99
        ```
        """
        from .encoding import gaps_in

        frame = self._first_frame(X, y, sample_weight)
        y = column_or_1d(read_numbers(y, "y", self), warn=True)
        table, y, weights = self._distinct(frame, y, sample_weight)
        x, seed = self._encoded(table, {"mean of y": y})

        def learn(shares: np.ndarray) -> GaussianProcess:
            noise = shares if np.ptp(shares) > 0 else None
            return fit_gaussian(self._job(x, seed), y, noise, True, False)

        with float64():
            gp, self._gap_noise = learnt_with_gaps(
                learn, x, y, weights.mean() / weights, gaps_in(table), key_from(seed)
            )
        self._noise = noise_of(gp)
        self._keep(gp)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of `y` in each row.

        **Arguments:**

        - `X`: a table with the columns that `fit` had.
        - `return_std`: also give the standard deviation of `y`, with the noise of a row of
            average weight, and that of its gaps and unseen categories.

        **Returns:** the means, or the means and the deviations.

        ```python
        from jaxspsd.sklearn import TableRegressor

        model = TableRegressor().fit(x, y + 0.1 * jax.random.normal(key, y.shape))
        mean, deviation = model.predict(x_new, return_std=True)
        ```
        """
        from .encoding import gaps_in

        table = self._new_table(X)
        x, unknown = self._encoding.transform(table)
        if not return_std:
            return self._response(x)
        with float64():
            mean, variance = map(np.array, self.gp_.predict(x))
        variance += self._noise + (gaps_in(table) & ~unknown) @ self._gap_noise
        for place in np.flatnonzero(unknown.any(axis=0)):
            variance += unknown[:, place] * self._variance_from(place)
        return mean, np.sqrt(variance)

    def _response(self, x: np.ndarray) -> np.ndarray:
        with float64():
            return np.array(self.gp_.mean(x))
