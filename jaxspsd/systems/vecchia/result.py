"""`Vecchia`, what users call on it, and its checked insides."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...approximations.approximation import (
    Approximation,
    decomposition_of,
    require_ok,
    stored_bytes,
)
from ...approximations.capacitance import AbstractCapacitance
from ...approximations.low_rank import Factor
from ...approximations.woodbury import AbstractWoodbury, Woodbury
from ...core.entry import entry
from ...core.row_axes import PER_ROW, as_rows
from ...inputs.arguments import PerRow
from ...inputs.checks import AbstractGuarded
from ...inputs.lazy import AbstractLazy
from ...linalg.dense import symmetrised
from ...matrices.base import AbstractEntryMatrix
from ...matrices.expansion import AbstractExpansion
from ...tiles.memory import require_room
from ...tiles.random import draws_of, gaussian
from ...tiles.rows import apply_to_columns
from .pattern import Pattern
from .sparse import SparseInverse


class VecchiaSystem(AbstractWoodbury, AbstractGuarded):
    """FFᵀ + (BᵀB)⁻¹, factorised, with all that predicting from it takes."""

    low_rank: Factor
    solver: SparseInverse
    gram: Float[Array, "r r"]
    capacitance: AbstractCapacitance
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    K: AbstractEntryMatrix
    features: AbstractExpansion

    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        def residual(count: int, key: PRNGKeyArray) -> Array:
            return self.solver.colour(gaussian(self.tiling, count, self.K.dtype, key))

        return self.low_rank.sample_with(residual, count, key)


class Vecchia(AbstractLazy):
    """What `vecchia` returns: FFᵀ + (BᵀB)⁻¹, which stands for K + diag(noise).

    It holds its noise and is already factorised, so nothing that takes it takes a noise.

    **Attributes:**

    - `ok`: false if it was built from bad values under a trace. All results are then NaN.

    ```python
    P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
    assert P.ok and P.shape == K.shape
    ```
    """

    _system: VecchiaSystem
    ok: Bool[Array, ""]

    def __repr__(self) -> str:
        rank, m = self.pattern.columns.shape[-1], self.pattern.neighbours.shape[-1]
        counts = f"rank={rank}, neighbours={m}"
        return f"Vecchia(shape={self.shape}, dtype={self.dtype}, {counts})"

    @property
    def pattern(self) -> Pattern:
        """The columns, the order and the neighbours, for `vecchia` to reuse."""
        return self._system.solver.pattern

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self._system.K.shape

    @property
    def dtype(self) -> np.dtype:
        """That of the matrix it approximates. Arguments are cast to it."""
        return self._system.K.dtype

    @property
    def nbytes(self) -> int:
        """The size of all the arrays that it stores, those of K included."""
        return stored_bytes(self)

    @entry
    def solve(self, y: PerRow) -> Float[Array, "n ..."]:
        """The inverse times `y`, in O(n·(rank + neighbours)) time for each column.

        **Arguments:**

        - `y`: a vector of n entries, or a matrix with a column for each output.

        **Returns:** an array shaped like `y`.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert jnp.allclose(K @ P.solve(y) + 0.1 * P.solve(y), y, atol=0.05)
        ```
        """
        system = system_of(self)
        return apply_to_columns(system.solve, y, "y", system.tiling, self.dtype)

    @entry
    def logdet(self) -> Float[Array, ""]:
        """The log-determinant, noise included, in O(n) time.

        **Returns:** a scalar.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert P.logdet() > 200 * jnp.log(0.1)
        ```
        """
        return system_of(self).logdet()

    @entry
    def sample(
        self, shape: int | tuple[int, ...] = (), *, key: PRNGKeyArray
    ) -> Float[Array, "*shape n"]:
        """Draw from the zero-mean Gaussian with this covariance, noise included.

        Each draw takes O(n·(rank + neighbours)) time, one block of rows after another.

        **Arguments:**

        - `shape`: that of the batch of draws.
        - `key`: a PRNG key.

        **Returns:** an array of shape `(*shape, n)`.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert P.sample((3,), key=key).shape == (3, 200)
        ```
        """
        system = system_of(self)
        return draws_of(system.sample, system.tiling, shape, key)

    @entry
    def to_dense(self) -> Float[Array, "n n"]:
        """All n² entries, in O(n³) time, for tests and small problems.

        **Returns:** an n × n array, exactly symmetric.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert jnp.allclose(P.to_dense(), K.shifted(0.1).to_dense(), atol=0.05)
        ```
        """
        require_room((self.shape[0], 2 * self.shape[0]), self.dtype)
        system = system_of(self)
        tiling = system.tiling
        root = system.solver.colour(jnp.eye(tiling.padded, tiling.n, dtype=self.dtype))
        root = tiling.unpad(jnp.hstack([system.low_rank.basis, root]))
        return as_rows(symmetrised(root @ root.T))


def system_of(P: Vecchia, name: str = "P") -> VecchiaSystem:
    """The checked factorisation inside `P`."""
    require_ok(P.ok, name)
    return P._system


def system_for(
    A: Approximation | Vecchia, noise: PerRow | None, build: Callable[..., Woodbury]
) -> AbstractWoodbury:
    """A `Vecchia`'s own system, which has its noise; or `build(A, noise)` of any other."""
    if isinstance(A, Vecchia):
        if noise is not None:
            raise TypeError(
                "`noise` must be left out: a `Vecchia` already holds its own."
            )
        return system_of(A, "A")
    if noise is None:
        decomposition_of(A)
        raise TypeError(
            "`noise` is needed, unless `A` is a `Vecchia`, which holds its own."
        )
    return build(A, noise)
