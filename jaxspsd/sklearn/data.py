"""Reading an estimator's `X` and seed, and refusing what scikit-learn lets through."""

from typing import Any

import jax
import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data


def read_data(estimator: Any, X: Any, *, reset: bool, **checks: Any) -> Any:
    """`X` as a float array or CSR matrix. With `reset`, its columns are remembered."""
    dtypes = [np.float64, np.float32]
    array = validate_data(
        estimator, X, accept_sparse="csr", dtype=dtypes, reset=reset, **checks
    )
    require_meaning_kept(estimator, X, reset=reset)
    return array


def require_meaning_kept(estimator: Any, X: Any, y: Any = None, *, reset: bool) -> None:
    """Refuse what scikit-learn would read as plain numbers, and get wrong."""
    for name, value in (("X", X), ("y", y)):
        if _has_masked_entries(value):
            raise ValueError(
                f"`{name}` has masked entries, and a kernel method needs every one. "
                "Impute them, or drop their rows."
            )
    labels = list(X.columns) if hasattr(X, "columns") else None
    # scikit-learn compares the columns' labels only if they are strings.
    if reset:
        estimator._column_labels = labels
    elif not all(isinstance(label, str) for label in labels or ()):
        _require_same_order(
            labels or [], getattr(estimator, "_column_labels", None) or []
        )


def _has_masked_entries(X: Any) -> bool:
    parts = X if isinstance(X, list | tuple) else [X]
    return any(np.ma.is_masked(part) for part in parts)


def _require_same_order(labels: list[Any], fitted: list[Any]) -> None:
    if labels != fitted and set(labels) == set(fitted):
        place = next(i for i, label in enumerate(labels) if label != fitted[i])
        raise ValueError(
            f"The columns of `X` must be in the same order as in `fit`, but it has "
            f"{labels[place]!r} in the place of {fitted[place]!r}."
        )


def key_from(random_state: Any) -> jax.Array:
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))
