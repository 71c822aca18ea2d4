"""The two interfaces of a symmetric matrix: products with it, and its entries.

Methods under `@entry` serve users, and take arrays of n rows. The others serve samplers and
models, and take row arrays and `Sites`.
"""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.entry import entry
from ..core.row_axes import as_rows
from ..core.transforms import constant
from ..inputs.arguments import Numeric, PerRow, as_scalar
from ..inputs.checks import (
    caller,
    is_concrete,
    require_finite,
    unchecked,
    with_finite_entries,
)
from ..inputs.conversion import as_array
from ..inputs.labels import Schema
from ..inputs.lazy import AbstractLazy
from ..linalg.dense import magnitude, symmetrised
from ..tiles.memory import require_room
from ..tiles.rows import apply_to_columns, as_indices, given_rows
from ..tiles.tiling import Tiling
from .definiteness import Inspector, Tally, require_bounded, require_psd
from .sites import Sites
from .sources import AbstractSource


class AbstractMatrix(AbstractLazy):
    """A symmetric n × n matrix that can be multiplied, plus a multiple of the identity."""

    sites: eqx.AbstractVar[Sites]
    added_diagonal: eqx.AbstractVar[Float[Array, ""] | None]
    """The sum of what `shifted` was given, if it was called."""
    tiling: eqx.AbstractVar[Tiling]
    schema: eqx.AbstractVar[Schema]

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self.tiling.n, self.tiling.n

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return self.schema.dtype

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "n ..."]:
        """The exact product, in one pass over the entries: O(n²) time.

        **Arguments:**

        - `other`: a vector or a matrix of n rows.

        **Returns:** an array shaped like `other`.

        ```python
        assert (K @ y).shape == y.shape
        ```
        """
        self.check()
        return apply_to_columns(
            lambda vectors: with_finite_entries(self.times(vectors)),
            other,
            "other",
            self.tiling,
            self.dtype,
        )

    def __rmatmul__(self, other: PerRow) -> Float[Array, "... n"]:
        return (self @ as_array(other, "other").T).T

    def shifted(self, s: Numeric) -> Self:
        """K + sI, still lazy. The paper's Algorithm 5 samples from `K.shifted(-δ)`.

        **Arguments:**

        - `s`: a scalar, which may be negative.

        **Returns:** a matrix of the same kind.

        ```python
        noisy = K.shifted(0.1)
        ```
        """
        with unchecked():  # `check` covers a traced `s`.
            s = as_scalar(s, "s", self.dtype)
        s = s if self.added_diagonal is None else self.added_diagonal + s
        return eqx.tree_at(
            lambda K: K.added_diagonal, self, s, is_leaf=lambda x: x is None
        )

    def check(self) -> None:
        """Require valid values. Run on every use: a pytree's leaves can be replaced."""
        if self.sites.index.ndim != 1:
            raise ValueError(
                "`K` is a batch of matrices, as `vmap` returns. Use it inside a `vmap`."
            )
        if self.added_diagonal is not None:
            require_finite(self.added_diagonal, "s")

    def frozen(self) -> Self:
        """The same matrix as a constant, for loops that choose indices."""
        return constant(self)

    @property
    def rank_bound(self) -> Any:
        """The largest rank that the matrix's form allows."""
        return self.tiling.real_rows

    @abc.abstractmethod
    def source(self) -> AbstractSource:
        """What a result keeps of this matrix, to extend itself to new points."""

    @abc.abstractmethod
    def times(self, vectors: Float[Array, "padded k"]) -> Float[Array, "padded k"]: ...

    @abc.abstractmethod
    def compress(self, basis: Float[Array, "padded c"]) -> Float[Array, "c c"]:
        """`basisᵀ K basis`, checked."""

    def _plus_added(self, product: Array, vectors: Array) -> Array:
        if self.added_diagonal is None:
            return product
        added = jnp.where(self.sites.present, self.added_diagonal, 0)
        return product + added[:, None] * vectors


class AbstractEntryMatrix(AbstractMatrix):
    """A matrix whose entries can also be read, a block at a time."""

    @entry
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal, in O(n) time.

        **Returns:** a vector of n entries.

        ```python
        assert (K.diagonal() == 1).all()
        ```
        """
        self.check()
        return self.tiling.result(self.padded_diagonal())

    @entry
    def columns(self, indices: Numeric) -> Float[Array, "n c"]:
        """`K[:, indices]`, in O(n·c) time and memory.

        **Arguments:**

        - `indices`: c column numbers, from 0 to n − 1.

        **Returns:** an n × c array.

        ```python
        assert K.columns([0, 7]).shape == (200, 2)
        ```
        """
        self.check()
        indices = as_indices(indices, "indices", self.tiling)
        require_room((given_rows(self.tiling), len(indices)), self.dtype)
        columns = self.columns_at(self.sites_at(indices))
        return self.tiling.result(with_finite_entries(columns))

    @entry
    def to_dense(self) -> Float[Array, "n n"]:
        """All n² entries, for tests and small problems.

        **Returns:** an n × n array, exactly symmetric.

        ```python
        assert K.to_dense().shape == K.shape
        ```
        """
        return as_rows(symmetrised(self.columns(jnp.arange(self.tiling.n))))

    @property
    def dimension(self) -> int:
        """The coordinates that each entry is computed from: none if it is looked up."""
        return 0

    @property
    def is_self_contained(self) -> bool:
        """Whether its leaves are all that it depends on. A callable may close over more."""
        return True

    def sites_at(self, indices: Int[Array, " c"]) -> Sites:
        """The sites of some rows. A negative index gives an absent one."""
        return self.tiling.take(self.sites, indices).where(indices >= 0)

    @abc.abstractmethod
    def restrict(self, indices: Int[Array, " s"]) -> Self:
        """The principal submatrix on distinct rows. A negative index gives a zero row."""

    @abc.abstractmethod
    def plain_block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        """`block`, without the added diagonal."""

    @abc.abstractmethod
    def plain_diagonal(self, sites: Sites) -> Float[Array, " c"]:
        """The diagonal of `plain_block(sites, sites)`."""

    def block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        """The entries between two sets of sites: zero where either is absent."""
        return self._block_plus_added(self.plain_block(a, b), a, b)

    def _block_plus_added(self, block: Array, a: Sites, b: Sites) -> Array:
        if self.added_diagonal is None:
            return block
        return block + jnp.where(a.coincide(b), self.added_diagonal, 0)

    def block_at(
        self, rows: Int[Array, " a"], columns: Int[Array, " b"]
    ) -> Float[Array, "a b"]:
        """`block` by row numbers. On a mesh, each device needs all the sites for it."""
        return self.block(self.sites.select(rows), self.sites.select(columns))

    def diagonal_at(self, sites: Sites) -> Float[Array, " c"]:
        """The diagonal of `block(sites, sites)`."""
        added = 0 if self.added_diagonal is None else self.added_diagonal
        return jnp.where(sites.present, self.plain_diagonal(sites) + added, 0)

    def columns_at(self, sites: Sites) -> Float[Array, "padded c"]:
        """The block between all the rows and `sites`."""
        return self.tiling.map(lambda rows: self.block(rows, sites), self.sites)

    def padded_diagonal(self) -> Float[Array, " padded"]:
        """The diagonal as a row array, checked to be finite."""
        # Only a user's callable may need much memory for each entry.
        over = self.tiling.on_devices if self.is_self_contained else self.tiling.map
        return with_finite_entries(over(self.diagonal_at, self.sites))

    def psd_diagonal(self) -> Float[Array, " padded"]:
        """`padded_diagonal`, for a method that needs K to be PSD, and so checked."""
        diagonal = self.padded_diagonal()
        require_psd(-diagonal.min(), magnitude(diagonal), "its diagonal holds {}")
        require_bounded(self._stored_tally(diagonal))
        return diagonal

    def faintest_term(self) -> Float[Array, ""]:
        """The mean diagonal of the smallest term, if the kernel is a sum; else K's own."""
        return self.tiling.mean(self.padded_diagonal())

    def inspector(self) -> Inspector:
        """What tallies the entries that a PSD matrix cannot have, in computed blocks."""
        return lambda a, b, block: None

    def _stored_tally(self, diagonal: Array) -> Tally:
        """The same tally over stored entries, which are cheap to read all at once."""
        return None


def with_entries(K: AbstractMatrix) -> AbstractEntryMatrix:
    """`K`, for a method that cannot do with products alone."""
    if not isinstance(K, AbstractEntryMatrix):
        raise TypeError(
            f"`{caller()}` needs entries of `K` here, but a lineax operator only gives "
            "products. Pass an array or a `KernelMatrix`, or use `nystrom` or "
            "`prototype` on a `gaussian_projection`."
        )
    return K


def require_same_size(
    K: AbstractMatrix, other: Tiling, name: str, own_name: str = "K"
) -> None:
    # Two sizes are hidden only if they are equal.
    if (
        is_concrete(K.tiling.real_rows) or is_concrete(other.real_rows)
    ) and K.tiling.n != other.n:
        raise ValueError(
            f"`{name}` has shape {(other.n, other.n)}, but `{own_name}` has shape "
            f"{K.shape}."
        )
