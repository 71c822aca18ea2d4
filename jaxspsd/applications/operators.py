"""Matrices and approximations as lineax operators."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..approximations.approximation import Approximation, factorise, operator_of
from ..approximations.operator import Operator
from ..approximations.woodbury import Woodbury
from ..core.arguments import Numeric
from ..core.checks import Opaque
from ..core.entry import entry
from ..core.transforms import constant
from ..matrices.base import Matrix
from ..matrices.memory import require_room
from ..matrices.rows import as_noise
from ..matrices.stored import MatrixLike, as_matrix


class _Held(Opaque):
    matrix: Matrix | Operator | Woodbury


class _PSDOperator(lx.AbstractLinearOperator):
    """A matrix, or the inverse that a `Woodbury` applies, plus a diagonal.

    Its products hold no value checks, so that lineax can transpose them. Bad input to its
    constructor, under a trace, leaves NaN in `noise`, and so in every product.
    """

    held: _Held
    noise: Float[Array, "..."]

    @entry
    def _times(self, columns: Numeric) -> Float[Array, "n k"]:
        matrix = self.held.matrix
        rows = matrix.tiling.pad(columns.astype(self.noise.dtype))
        product = (
            matrix.apply(rows) if isinstance(matrix, Woodbury) else matrix.times(rows)
        )
        return matrix.tiling.unpad(product + self.noise.reshape(-1, 1) * rows)

    def mv(self, vector: Any) -> Float[Array, " n"]:
        if jnp.shape(vector) != (self.in_size(),):
            raise ValueError(
                f"`vector` must have shape ({self.in_size()},), but has shape "
                f"{jnp.shape(vector)}. For several, use `jax.vmap`."
            )
        return self._times(jnp.asarray(vector)[:, None])[:, 0]

    def as_matrix(self) -> Float[Array, "n n"]:
        require_room((self.in_size(),) * 2, self.noise.dtype)
        return self._times(jnp.eye(self.in_size(), dtype=self.noise.dtype))

    def transpose(self) -> "_PSDOperator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.held.matrix.tiling.n,), self.noise.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


def _materialise(operator: _PSDOperator) -> lx.AbstractLinearOperator:
    return lx.MatrixLinearOperator(operator.as_matrix(), lx.positive_semidefinite_tag)


@entry
def _diagonal(operator: _PSDOperator) -> Float[Array, " n"]:
    matrix = operator.held.matrix
    if isinstance(matrix, Woodbury):
        return jnp.diagonal(operator.as_matrix())
    diagonal = (
        matrix.padded_diagonal() if isinstance(matrix, Matrix) else matrix.diagonal()
    )
    return matrix.tiling.unpad(diagonal + operator.noise)


for _query in (lx.is_symmetric, lx.is_positive_semidefinite):
    _query.register(_PSDOperator)(lambda _: True)
for _query in (
    lx.is_negative_semidefinite,
    lx.is_diagonal,
    lx.is_tridiagonal,
    lx.is_lower_triangular,
    lx.is_upper_triangular,
    lx.has_unit_diagonal,
):
    _query.register(_PSDOperator)(lambda _: False)
for _transform in (lx.linearise, lx.conj):
    _transform.register(_PSDOperator)(lambda operator: operator)
lx.materialise.register(_PSDOperator)(_materialise)
lx.diagonal.register(_PSDOperator)(_diagonal)
lx.tridiagonal.register(_PSDOperator)(lambda op: lx.tridiagonal(_materialise(op)))


@entry
def as_operator(K_or_A: MatrixLike, noise: Numeric = 0.0) -> lx.AbstractLinearOperator:
    """A matrix or an approximation, plus `diag(noise)`, as a lazy PSD lineax operator."""
    if isinstance(K_or_A, Approximation):
        matrix, dtype = operator_of(K_or_A, "K_or_A"), K_or_A.dtype
    else:
        matrix = as_matrix(K_or_A)
        dtype = matrix.dtype
    return _PSDOperator(_Held(matrix), as_noise(noise, matrix.tiling, dtype))


@entry
def as_preconditioner(A: Approximation, noise: Numeric) -> lx.AbstractLinearOperator:
    """(K̃ + diag(noise))⁻¹, factorised once, for lineax's `options={"preconditioner": ...}`.

    It has no derivative, as a solve's answer does not depend on it.
    """
    return _PSDOperator(_Held(constant(factorise(A, noise))), jnp.zeros((), A.dtype))
