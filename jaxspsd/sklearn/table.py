"""`TableRegressor`: `fit_gp` on a table as it was read from a file."""

import functools
import numbers
import warnings
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ..gp.learning.fit import fit_gp
from ..gp.process import GaussianProcess
from ..inputs.labels import fingerprint, require_same_order
from ..kernels.stationary import Matern
from .accuracy import sampled_rows
from .data import key_from, require_meaning_kept
from .gaps import learnt_with_gaps, noise_of
from .parameters import estimator
from .precision import float64


@estimator
class TableRegressor(RegressorMixin, BaseEstimator):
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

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
        # Only this estimator needs pandas.
        from .encoding import Encoding, as_frame, distinct_rows, gaps_in

        frame: Any = as_frame(X, self)
        validate_data(self, frame, y, skip_check_array=True)
        require_meaning_kept(self, frame, y, reset=True)
        for name, value in (("y", y), ("sample_weight", sample_weight)):
            labels = fingerprint(X), fingerprint(value)
            require_same_order(*labels, f"The index of `{name}`", "`X`")
        y = column_or_1d(_numbers(y, "y", self), warn=True)
        check_consistent_length(frame, y)
        weights = _read_weights(sample_weight, len(y), self)
        frame, y, weights = frame[weights > 0], y[weights > 0], weights[weights > 0]

        table = (encoding := Encoding(frame)).read(frame)
        rows, weights = distinct_rows([*table, y], weights)
        table, y = [values[rows] for values in table], y[rows]
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        x = encoding.fit_transform(table, y, seed)
        learn = functools.partial(self._learn, encoding.named(x), y, seed)
        with float64():
            gp, self._gap_noise = learnt_with_gaps(
                learn, x, y, weights.mean() / weights, gaps_in(table), key_from(seed)
            )
        _warn_if_unrefined(gp)
        # NumPy's arrays stay float64 through a pickle, where JAX's may not.
        self.gp_, self._noise = jax.device_get(gp), noise_of(gp)
        self._encoding, self._sample = encoding, x[sampled_rows(len(x))]
        return self

    def _learn(
        self, x: Any, y: np.ndarray, seed: int, shares: np.ndarray
    ) -> GaussianProcess:
        return fit_gp(
            Matern(1.5, np.ones(x.shape[1])),
            x,
            y,
            key=key_from(seed),
            noise=shares if np.ptp(shares) > 0 else None,
            directions=self.directions,
            passes=self.passes,
            progress=self.progress,
        )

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
        from .encoding import as_frame, gaps_in

        check_is_fitted(self)
        frame: Any = as_frame(X, self)
        validate_data(self, frame, reset=False, skip_check_array=True)
        require_meaning_kept(self, frame, reset=False)
        x, unknown = self._encoding.transform(table := self._encoding.read(frame))
        with float64():
            if not return_std:
                return np.array(self.gp_.mean(x))
            mean, variance = map(np.array, self.gp_.predict(x))
        variance += self._noise + (gaps_in(table) & ~unknown) @ self._gap_noise
        for place in np.flatnonzero(unknown.any(axis=0)):
            variance += unknown[:, place] * self._variance_from(place)
        return mean, np.sqrt(variance)

    @property
    def feature_importances_(self) -> np.ndarray:
        check_is_fitted(self)
        variances = np.array([*map(self._variance_from, range(len(self._gap_noise)))])
        return variances / (variances.sum() or 1)

    def _variance_from(self, place: Any) -> float:
        """That of a prediction, if one column of `X` is drawn from the other rows'."""
        x, is_its = self._sample, self._encoding.origins == place
        if not is_its.any():
            return 0.0
        both = np.vstack([x, np.where(is_its, np.roll(x, 1, axis=0), x)])
        with float64():
            before, after = np.split(np.asarray(self.gp_.mean(both)), 2)
        return float(np.mean((after - before) ** 2) / 2)


def _warn_if_unrefined(gp: GaussianProcess) -> None:
    if gp.refinement is not None and not gp.refinement.converged:
        warnings.warn(
            f"After {gp.refinement.passes} passes, the mean is about "
            f"{float(gp.refinement.error):.2g} of its deviations from the exact GP's. "
            "Raise `passes`, each of which takes O(n²) time.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _numbers(values: Any, name: str, model: Any) -> np.ndarray:
    from pandas.api.types import infer_dtype

    checks: dict[str, Any] = {"dtype": float, "ensure_2d": False, "estimator": model}
    demand = f"`{name}` must hold a number for each row, with no gaps"
    if (kind := infer_dtype(np.asarray(values).ravel())).startswith(("date", "time")):
        raise TypeError(
            f"{demand}, but holds {kind}. Give it a unit: subtract any origin, and "
            'divide by one such as `np.timedelta64(1, "D")`.'
        )
    try:
        return check_array(values, input_name=name, **checks)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{demand}. {error}") from None


def _read_weights(given: Any, n: int, model: Any) -> np.ndarray:
    if given is None or isinstance(given, numbers.Number):
        given = np.full(n, 1 if given is None else given)
    if (weights := _numbers(given, "sample_weight", model)).shape != (n,):
        raise ValueError(
            f"`sample_weight` must have shape {(n,)}, but has shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            "`sample_weight` must not be negative, nor zero for all the rows, but is from "
            f"{weights.min():g} to {weights.max():g}."
        )
    return weights
