"""`vecchia`, the public function."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...core.entry import entry
from ...inputs.arguments import PerRow
from ...inputs.checks import require
from ...matrices.base import AbstractEntryMatrix, with_entries
from ...matrices.reading import MatrixLike, as_matrix
from ...tiles.rows import as_noise
from ..dense import DenseSystem
from ..plan import Plan
from .pattern import Pattern
from .result import MatrixSystem, Vecchia
from .system import VecchiaSystem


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
    points and the noise. Eight or more rows at one point count as one, with their mean.
    Vecchia (1988); Gyger, Furrer and Sigrist (2025).

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `noise`: the noise variance: positive, a scalar or one per row.
    - `key`: a PRNG key, to choose the columns. It is not needed with a `pattern`.
    - `rank`: the number of columns. 0 gives plain Vecchia, and above n it means n.
    - `neighbours`: the earlier rows that each block is conditioned on. If the rows number
        at most 64 more than this, K + noise is factorised whole, and is exact.
    - `pattern`: an earlier result's `.pattern`, for the same rows. It takes the place of
        `key`, `rank` and `neighbours`, skips the search, and makes the result a smooth
        function of the kernel and the noise.

    **Returns:** a `Vecchia`, for `gp_regression`, or to precondition `pcg`.

    ```python
    P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
    mean, variance = sp.gp_regression(P, y).predict(x_new)
    ```
    """
    if pattern is None:
        return factorise_by_plan(K, noise, Plan.of(key, rank, neighbours))
    if not isinstance(pattern, Pattern):
        raise TypeError(
            f"`pattern` must be a `Vecchia`'s `.pattern`, but got {type(pattern).__name__}."
        )
    K, noise = _read(K, noise)
    pattern.require_fits(K.tiling)
    return Vecchia(system_on(K, noise, pattern), jnp.array(True))


def system_on(K: AbstractEntryMatrix, noise: Array, pattern: Pattern) -> MatrixSystem:
    if pattern.is_whole:
        return DenseSystem.of(K, noise, pattern.plan)
    return VecchiaSystem.reusing(K, noise, pattern)


@entry
def factorise_by_plan(K: MatrixLike, noise: PerRow, plan: Plan) -> Vecchia:
    """K + noise, as `plan` chooses: exactly on few rows, and else by Vecchia's method."""
    return Vecchia(plan.system(*_read(K, noise)), jnp.array(True))


def _read(K: MatrixLike, noise: PerRow) -> tuple[AbstractEntryMatrix, Array]:
    K = with_entries(as_matrix(K))
    noise = as_noise(noise, K.tiling, K.dtype)
    least = jnp.where(K.tiling.is_real(), noise, jnp.inf).min()
    require(least > 0, "`noise` must be positive, but it holds {}.", least)
    return K, noise
