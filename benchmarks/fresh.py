"""Jobs that `first_call.py` runs, each in a new process: `python fresh.py JOB`.

Each imports only what it needs, and prints its times in seconds as JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

X = np.random.default_rng(0).standard_normal((20_000, 16), np.float32)


def _seconds(job: Callable[[], Any]) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def _first_and_warm(job: Callable[[], Any]) -> list[float]:
    return [_seconds(job), min(_seconds(job), _seconds(job))]


def _fitter(**methods: str) -> Callable[..., Any]:
    import jax

    import jaxspsd as sp

    key, options = jax.random.key(0), {k: getattr(sp, v) for k, v in methods.items()}

    def fit(rows: int = len(X)) -> Any:
        K = sp.KernelMatrix(sp.RBF(3.0), X[:rows])
        return sp.approximate(K, 500, key=key, **options)

    return fit


def default() -> list[float]:
    return _first_and_warm(_fitter())


def paper() -> list[float]:
    return _first_and_warm(_fitter(sampler="uniform_adaptive2", model="spectral_shift"))


def regression() -> list[float]:
    import jaxspsd as sp

    A = _fitter()()
    A.ok.block_until_ready()
    return _first_and_warm(lambda: sp.gp_regression(A, X[:, 0], 0.1).predict(X[:1000]))


def ten_sizes() -> list[float]:
    fit, sizes = _fitter(), np.linspace(19_600, 20_000, 10).astype(int)
    return [sum(_seconds(lambda n=n: fit(n)) for n in sizes) for _ in range(2)]


def fifty_batches() -> list[float]:
    import jaxspsd as sp

    gp = sp.gp_regression(_fitter(sampler="uniform")(), X[:, 0], 0.1)
    return _first_and_warm(lambda: [gp.predict(X[:m]) for m in range(1, 500, 10)])


def _grid_search(nystroem: Any) -> list[float]:
    from sklearn.datasets import load_digits
    from sklearn.linear_model import RidgeClassifier
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline

    grid = {"nystroem__gamma": [1e-4, 3e-4, 1e-3], "nystroem__n_components": [100, 300]}
    model = make_pipeline(nystroem(random_state=0), RidgeClassifier())
    return [GridSearchCV(model, grid).fit(*load_digits(return_X_y=True)).best_score_]


def our_grid() -> list[float]:
    from jaxspsd.sklearn import Nystroem

    return _grid_search(Nystroem)


def their_grid() -> list[float]:
    from sklearn.kernel_approximation import Nystroem

    return _grid_search(Nystroem)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
