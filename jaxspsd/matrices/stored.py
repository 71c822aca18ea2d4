"""Matrices that are given whole: as an array, or as a lineax operator."""

from typing import Annotated, Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..core.arguments import Traced
from ..core.checks import caller, require, require_finite
from ..core.conversion import as_array, as_traced, working_dtype
from ..core.labels import LabelledMatrix, Schema, fingerprint, require_same_order
from ..kernels.points import Points
from ..linalg.dense import epsilon, magnitude, nonzero, symmetrised
from .base import Matrix, with_finite_entries
from .evidence import require_bounded, tally_block
from .sites import Sites
from .tiling import Tiling

_SYMMETRY_PROBES = 3


def _read_matrix(K: Any, name: str) -> Any:
    array, rows = as_traced(K, name), fingerprint(K)
    if rows is None:
        return array
    require_same_order(
        rows, fingerprint(K, "columns"), f"`{name}.columns`", "its index"
    )
    return LabelledMatrix(array, Schema(working_dtype(array.dtype), rows=rows))


MatrixLike = Annotated[Any, Traced(_read_matrix)]
"""A `KernelMatrix`, a square array, or a lineax operator."""


class DenseMatrix(Matrix):
    """A square array, as a single tile."""

    kernel: None
    sites: Sites
    shift: Float[Array, ""] | None
    tiling: Tiling
    schema: Schema

    def __init__(self, array: Float[Array, "n n"], schema: Schema | None = None):
        self.kernel = self.shift = None
        self.schema = schema or Schema(array.dtype)
        self.tiling = Tiling(len(array), len(array))
        self.sites = Sites(self.tiling.index(), Points(array))

    @property
    def array(self) -> Float[Array, "n n"]:
        assert self.sites.points is not None
        return jnp.asarray(self.sites.points.value)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def restrict(self, indices: Int[Array, " s"]) -> "DenseMatrix":
        present = self.sites.present[indices] & (indices >= 0)
        block = self.array[indices[:, None], indices[None, :]]
        part = DenseMatrix(jnp.where(present[:, None] & present[None, :], block, 0))
        part = eqx.tree_at(lambda K: K.sites, part, part.sites.where(present))
        return part if self.shift is None else part.shifted(self.shift)

    def unshifted_diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.array)

    def check_stored_entries(self) -> None:
        # Checking its symmetry reads all of it too.
        diagonal = self.padded_diagonal()
        require_bounded(tally_block(self.array, diagonal, diagonal, diagonal.max()))

    def common_variance(self) -> Float[Array, ""]:
        diagonal = self.unshifted_diagonal()
        equal = jnp.ptp(diagonal) <= epsilon(diagonal) ** 0.5 * diagonal.max()
        return jnp.where(equal, diagonal.mean(), -1)

    def times(self, vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return self._plus_shift(self.array @ vectors, vectors)


class OperatorMatrix(Matrix):
    """A lineax operator, on its flattened input. It offers products only."""

    operator: lx.AbstractLinearOperator
    kernel: None
    sites: Sites
    shift: Float[Array, ""] | None
    tiling: Tiling
    schema: Schema

    def __init__(self, operator: lx.AbstractLinearOperator, name: str = "K"):
        n = operator.in_size()
        if operator.out_size() != n:
            raise ValueError(
                f"`{name}` must be square, but the operator maps {n} numbers to "
                f"{operator.out_size()}."
            )
        structures = jax.tree.leaves(
            (operator.in_structure(), operator.out_structure())
        )
        if any(jnp.issubdtype(part.dtype, jnp.complexfloating) for part in structures):
            raise TypeError(f"`{name}` must be real, but the operator is complex.")
        self.operator = operator
        self.schema = Schema(self.dtype)
        self.kernel = self.shift = None
        self.tiling = Tiling(n, n)
        self.sites = Sites(self.tiling.index(), None)

    @property
    def dtype(self) -> np.dtype:
        leaves = jax.tree.leaves(self.operator.in_structure())
        return working_dtype(jnp.result_type(*leaves))

    def require_entries(self) -> NoReturn:
        raise TypeError(
            f"`{caller()}` needs entries of `K` here, but a lineax operator only gives "
            "products. Pass an array or a `KernelMatrix`, or use `nystrom` or "
            "`prototype` on a `gaussian_projection`."
        )

    def block(self, a: Sites, b: Sites) -> Float[Array, "a b"]:
        self.require_entries()

    def restrict(self, indices: Int[Array, " s"]) -> Matrix:
        self.require_entries()

    def unshifted_diagonal(self) -> Float[Array, " n"]:
        self.require_entries()

    def times(self, vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
        zeros = jax.tree.map(jnp.zeros_like, self.operator.in_structure())
        flat, unravel = ravel_pytree(zeros)

        def product(vector: Array) -> Array:
            result = self.operator.mv(unravel(vector.astype(flat.dtype)))
            return jnp.asarray(as_array(ravel_pytree(result)[0], "K.mv(v)"), self.dtype)

        return self._plus_shift(jax.vmap(product, 1, 1)(vectors), vectors)

    def compress(self, basis: Float[Array, "n c"]) -> Float[Array, "c c"]:
        core = with_finite_entries(basis.T @ self.times(basis))
        require_symmetric(core)
        return symmetrised(core)

    def probe_symmetry(self) -> None:
        """Require uᵀKv = vᵀKu on a few fixed vectors, for the cost of their products."""
        shape = (self.tiling.n, _SYMMETRY_PROBES)
        probes = jax.random.normal(jax.random.key(0), shape, self.dtype)
        image = with_finite_entries(jax.lax.stop_gradient(self.times(probes)))
        image /= magnitude(image)
        core = probes.T @ image
        gap = jnp.abs(core - core.T).max() / nonzero(jnp.linalg.norm(image))
        require(
            gap <= _symmetry_tolerance(gap),
            "`K` must be symmetric, but the operator differs from its transpose by about "
            "{} of its norm.",
            gap,
        )


def _symmetry_tolerance(array: Array) -> float:
    # float32's round-off passes in float64 too: the array may have been upcast.
    return max(epsilon(array) ** 0.5, 1e-6)


def require_symmetric(array: Float[Array, "n n"]) -> None:
    gap, largest = jnp.abs(array - array.T).max(), jnp.abs(array).max()
    require(
        gap <= _symmetry_tolerance(array) * largest,
        "`K` must be symmetric, but it differs from its transpose by {}, where its "
        "largest entry is {}.",
        gap,
        largest,
    )


def as_matrix(K: MatrixLike) -> Matrix:
    """`K` as a checked matrix."""
    if isinstance(K, lx.AbstractLinearOperator):
        return OperatorMatrix(K)
    if isinstance(K, Matrix):
        K.check()
        return K
    K, schema = (K.array, K.schema) if isinstance(K, LabelledMatrix) else (K, None)
    if isinstance(K, eqx.Module):
        raise TypeError(
            "`K` must be a `KernelMatrix`, a square array or a lineax operator, but "
            f"got {type(K).__name__}."
        )
    array = as_array(K, "K")
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"`K` must be a square matrix, but has shape {array.shape}. For points "
            "`x`, pass `KernelMatrix(kernel, x)`."
        )
    array = jnp.asarray(array, working_dtype(array.dtype))
    require_finite(array, "K")
    require_symmetric(array)
    return DenseMatrix(array, schema)
