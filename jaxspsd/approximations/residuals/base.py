"""What the rest of the library may ask of a residual.

An approximation is K̃ = low rank + R. The *residual* R is a PSD matrix with enough
structure to be stored and factorised in linear time. A new kind implements the two
classes here, in one file. Everything works on row arrays, whose padding stays zero.
"""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...linalg.dense import symmetrised
from ...tiles.tiling import Tiling
from ..low_rank import AbstractLowRank


class AbstractResidualSolver(eqx.Module):
    """A factorisation of D = R + diag(noise), on the real rows."""

    @abc.abstractmethod
    def solve(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """D⁻¹·rows."""

    @abc.abstractmethod
    def logdet(self) -> Float[Array, ""]:
        """log det D."""

    @abc.abstractmethod
    def inverse_diagonal(self) -> Float[Array, " padded"]:
        """The diagonal of D⁻¹."""

    @abc.abstractmethod
    def least_pivot(self) -> Float[Array, ""]:
        """D's least Cholesky pivot, or a lower bound: positive only if D is definite."""

    def gram(self, low_rank: AbstractLowRank) -> Float[Array, "r r"]:
        """BᵀD⁻¹B, for the basis B. Override it to save two n × r arrays."""
        basis = low_rank.expand(jnp.eye(low_rank.width, dtype=low_rank.basis.dtype))
        return symmetrised(low_rank.project(self.solve(basis)))


class AbstractResidual(eqx.Module):
    """A PSD n × n matrix R. Give each field that is a row array the metadata `PER_ROW`."""

    tiling: eqx.AbstractVar[Tiling]

    @abc.abstractmethod
    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """R·rows."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " padded"]:
        """R's diagonal."""

    @abc.abstractmethod
    def describe_rows(self) -> PyTree:
        """Row arrays that hold what `block` needs to know of each row."""

    @abc.abstractmethod
    def block(self, a: PyTree, b: PyTree) -> Float[Array, "a b"]:
        """R's entries between two selections from the rows of `describe_rows()`.

        On a mesh each device runs it on its own rows, so it must read no field that is a
        row array. Its entries for padding are ignored.
        """

    @abc.abstractmethod
    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        """Independent columns, each drawn from N(0, R)."""

    @abc.abstractmethod
    def factorise(self, noise: Float[Array, "..."]) -> AbstractResidualSolver:
        """Factorise R + diag(noise), for a non-negative scalar or row array."""

    def weighted_sum(self, weights: Float[Array, " p"]) -> Self:
        """Σ weights[i]·R[i], of a batch of residuals as `vmap` returns one, for `ensemble`.

        This holds if R is linear in its float fields, and the batch shares the others.
        """

        def combine(stack: Array) -> Array:
            is_float = jnp.issubdtype(stack.dtype, jnp.floating)
            return jnp.tensordot(weights, stack, 1) if is_float else stack[0]

        return jax.tree.map(combine, self)
