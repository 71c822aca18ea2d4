"""`vecchia`: choose the columns, find the neighbours, and factorise."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...approximations.approximation import Approximation, decomposition_of, feature_map
from ...approximations.capacitance import capacitance
from ...approximations.low_rank import Factor
from ...core.arguments import PerRow, as_count
from ...core.blas import serial_blas
from ...core.checks import require
from ...core.entry import entry
from ...core.transforms import constant
from ...linalg.dense import Identity
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.expansion import AbstractExpansion, SiteExpansion
from ...matrices.groups import Groups
from ...matrices.reading import MatrixLike, as_matrix
from ...matrices.sites import ABSENT
from ...models.nystrom import nystrom
from ...tiles.memory import require_memory
from ...tiles.rows import as_noise
from ..approximate import approximate
from .pattern import BLOCK, Pattern, find_neighbours
from .result import Vecchia, VecchiaSystem
from .sparse import SparseInverse


@serial_blas()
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
        width = len(pattern.columns)
        low_rank, features = _parts(K, nystrom(K, pattern.columns) if width else None)
    else:
        raise TypeError(
            f"`pattern` must be a `Vecchia`'s `.pattern`, but got {type(pattern).__name__}."
        )
    solver = SparseInverse.of(K, low_rank.basis, noise, pattern)
    gram = solver.gram(low_rank)
    small = capacitance(gram, Identity())
    system = VecchiaSystem(low_rank, solver, gram, small, K, noise, features)
    system.require_enough_noise(small.is_definite(gram))
    return Vecchia(system, jnp.array(True))


def _search(
    K: AbstractEntryMatrix,
    noise: Array,
    rank: int,
    neighbours: int,
    key: PRNGKeyArray | None,
) -> tuple[Factor, AbstractExpansion, Pattern]:
    tiling = K.tiling
    rank = tiling.at_most(as_count(rank, "rank", least=0))
    neighbours = as_count(neighbours, "neighbours", least=0)
    # With every row a neighbour, one block of them all is the same matrix, and costs less.
    is_exact = tiling.at_most(neighbours + 1) <= neighbours
    size, neighbours = (tiling.n, 0) if is_exact else (BLOCK, neighbours)
    require_memory(tiling.padded, rank + neighbours + size, K.dtype)
    A, columns = None, jnp.zeros(0, jnp.int32)
    if rank > 0:
        if key is None:
            raise TypeError(
                "`vecchia` needs a `key` to choose its columns, or a `pattern`."
            )
        A = approximate(
            K,
            rank,
            key=key,
            model=nystrom,
        )
        columns = jnp.asarray(A.indices)
    low_rank, features = _parts(K, A)
    groups, fixed = Groups(K, size), constant(low_rank)
    variances = jnp.maximum(groups.diagonal - fixed.diagonal(), 0) + constant(noise)
    found = find_neighbours(K.frozen(), groups, fixed.basis, variances, neighbours)
    return low_rank, features, Pattern(columns, groups.members, found)


def _parts(
    K: AbstractEntryMatrix, A: Approximation | None
) -> tuple[Factor, AbstractExpansion]:
    """The factor and the features of `A`. Rank 0 has one column of zeros."""
    if A is not None:
        return Factor(K.tiling, decomposition_of(A).low_rank.basis), feature_map(A)
    zeros = 0 * K.psd_diagonal()[:, None]
    absent = K.sites_at(jnp.full(1, ABSENT, jnp.int32))
    return Factor(K.tiling, zeros), SiteExpansion(
        K.source(), absent, jnp.zeros((1, 1), K.dtype)
    )
