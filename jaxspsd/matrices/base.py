"""What samplers and models may ask of a symmetric matrix."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arguments import Numeric, PerRow, as_scalar
from ..core.checks import is_concrete, non_finite, require, require_finite
from ..core.conversion import as_array
from ..core.entry import entry
from ..core.labels import Schema
from ..core.lazy import Lazy
from ..core.memory import require_room
from ..core.transforms import constant
from ..kernels.base import KernelLike, evaluator
from ..linalg.dense import inner, symmetrised
from .evidence import Inspector
from .rows import apply_to_columns, as_indices
from .sites import Sites, entries
from .tiling import Tiling


class Matrix(Lazy):
    """A symmetric n × n matrix plus `shift` times the identity.

    The methods up to `shifted` serve users. The rest serve the layers above, and work
    on row arrays.
    """

    kernel: eqx.AbstractVar[KernelLike | None]
    sites: eqx.AbstractVar[Sites]
    shift: eqx.AbstractVar[Float[Array, ""] | None]
    tiling: eqx.AbstractVar[Tiling]
    schema: eqx.AbstractVar[Schema]

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self.tiling.n, self.tiling.n

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """float32 or float64."""

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "n ..."]:
        """The product with a vector or a matrix, in one pass over the entries."""
        self.check()
        product = apply_to_columns(self.times, other, "other", self.tiling, self.dtype)
        return with_finite_entries(product)

    def __rmatmul__(self, other: PerRow) -> Float[Array, "... n"]:
        return (self @ as_array(other, "other").T).T

    @entry
    def diagonal(self) -> Float[Array, " n"]:
        """The n diagonal entries."""
        self.check()
        return self.tiling.unpad(self.padded_diagonal())

    @entry
    def columns(self, indices: Numeric) -> Float[Array, "n c"]:
        """`K[:, indices]`."""
        self.check()
        indices = as_indices(indices, "indices", self.tiling.n)
        require_room((self.tiling.n, len(indices)), self.dtype)
        return self.tiling.unpad(with_finite_entries(self.against(self.at(indices))))

    @entry
    def to_dense(self) -> Float[Array, "n n"]:
        """All n² entries, for tests and small problems."""
        return symmetrised(self.columns(jnp.arange(self.tiling.n)))

    def shifted(self, s: Numeric) -> "Matrix":
        """K + sI, still lazy. `s` may be negative."""
        s = as_scalar(s, "s", self.dtype)
        shift = s if self.shift is None else self.shift + s
        return eqx.tree_at(lambda K: K.shift, self, shift, is_leaf=lambda x: x is None)

    def check(self) -> None:
        """Require valid values. Run on every use: a pytree's leaves can be replaced."""
        if self.sites.index.ndim != 1:
            raise ValueError(
                "`K` is a batch of matrices, as `vmap` returns. Use it inside a `vmap`."
            )
        if self.shift is not None and not is_concrete(self.shift):
            require_finite(self.shift, "s")

    @property
    def dimension(self) -> int:
        """The coordinates that each entry is computed from: none if it is looked up."""
        if self.kernel is None or self.sites.points is None:
            return 0
        return math.prod(self.sites.points.value.shape[1:])

    @property
    def rank_bound(self) -> int:
        """The largest rank that the matrix's form allows."""
        return self.tiling.n

    def faintest_term(self) -> Float[Array, ""]:
        """The mean diagonal of the smallest term, if the kernel is a sum; else K's own."""
        return jnp.sum(self.padded_diagonal() / self.tiling.n)

    def inspector(self) -> Inspector:
        """What tallies the entries that a PSD matrix cannot have, in computed blocks."""
        return lambda a, b, block: None

    def check_stored_entries(self) -> None:
        """Refuse a stored matrix that holds an entry which a PSD one cannot have."""

    def require_entries(self) -> None:
        """Refuse a matrix that offers only products."""

    def frozen(self) -> "Matrix":
        """The same matrix as a constant, for loops that choose indices."""
        return constant(self)

    def at(self, indices: Int[Array, " c"]) -> Sites:
        """The sites of some rows. A negative index gives an absent one."""
        return self.tiling.take(self.sites, indices).where(indices >= 0)

    @abc.abstractmethod
    def restrict(self, indices: Int[Array, " s"]) -> "Matrix":
        """The principal submatrix on distinct rows. A negative index gives a zero row."""

    def block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        block = entries(self.kernel, a, b)
        if self.shift is None:
            return block
        return block + jnp.where(a.coincide(b), self.shift, 0)

    def diagonal_at(self, sites: Sites) -> Float[Array, " c"]:
        """The diagonal of `block(sites, sites)`, without the shift."""
        assert sites.points is not None
        if self.kernel is None:
            diagonal = self.tiling.take(self.unshifted_diagonal(), sites.index)
        else:
            diagonal = evaluator(self.kernel).diagonal(sites.points)
        return jnp.where(sites.present, diagonal, 0)

    def common_variance(self) -> Float[Array, ""] | None:
        """A stored matrix's diagonal entry if they are all equal, and else −1."""
        return None

    def against(self, columns: Sites, shown: bool = False) -> Float[Array, "padded c"]:
        """The block between all the rows and `columns`."""
        return self.tiling.map(
            lambda rows: self.block(rows, columns), self.sites, shown=shown
        )

    @abc.abstractmethod
    def unshifted_diagonal(self) -> Float[Array, " padded"]: ...

    def padded_diagonal(self) -> Float[Array, " padded"]:
        diagonal = self.unshifted_diagonal()
        if self.shift is not None:
            diagonal = diagonal + self.shift
        return with_finite_entries(jnp.where(self.sites.present, diagonal, 0))

    @abc.abstractmethod
    def times(self, vectors: Float[Array, "padded k"]) -> Float[Array, "padded k"]: ...

    def compress(self, basis: Float[Array, "padded c"]) -> Float[Array, "c c"]:
        """`basisᵀ K basis`."""
        return with_finite_entries(symmetrised(inner(basis, self.times(basis))))

    def _plus_shift(self, product: Array, vectors: Array) -> Array:
        if self.shift is None:
            return product
        return product + jnp.where(self.sites.present, self.shift, 0)[:, None] * vectors


def with_finite_entries(computed: Array) -> Array:
    """`computed`, required to show no sign of a NaN or an infinity in the matrix."""
    found = non_finite(computed)
    require(
        found == 0,
        "`K` must be finite, but its entries gave {}: its `kernel` or operator returned "
        "that, or a sum of them overflowed.",
        found,
    )
    return computed
