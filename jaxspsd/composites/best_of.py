"""The most accurate of several independent approximations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.error import estimate_error, relative_error
from ..core.entry import entry
from ..inputs.arguments import as_count, as_key
from ..inputs.checks import report, with_checks
from ..matrices.reading import MatrixLike, as_matrix
from ..models.nystrom import diagonal_nystrom
from ..samplers.cholesky.samplers import screened_cholesky
from .approximate import Model, Sampler, approximate

_EXACT_UP_TO, _JUDGING_COLUMNS = 16_384, 2048


@entry
def best_of(
    K: MatrixLike,
    rank: int,
    repeats: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = screened_cholesky,
    model: Model = diagonal_nystrom,
) -> Approximation:
    """The most accurate of several draws of `approximate`, holding one at a time.

    Use it to guard against an unlucky draw, for `repeats + 1` times the work. Up to 16,384
    rows the draws are judged by `relative_error`. Above, to keep the time linear, by
    `estimate_error` on 2048 columns.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `rank`: the number of columns.
    - `repeats`: the number of draws.
    - `key`: a PRNG key.
    - `sampler`, `model`: as for `approximate`.

    **Returns:** the best `Approximation`.

    ```python
    B = sp.best_of(K, 20, 3, key=key, sampler=sp.uniform)
    ```
    """
    K, (draw_key, judge_key) = as_matrix(K), jax.random.split(as_key(key))
    keys, fixed = jax.random.split(draw_key, as_count(repeats, "repeats")), K.frozen()

    def error(key: PRNGKeyArray) -> Array:
        A = approximate(fixed, rank, key=key, sampler=sampler, model=model)
        if K.tiling.bucket[-1] <= _EXACT_UP_TO:
            return relative_error(fixed, A)
        return estimate_error(fixed, A, key=judge_key, samples=_JUDGING_COLUMNS)[0]

    errors, made = jax.lax.map(with_checks(error), keys)
    report(made)
    best = keys[jnp.argmin(errors)]
    return approximate(K, rank, key=best, sampler=sampler, model=model)
