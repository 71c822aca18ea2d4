"""`ensemble`: building the members, weighting them, and adding them up."""

import jax
from jaxtyping import PRNGKeyArray

from ...approximations.approximation import Approximation
from ...core.entry import entry
from ...inputs.arguments import as_choice, as_count, as_key
from ...inputs.checks import report, with_checks
from ...matrices.reading import MatrixLike, as_matrix
from ...models.nystrom import nystrom
from ...samplers.oblivious import uniform
from ...tiles.memory import require_memory
from ..approximate import Model, Sampler, approximate
from .mixture import weighted_sum
from .weighting import WEIGHTINGS, member_weights


@entry
def ensemble(
    K: MatrixLike,
    rank: int,
    members: int,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = uniform,
    model: Model = nystrom,
    weights: str = "uniform",
) -> Approximation:
    """A weighted sum of independent approximations.

    It is one of the paper's baselines. Building it takes `members` times one member's
    time, which is less than one model of the same total rank, and is less accurate.
    Kumar, Mohri and Talwalkar (2012).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `rank`: the columns of each member.
    - `members`: how many there are.
    - `key`: a PRNG key.
    - `sampler`, `model`: as for `approximate`.
    - `weights`: `"uniform"` ones are equal. `"exponential"` ones fall with a member's
        error on held-out columns, and `"ridge"` ones are regressed on those columns; a
        second held-out set tunes either. A ridge weight that comes out negative is set to
        zero and the rest are fitted again, so that the sum is PSD.

    **Returns:** an `Approximation` of rank up to `rank * members`.

    ```python
    B = sp.ensemble(K, 10, 2, key=key)
    assert B.indices.shape == (20,)
    ```
    """
    K, (member_key, weight_key) = as_matrix(K), jax.random.split(as_key(key))
    rank = K.tiling.at_most(as_count(rank, "rank"))
    members = as_count(members, "members")
    as_choice(weights, "weights", WEIGHTINGS)
    require_memory(K.tiling.local, rank * members, K.dtype)

    def member(key: PRNGKeyArray) -> Approximation:
        return approximate(K, rank, key=key, sampler=sampler, model=model)

    batch, made = jax.vmap(with_checks(member))(jax.random.split(member_key, members))
    report(made)
    return weighted_sum(K, batch, member_weights(K, batch, weights, weight_key))
