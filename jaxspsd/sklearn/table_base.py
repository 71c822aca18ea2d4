"""What the estimators for raw tables share. They alone need pandas, and import it late."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..gp.learning.job import Job
from ..gp.process import GaussianProcess
from ..inputs.labels import fingerprint, require_same_order
from ..kernels.stationary import Matern
from .accuracy import sampled_rows
from .data import key_from, require_meaning_kept

Table = list[np.ndarray]
"""Each column, as numbers or as categories."""


class TableEstimator(BaseEstimator):
    directions: bool
    passes: int | None
    progress: bool
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _response(self, x: np.ndarray) -> np.ndarray:
        """The prediction for some encoded rows, whose changes are the importances."""
        raise NotImplementedError

    def _first_frame(self, X: Any, y: Any, sample_weight: Any) -> Any:
        from .encoding import as_frame

        frame: Any = as_frame(X, self)
        validate_data(self, frame, y, skip_check_array=True)
        require_meaning_kept(self, frame, y, reset=True)
        for name, value in (("y", y), ("sample_weight", sample_weight)):
            labels = fingerprint(X), fingerprint(value)
            require_same_order(*labels, f"The index of `{name}`", "`X`")
        return frame

    def _distinct(
        self, frame: Any, y: np.ndarray, sample_weight: Any
    ) -> tuple[Table, np.ndarray, np.ndarray]:
        """One of each row whose weight is not zero; its `y`; and its total weight."""
        from .encoding import Encoding, distinct_rows

        check_consistent_length(frame, y)
        weights = _read_weights(sample_weight, len(y), self)
        frame, y, weights = frame[weights > 0], y[weights > 0], weights[weights > 0]
        self._encoding = Encoding(frame)
        rows, weights = distinct_rows(
            [*(table := self._encoding.read(frame)), y], weights
        )
        return [values[rows] for values in table], y[rows], weights

    def _encoded(self, table: Table, targets: dict[str, Any]) -> tuple[np.ndarray, int]:
        """And the seed. Many categories are encoded by their means of the `targets`."""
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        x = self._encoding.fit_transform(table, targets, seed)
        self._sample = x[sampled_rows(len(x))]
        return x, seed

    def _job(self, x: np.ndarray, seed: int) -> Job:
        return Job.of(
            Matern(1.5, np.ones(x.shape[1])),
            self._encoding.named(x),
            key_from(seed),
            directions=self.directions,
            passes=self.passes,
            progress=self.progress,
        )

    def _keep(self, gp: GaussianProcess) -> None:
        # NumPy's arrays stay float64 through a pickle, where JAX's may not.
        self.gp_ = jax.device_get(gp)
        if gp.refinement is not None and not gp.refinement.converged:
            warnings.warn(
                f"After {gp.refinement.passes} passes, the mean is about "
                f"{float(gp.refinement.error):.2g} of its deviations from the exact GP's. "
                "Raise `passes`, each of which takes O(n²) time.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _new_table(self, X: Any) -> Table:
        from .encoding import as_frame

        check_is_fitted(self, "gp_")
        frame: Any = as_frame(X, self)
        validate_data(self, frame, reset=False, skip_check_array=True)
        require_meaning_kept(self, frame, reset=False)
        return self._encoding.read(frame)

    @property
    def feature_importances_(self) -> np.ndarray:
        check_is_fitted(self, "gp_")
        places = range(self.n_features_in_)  # pyright: ignore[reportAttributeAccessIssue]
        variances = np.array([*map(self._variance_from, places)])
        return variances / (variances.sum() or 1)

    def _variance_from(self, place: Any) -> float:
        """That of a prediction, if one column of `X` is drawn from the other rows'."""
        x, is_its = self._sample, self._encoding.origins == place
        if not is_its.any():
            return 0.0
        both = np.vstack([x, np.where(is_its, np.roll(x, 1, axis=0), x)])
        before, after = np.split(self._response(both), 2)
        return float(np.mean((after - before) ** 2) / 2)


def read_numbers(values: Any, name: str, model: Any) -> np.ndarray:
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
    if (weights := read_numbers(given, "sample_weight", model)).shape != (n,):
        raise ValueError(
            f"`sample_weight` must have shape {(n,)}, but has shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            "`sample_weight` must not be negative, nor zero for all the rows, but is from "
            f"{weights.min():g} to {weights.max():g}."
        )
    return weights
