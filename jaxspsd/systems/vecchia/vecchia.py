"""`vecchia`: choose the columns, find the neighbours, and factorise."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...approximations.capacitance import capacitance
from ...approximations.low_rank import Factor
from ...core.entry import entry
from ...inputs.arguments import PerRow, as_count
from ...inputs.checks import require
from ...linalg.dense import Identity
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.expansion import AbstractExpansion
from ...matrices.groups import Groups
from ...matrices.reading import MatrixLike, as_matrix
from ...tiles.memory import require_memory
from ...tiles.rows import as_noise, given_rows
from ...tiles.tiling import Tiling
from .factor import factor_on, low_rank_part
from .pattern import BLOCK, Pattern, find_neighbours
from .result import Vecchia, VecchiaSystem
from .sparse import SparseInverse


@entry
def vecchia(
    K: MatrixLike,
    noise: PerRow,
    *,
    key: PRNGKeyArray | None = None,
    rank: int = 256,
    neighbours: int = 192,
    pattern: Pattern | None = None,
) -> Vecchia:
    """Approximate K + diag(noise) by low rank plus a sparse inverse, for regression.

    It is FFᵀ + (BᵀB)⁻¹. The Nyström factor F holds what is smooth. The sparse triangular B
    holds what is local: it conditions each row on its own block of at most 64 rows, and on
    some earlier rows that the kernel finds alike. With m neighbours it takes
    O(n·m²·(m + rank)/64) time and O(n·(rank + m)) memory. Gradients reach the kernel, the
    points and the noise. Vecchia (1988); Gyger, Furrer and Sigrist (2025).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `noise`: the noise variance: positive, a scalar or one per row.
    - `key`: a PRNG key, to choose the columns. It is not needed with a `pattern`.
    - `rank`: the number of columns. 0 gives plain Vecchia, and above n it means n.
    - `neighbours`: the earlier rows that each block is conditioned on. n or more is exact.
    - `pattern`: an earlier result's `.pattern`, for the same rows. It takes the place of
        `key`, `rank` and `neighbours`, skips the search, and makes the result a smooth
        function of the kernel and the noise.

    **Returns:** a `Vecchia`, for `gp_regression`, or to precondition `pcg`.

    ```python
    P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
    mean, variance = sp.gp_regression(P, y).predict(x_new)
    ```
    """
    K = with_entries(as_matrix(K))
    tiling, noise = K.tiling, as_noise(noise, K.tiling, K.dtype)
    least = jnp.where(tiling.is_real(), noise, jnp.inf).min()
    require(least > 0, "`noise` must be positive, but it holds {}.", least)
    if pattern is None:
        low_rank, features, pattern = _search(K, noise, rank, neighbours, key)
    elif isinstance(pattern, Pattern):
        pattern.require_fits(tiling)
        low_rank, features = factor_on(K, pattern.columns, noise)
    else:
        raise TypeError(
            f"`pattern` must be a `Vecchia`'s `.pattern`, but got {type(pattern).__name__}."
        )
    solver = SparseInverse.of(K, low_rank.basis, noise, pattern)
    gram = solver.gram(low_rank)
    small = capacitance(gram, Identity())
    system = VecchiaSystem(low_rank, solver, gram, small, noise, K, features)
    system.require_enough_noise(small.is_definite(gram))
    return Vecchia(system, jnp.array(True))


@entry
def find_pattern(
    K: MatrixLike, noise: PerRow, key: PRNGKeyArray, rank: int, neighbours: int
) -> Pattern:
    """The pattern that `vecchia` would choose, even where its blocks are not definite."""
    K = with_entries(as_matrix(K))
    return _search(K, as_noise(noise, K.tiling, K.dtype), rank, neighbours, key)[2]


def is_one_block(tiling: Tiling, neighbours: int) -> bool:
    """Whether one block of all the rows, which is exact, costs no more than many."""
    return (
        tiling.bucket[-1] <= neighbours + BLOCK
        or tiling.at_most(neighbours + 1) <= neighbours
    )


def _search(
    K: AbstractEntryMatrix,
    noise: Array,
    rank: int,
    neighbours: int,
    key: PRNGKeyArray | None,
) -> tuple[Factor, AbstractExpansion, Pattern]:
    tiling, limit = K.tiling, as_count(neighbours, "neighbours", least=0)
    rank = as_count(rank, "rank", least=0)
    members, size, neighbours = BLOCK, BLOCK, limit
    if is_one_block(tiling, limit):
        rows = jnp.arange(size := given_rows(tiling), dtype=jnp.int32)
        members, neighbours = jnp.where(rows < tiling.real_rows, rows, -1)[None], 0
        # The columns then change nothing, so the whole bucket may have the same number.
        rank = min(rank, tiling.bucket[0])
    rank = tiling.at_most(rank)
    require_memory(tiling.padded, rank + neighbours + size, K.dtype)
    columns, low_rank, features = low_rank_part(K, rank, noise, key)
    groups = Groups(K, members)
    found = find_neighbours(K, groups, low_rank, noise, neighbours)
    return low_rank, features, Pattern(columns, groups.members, found, limit)
