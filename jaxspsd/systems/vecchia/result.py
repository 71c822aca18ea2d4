"""`Vecchia`: what users call on the result of `vecchia`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...approximations.approximation import require_ok, stored_bytes
from ...core.entry import entry
from ...core.row_axes import as_rows
from ...inputs.arguments import Numeric, PerRow
from ...inputs.checks import require_finite
from ...inputs.host import resizable
from ...inputs.lazy import AbstractLazy
from ...linalg.dense import symmetrised
from ...tiles.memory import require_room
from ...tiles.random import draws_of
from ...tiles.rows import apply_to_columns, as_columns, shaped_like
from ..dense import DenseSystem
from .pattern import Pattern
from .system import VecchiaSystem

MatrixSystem = DenseSystem | VecchiaSystem
"""The kinds that keep their K."""


class Vecchia(AbstractLazy):
    """What `vecchia` returns: FFᵀ + (BᵀB)⁻¹, which stands for K + diag(noise).

    It holds its noise and is already factorised, so nothing that takes it takes a noise. On
    few rows it holds the exact Cholesky factor instead.

    **Attributes:**

    - `ok`: false if it was built from bad values under a trace. All results are then NaN.

    ```python
    P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
    assert P.ok and P.shape == K.shape
    ```
    """

    _system: MatrixSystem
    ok: Bool[Array, ""]

    def __repr__(self) -> str:
        rank, m = self.pattern.columns.shape[-1], self.pattern.neighbours.shape[-1]
        is_dense = isinstance(self._system, DenseSystem)
        counts = "exact" if is_dense else f"rank={rank}, neighbours={m}"
        return f"Vecchia(shape={self.shape}, dtype={self.dtype}, {counts})"

    @property
    def pattern(self) -> Pattern:
        """The columns, the order and the neighbours, for `vecchia` to reuse."""
        if isinstance(system := self._system, DenseSystem):
            return Pattern.whole(system.K, system.plan)
        return system.sparse.pattern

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
    def log_prob(self, y: PerRow) -> Float[Array, ""]:
        """log N(y | 0, this matrix), in O(n·(rank + neighbours)) time for each column.

        **Arguments:**

        - `y`: a vector of n entries, or a matrix of independent columns.

        **Returns:** a scalar, summed over the columns.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert P.log_prob(y) > P.log_prob(2 * y)
        ```
        """
        system = system_of(self)
        columns = as_columns(y, "y", system.tiling, self.dtype)
        return system.log_density(columns, system.solve(columns))

    @property
    def noise_size(self) -> int:
        """How many numbers `colour` takes: n, and one more for each of F's columns."""
        return self.shape[0] + self._system.shared_size

    @entry
    def colour(self, white: Numeric) -> Float[Array, "n ..."]:
        """The linear map from standard normal numbers to a draw with this covariance.

        With a `pattern` it is smooth in the kernel, so a sampler can work on `white`.

        **Arguments:**

        - `white`: a vector of `noise_size` entries, or a matrix with one column a draw.

        **Returns:** a vector of n entries, or a matrix of n rows.

        ```python
        P = sp.vecchia(K, 0.1, key=key, rank=20, neighbours=30)
        assert P.colour(jax.random.normal(key, P.noise_size)).shape == (200,)
        ```
        """
        system, size = system_of(self), self.noise_size
        if white.ndim not in (1, 2) or len(white) != size:
            raise ValueError(
                f"`white` must have shape ({size},) or ({size}, k), as `noise_size` says, "
                f"but has shape {white.shape}."
            )
        require_finite(white, "white")
        columns = jnp.asarray(resizable(white), self.dtype).reshape(size, -1)
        own, shared = jnp.split(columns, [self.shape[0]])
        drawn = system.colour(shared, system.tiling.pad(own))
        return system.tiling.result(shaped_like(drawn, white))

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
        root = system.tiling.unpad(system.root())
        return as_rows(symmetrised(root @ root.T))


def system_of(P: Vecchia, name: str = "P") -> MatrixSystem:
    """The checked factorisation inside `P`."""
    require_ok(P.ok, name)
    return P._system
