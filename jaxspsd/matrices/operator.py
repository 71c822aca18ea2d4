"""A matrix that is known only by its products, as a lineax operator."""

import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..inputs.checks import require, with_finite_entries
from ..inputs.conversion import as_array, working_dtype
from ..inputs.labels import Schema
from ..linalg.dense import magnitude, nonzero, symmetrised
from ..tiles.tiling import Tiling
from .array import require_symmetric, symmetry_tolerance
from .base import AbstractMatrix
from .sites import Sites
from .sources import StoredSource

_SYMMETRY_PROBES = 3


class OperatorMatrix(AbstractMatrix):
    """A lineax operator, on its flattened input."""

    operator: lx.AbstractLinearOperator
    sites: Sites
    added_diagonal: Float[Array, ""] | None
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
        dtype = working_dtype(
            jnp.result_type(*jax.tree.leaves(operator.in_structure()))
        )
        self.operator, self.added_diagonal = operator, None
        self.tiling, self.schema = Tiling(n, n), Schema(dtype)
        self.sites = Sites.numbered(self.tiling.index(), dtype)

    def source(self) -> StoredSource:
        unknown = jnp.zeros((), self.dtype)
        return StoredSource(
            self.tiling, self.schema, self.shape[1:], unknown, jnp.array(False)
        )

    def times(self, vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
        zeros = jax.tree.map(jnp.zeros_like, self.operator.in_structure())
        flat, unravel = ravel_pytree(zeros)

        def product(vector: Array) -> Array:
            result = self.operator.mv(unravel(vector.astype(flat.dtype)))
            return jnp.asarray(as_array(ravel_pytree(result)[0], "K.mv(v)"), self.dtype)

        return self._plus_added(jax.vmap(product, 1, 1)(vectors), vectors)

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
            gap <= symmetry_tolerance(gap),
            "`K` must be symmetric, but the operator differs from its transpose by about "
            "{} of its norm.",
            gap,
        )
