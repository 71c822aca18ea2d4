"""Matrices and approximations as lineax operators."""

import functools
import math
import traceback
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..approximations.approximation import (
    Approximation,
    decomposition_of,
    preconditioning_system,
)
from ..approximations.decomposition import Decomposition
from ..approximations.system import AbstractSystem
from ..core.entry import entry
from ..core.row_axes import PER_ROW, as_rows
from ..core.transforms import constant
from ..inputs.arguments import Numeric, PerRow
from ..inputs.checks import AbstractGuarded
from ..inputs.conversion import as_traced
from ..inputs.labels import Schema
from ..linalg.dense import epsilon
from ..matrices.base import AbstractEntryMatrix, with_entries
from ..matrices.operator import OperatorMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..systems.reading import as_system
from ..systems.vecchia.result import Vecchia
from ..tiles.memory import require_room
from ..tiles.rows import as_noise


class _Operand(AbstractGuarded):
    """The matrix inside an operator. Only the operator's `noise` is ever poisoned."""

    matrix: AbstractEntryMatrix | OperatorMatrix | Decomposition | AbstractSystem
    schema: Schema


class _PSDOperator(lx.AbstractLinearOperator):
    """A matrix, or the inverse that a factorised system applies, plus a diagonal.

    Its products hold no value checks, so that lineax can transpose them. Bad input to its
    constructor, under a trace, leaves NaN in `noise`, and so in every product.
    """

    operand: _Operand
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)

    @entry
    def _times(self, columns: Numeric) -> Float[Array, "n k"]:
        matrix = self.operand.matrix
        rows = matrix.tiling.pad(columns.astype(self.noise.dtype))
        product = (
            matrix.precondition(rows)
            if isinstance(matrix, AbstractSystem)
            else matrix.times(rows)
        )
        return matrix.tiling.result(product + self.noise.reshape(-1, 1) * rows)

    def mv(self, vector: Any) -> Float[Array, " n"]:
        if jnp.shape(vector) != (self.in_size(),):
            raise ValueError(
                f"`vector` must have shape ({self.in_size()},), but has shape "
                f"{jnp.shape(vector)}. For several, use `jax.vmap`."
            )
        column = jnp.asarray(as_traced(vector, "vector"))[:, None]
        return self._times(column)[:, 0]

    @entry
    def as_matrix(self) -> Float[Array, "n n"]:
        matrix, n = self.operand.matrix, self.in_size()
        require_room((n, n), self.noise.dtype)
        if isinstance(matrix, AbstractSystem | OperatorMatrix):
            return as_rows(self._times(jnp.eye(n, dtype=self.noise.dtype)))
        tiling, indices = matrix.tiling, jnp.arange(n, dtype=jnp.int32)
        if isinstance(matrix, AbstractEntryMatrix):
            columns = matrix.columns_at(matrix.sites_at(indices))
        else:
            columns = matrix.columns(indices)
        on_diagonal = tiling.index()[:, None] == indices[None, :]
        return tiling.result(columns + on_diagonal * self.noise.reshape(-1, 1))

    def transpose(self) -> "_PSDOperator":
        return self

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.operand.matrix.tiling.n,), self.noise.dtype)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()


def _linearise(operator: _PSDOperator) -> lx.AbstractLinearOperator:
    """`operator` itself, or a multiple of it for a solver that takes it to precondition.

    lineax's CG takes a step longer than 1/(200·eps·n) for a breakdown, and a good
    preconditioner makes steps of 1. A multiple gives the same iterates in shorter steps.
    Anywhere else it would be a wrong value, and only the caller tells the uses apart.
    """
    least_curvature = 200 * epsilon(operator.noise) * operator.in_size()
    callers = [caller.name for caller in traceback.extract_stack()]
    if (
        not isinstance(operator.operand.matrix, AbstractSystem)
        or least_curvature < 0.01
        or "preconditioner_and_y0" not in callers
    ):
        return operator
    # A power of two changes no digits. This one leaves room for a poor preconditioner.
    gain = 2.0 ** math.ceil(math.log2(least_curvature) + 12)
    multiple = operator * jnp.asarray(gain, operator.noise.dtype)
    return lx.TaggedLinearOperator(multiple, lx.positive_semidefinite_tag)


def _materialise(operator: _PSDOperator) -> lx.AbstractLinearOperator:
    return lx.MatrixLinearOperator(operator.as_matrix(), lx.positive_semidefinite_tag)


@entry
def _diagonal(operator: _PSDOperator) -> Float[Array, " n"]:
    matrix = operator.operand.matrix
    if isinstance(matrix, AbstractSystem | OperatorMatrix):
        return jnp.diagonal(operator.as_matrix())
    diagonal = (
        matrix.padded_diagonal()
        if isinstance(matrix, AbstractEntryMatrix)
        else matrix.diagonal()
    )
    return matrix.tiling.result(diagonal + operator.noise)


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
lx.linearise.register(_PSDOperator)(_linearise)
lx.conj.register(_PSDOperator)(lambda operator: operator)
lx.materialise.register(_PSDOperator)(_materialise)
lx.diagonal.register(_PSDOperator)(_diagonal)
lx.tridiagonal.register(_PSDOperator)(lambda op: lx.tridiagonal(_materialise(op)))


@entry
def as_operator(K_or_A: MatrixLike, noise: PerRow = 0.0) -> lx.AbstractLinearOperator:
    """A matrix or an approximation, plus `diag(noise)`, as a lazy PSD lineax operator.

    Use it with lineax's solvers. Its products cost what those of `K_or_A` do.

    **Arguments:**

    - `K_or_A`: a `KernelMatrix`, a square array, an operator or an `Approximation`.
    - `noise`: the noise variance, a scalar or one per row.

    **Returns:** a `lineax.AbstractLinearOperator`.

    ```python
    assert jnp.allclose(sp.as_operator(A, 0.1).mv(y), A @ y + 0.1 * y, atol=1e-3)
    ```
    """
    if isinstance(K_or_A, Approximation):
        matrix = decomposition_of(K_or_A, "K_or_A")
        schema = K_or_A._basis_map.source.schema
    else:
        matrix = as_matrix(K_or_A)
        schema = matrix.schema
        if isinstance(matrix, OperatorMatrix):
            matrix.probe_symmetry()
        else:
            matrix = with_entries(matrix)
    noise = as_noise(noise, matrix.tiling, schema.dtype)
    return _PSDOperator(_Operand(matrix, schema), noise)


@entry
def as_preconditioner(
    A: Approximation | Vecchia, noise: PerRow | None = None
) -> lx.AbstractLinearOperator:
    """(K̃ + diag(noise))⁻¹, for lineax's `options={"preconditioner": ...}`.

    It is factorised once, in O(n·rank²) time, and each product takes O(n·rank). It has no
    derivative, as a solve's answer does not depend on it.

    **Arguments:**

    - `A`: an `Approximation` or a `Vecchia`.
    - `noise`: the noise variance, a scalar or one per row. Leave it out for a `Vecchia`.

    **Returns:** a `lineax.AbstractLinearOperator`.

    ```python
    inverse = sp.as_preconditioner(A, 0.1)
    assert jnp.allclose(inverse.mv(y), A.solve(y, 0.1), atol=1e-3)
    ```
    """
    build = functools.partial(preconditioning_system, name="A")
    system = constant(as_system(A, noise, build))
    return _PSDOperator(
        _Operand(system, system.schema), jnp.zeros((), system.schema.dtype)
    )
