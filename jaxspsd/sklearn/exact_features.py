"""The feature maps of scikit-learn's kernels of finite rank, which make a fit exact.

They stand in for `Nystroem` in the estimators. Each returns a new array.
"""

import collections
import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.preprocessing import normalize


@dataclasses.dataclass
class Columns:
    """For `"linear"`, and with unit rows for `"cosine"`. Sparse points stay sparse."""

    has_unit_rows: bool

    def transform(self, X: Any) -> Any:
        return normalize(X) if self.has_unit_rows else X.copy()


@dataclasses.dataclass
class Monomials:
    """For `"poly"`: the terms of the multinomial expansion of (γ·x·y + coef0)^degree."""

    degree: int
    gamma: float
    coef0: float

    def transform(self, X: Any) -> np.ndarray:
        X = X.toarray() if scipy.sparse.issparse(X) else X
        columns = np.vstack([np.full(len(X), self.coef0**0.5), self.gamma**0.5 * X.T])
        terms = list(
            itertools.combinations_with_replacement(range(len(columns)), self.degree)
        )
        features = np.empty((len(terms), len(X)))
        for feature, term in zip(features, terms, strict=True):
            repeats = map(math.factorial, collections.Counter(term).values())
            orderings = math.factorial(self.degree) // math.prod(repeats)
            feature[:] = math.sqrt(orderings) * columns[list(term)].prod(axis=0)
        return features.T


def exact_features(
    estimator: Any, name: Any, width: int
) -> tuple[Columns | Monomials, int] | None:
    """The map of the kernel `name` on `width` columns, if it has one, and its size."""
    if name in ("linear", "cosine"):
        return Columns(name == "cosine"), width
    degree, gamma, coef0 = estimator.degree, estimator.gamma, estimator.coef0
    if name in ("poly", "polynomial") and degree == int(degree) and coef0 >= 0:
        features = Monomials(int(degree), 1 / width if gamma is None else gamma, coef0)
        return features, math.comb(width + int(degree), width)
    return None
