"""What the estimators share that subclass scikit-learn's exact ones.

Where the exact method is affordable the parent class does the work, and nothing compiles.
Elsewhere the subclass approximates and refines, and keeps its result in `_approximation`.
"""

import inspect
import math
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse

from ..core.buckets import bucket_of
from ..inputs.arguments import as_count
from ..kernels.base import AbstractKernel
from ..systems.vecchia.vecchia import vecchia
from .data import require_meaning_kept
from .exact_features import Columns, Monomials, exact_features
from .nystroem import Nystroem
from .parameters import KernelEstimator

EXACT_UP_TO = 4000
"""The most rows on which the default `rank` gives the exact method."""
DEFAULT_FEATURES = 500
MOST_FEATURES = 4000
"""The most that the default `rank` takes, if they make the fit exact."""
# Beyond the default count, the features may have this many entries: 2 GB.
_MOST_ENTRIES = 2**28


class ApproximatingEstimator(KernelEstimator):
    rank: int | None
    _approximation: Any = None

    def _begin_fit(self, X: Any, y: Any = None) -> bool:
        """Forget any earlier fit, and say whether scikit-learn's own can do this one."""
        self._validate_params()
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._approximation, kernel = None, getattr(self, self._kernel_name)
        require_meaning_kept(self, X, y, reset=True)
        if isinstance(kernel, str):
            for name, value in (getattr(self, "kernel_params", None) or {}).items():
                if getattr(self, name, None) != value:
                    raise ValueError(
                        f"`kernel_params` holds {name!r}, but is only for a callable "
                        f"`{self._kernel_name}`. Set `gamma`, `degree` or `coef0` itself."
                    )
        shape = (len(X),) if isinstance(X, list) else getattr(X, "shape", None)
        shape = np.asarray(X).shape if shape is None else shape
        is_exact = self._is_exact_on(shape[0] if shape else 0)
        return is_exact and not self._has_module_kernel()

    def _has_module_kernel(self) -> bool:
        return isinstance(getattr(self, self._kernel_name), eqx.Module)

    def _is_exact_on(self, n: int) -> bool:
        return n <= (EXACT_UP_TO if self.rank is None else as_count(self.rank, "rank"))

    def _refuse_changed(self, *names: str, why: str) -> None:
        defaults = inspect.signature(type(self).__init__).parameters
        for name in names:
            if (
                name in defaults
                and (value := getattr(self, name)) != defaults[name].default
            ):
                raise ValueError(f"`{name}` = {value!r} cannot take effect {why}.")

    def _vecchia_counts(self, n: int, kernel_rank: float = math.inf) -> dict[str, Any]:
        defaults = inspect.signature(vecchia).parameters
        if self._is_exact_on(n):
            return {"rank": 0, "neighbours": bucket_of(n)[-1]}
        rank, neighbours = (defaults[name].default for name in ("rank", "neighbours"))
        rank = self.rank or _count(n, rank, kernel_rank)
        return {"rank": rank, "neighbours": neighbours}

    def _features(
        self, X: Any, least: int = 0, *, takes_sparse: bool = True
    ) -> tuple[Nystroem | Columns | Monomials, Any]:
        """The kernel's feature map, exact if it can be, and the features of `X`."""
        (n, width), features = X.shape, self._nystroem(X, least)
        if found := exact_features(self, features.kernel, width):
            exact, size = found
            # The columns of `X` take no more memory than it does, however many they are.
            is_free = isinstance(exact, Columns) and (
                takes_sparse or not scipy.sparse.issparse(X)
            )
            most = self.rank or (size if is_free else _count(n, DEFAULT_FEATURES, size))
            if size <= most:
                return exact, exact.transform(X)
        return features, features.fit_transform(X)

    def _nystroem(self, X: Any, least: int = 0) -> Nystroem:
        """Approximate features of this estimator's kernel, to be fitted on `X`."""
        params, (n, width) = self.get_params(deep=False), X.shape
        kernel = params[self._kernel_name]
        names = ["kernel_params", "n_jobs"]
        if self._has_module_kernel():
            self._refuse_changed(
                "gamma", "degree", "coef0", why="on this kind of kernel"
            )
        elif not callable(kernel) and kernel != "precomputed":
            names += ["gamma", "degree", "coef0"]
        is_exact = self._is_exact_on(n)
        usual = _count(n, max(DEFAULT_FEATURES, 2 * least), rank_of(kernel, width))
        count = n if is_exact else min(self.rank or usual, n)
        if count < min(least, n):
            raise ValueError(
                f"`rank` must be at least the {least} components, but is {count}."
            )
        features = Nystroem(
            kernel,
            n_components=count,
            random_state=params.get("random_state", 0),
            sampler="uniform" if is_exact else "screened_cholesky",
            **{name: params.get(name) for name in names},
        )
        features.set_output(transform="default")
        return features


def rank_of(kernel: Any, width: int) -> float:
    """A bound on the rank of one of the library's kernels, and infinity for any other."""
    is_ours = isinstance(kernel, AbstractKernel)
    return kernel._structure(width).rank if is_ours else math.inf


def _count(n: int, usual: int, exact: float) -> int:
    """The `usual` number of features, or a larger `exact` one if that is affordable."""
    is_affordable = exact <= min(MOST_FEATURES, _MOST_ENTRIES // n)
    return max(usual, int(exact)) if is_affordable else usual
