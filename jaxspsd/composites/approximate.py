"""`approximate`: a sampler and then a model, compiled as one program."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from ..approximations.approximation import Approximation
from ..approximations.handoff import Handoff, handing_off
from ..core.entry import entry, unbind
from ..inputs.arguments import Numeric, as_count, as_key
from ..matrices.reading import MatrixLike, as_matrix
from ..models.nystrom import diagonal_nystrom
from ..samplers.arguments import as_tolerance
from ..samplers.cholesky.samplers import screened_cholesky

Sampler = Callable[..., Any]
Model = Callable[..., Approximation]


@entry
def approximate(
    K: MatrixLike,
    rank: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = screened_cholesky,
    model: Model = diagonal_nystrom,
    tolerance: Numeric | None = None,
) -> Approximation:
    """Choose columns of `K` and build an approximation on them. Start here.

    It is `model(K, sampler(K, rank, key=key))` as one program, in which the Nyström models
    reuse a Cholesky sampler's factor. The default takes O(n·rank²) time and O(n·rank)
    memory.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array; with `gaussian_projection`, a lineax
        operator too.
    - `rank`: the number of columns. Above n, it means n.
    - `key`: a PRNG key.
    - `sampler`, `model`: any of the library's, or your own. Bind their options with
        `functools.partial`, or wrap them in a function.
    - `tolerance`: stop once the residual's trace is this share of K's. It needs a
        Cholesky sampler, a wrapper around one, or your own with a `tolerance` keyword.
        Shapes and memory stay those of `rank`; the surplus `.indices` repeat a live one.

    **Returns:** the model's `Approximation`.

    ```python
    A = sp.approximate(K, 20, key=key)
    rough = sp.approximate(K, 20, key=key, tolerance=0.1)
    assert rough.rank < A.rank
    ```
    """
    K, key = as_matrix(K), as_key(key)
    rank = K.tiling.at_most(as_count(rank, "rank"))
    require_methods(sampler, model)
    share = None if tolerance is None else as_tolerance(tolerance, K)
    takes_share = share is not None and "tolerance" in parameter_names(sampler)
    options = {"tolerance": share} if takes_share else {}
    with handing_off(Handoff(K, K, rank, None if takes_share else share)) as handoff:
        sketch = sampler(K, rank, key=key, **options)
        if handoff.tolerance is not None and not handoff.factors:
            raise ValueError(
                "`tolerance` needs a `sampler` that tracks the residual: "
                "`screened_cholesky`, `rpcholesky`, `pivoted_cholesky`, or your own with "
                "a `tolerance` keyword."
            )
        return model(K, sketch, key=jax.random.fold_in(key, 1))


def require_methods(sampler: Sampler, model: Model) -> None:
    """Refuse what is not a function, and a sampler and a model that were swapped."""
    for name, method, example, other, its_argument in [
        ("sampler", sampler, "rpcholesky", "model", "sketch"),
        ("model", model, "nystrom", "sampler", "count"),
    ]:
        expected = f"`{name}` must be a function such as `jaxspsd.{example}`"
        if not callable(method):
            raise TypeError(f"{expected}, but got {method!r}.")
        if parameter_names(method)[:2] == ["K", its_argument]:
            given = getattr(unbind(method)[0], "__name__", name)
            raise TypeError(f"{expected}, but `{given}` is a {other}.")


def parameter_names(method: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(unbind(method)[0]).parameters)
