"""Matrices that are given whole: as an array, or as a lineax operator."""

from typing import Annotated, Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..core.arguments import TRACED, as_array, working_dtype
from ..core.checks import caller, require, require_finite
from ..kernels.points import Points
from ..linalg.dense import epsilon, symmetrised
from .base import Matrix, with_finite_entries
from .sites import Sites
from .tiling import Tiling

MatrixLike = Annotated[Any, TRACED]
"""A `KernelMatrix`, a square array, or a lineax operator."""


class DenseMatrix(Matrix):
    """A square array, as a single tile."""

    kernel: None
    sites: Sites
    shift: Float[Array, ""] | None
    tiling: Tiling

    def __init__(self, array: Float[Array, "n n"]):
        self.kernel = self.shift = None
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

    def __init__(self, operator: lx.AbstractLinearOperator):
        n = operator.in_size()
        if operator.out_size() != n:
            raise ValueError(
                f"`K` must be square, but the operator maps {n} numbers to "
                f"{operator.out_size()}."
            )
        self.operator = operator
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
            return ravel_pytree(result)[0].astype(self.dtype)

        return self._plus_shift(jax.vmap(product, 1, 1)(vectors), vectors)

    def compress(self, basis: Float[Array, "n c"]) -> Float[Array, "c c"]:
        core = with_finite_entries(basis.T @ self.times(basis))
        require_symmetric(core)
        return symmetrised(core)


def require_symmetric(array: Float[Array, "n n"]) -> None:
    gap, largest = jnp.abs(array - array.T).max(), jnp.abs(array).max()
    # float32's round-off passes in float64 too: the array may have been upcast.
    tolerance = max(epsilon(array) ** 0.5, 1e-6)
    require(
        gap <= tolerance * largest,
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
    return DenseMatrix(array)
