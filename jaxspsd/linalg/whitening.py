"""A map to an orthonormal basis, found from Gram matrices alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .cholesky import PIVOT_FLOOR, invert_lower, pivoted_factor
from .dense import epsilon, nonzero
from .lapack import cholesky

_PASSES = 3
# How far from orthonormal a column may be left, for `polishing` to mend.
_SETTLED = 0.02
# Shorter columns, relative to the longest, are not scaled up to unit norm.
_SHORTEST = 1e-3


def rough_whitening(
    gram: Float[Array, "c c"], gram_after: Callable[[Array], Array]
) -> Float[Array, "c c"]:
    """T such that the columns of CT are nearly orthonormal, or zero, and span C.

    `gram` is CᵀC, and `gram_after(T)` is (CT)ᵀ(CT), computed from C itself. One Gram
    matrix resolves singular values down to about √eps only. So each pass settles the
    columns that it can, and magnifies what is left of the others for the next. A
    well-conditioned C needs no second pass.
    """
    eps = epsilon(gram)
    resolution = (PIVOT_FLOOR * eps) ** (1 / _PASSES)
    lengths = jnp.sqrt(jnp.diagonal(gram))
    present = lengths > 0
    norms = nonzero(jnp.maximum(lengths, _SHORTEST * lengths.max()))

    def refine(state: tuple) -> tuple:
        passes, transform, gram, _, _ = state
        # The first pass goes as deep as it can, in the hope of being the last.
        floor = jnp.where(passes == 0, eps / _SETTLED, resolution**2)
        factor = pivoted_factor(gram, floor.astype(gram.dtype))
        inverse, transform = factor.inverse, transform[:, factor.order]
        # A pivot that took large coefficients to reach may be the Gram matrix's error.
        settled = factor.live & (jnp.sum(inverse * inverse, axis=1) * eps < _SETTLED)
        done = (settled.sum() == present.sum()) | (passes + 1 == _PASSES)
        found = transform @ inverse.T

        def with_rest_magnified() -> tuple[Array, Array]:
            rest = (transform - found @ factor.root[factor.order].T) / resolution
            both = jnp.where(factor.live[None, :], found, rest)
            return both, gram_after(both)

        transform, gram = jax.lax.cond(done, lambda: (found, gram), with_rest_magnified)
        return passes + 1, transform, gram, settled, done

    scaling, scaled = jnp.diag(present / norms), gram / jnp.outer(norms, norms)
    # Exact ones, or round-off would choose the first pivot, and so rotate the basis.
    scaled = jnp.where(jnp.diag(lengths == norms), 1, scaled)
    start = (0, scaling, scaled, present, False)
    _, transform, _, settled, _ = jax.lax.while_loop(lambda s: ~s[-1], refine, start)
    # Forming CT errs by about eps times the norm of a column of T.
    error = eps * jnp.linalg.norm(norms[:, None] * transform, axis=0)
    return jnp.where((settled & (error < 0.25))[None, :], transform, 0)


def polishing(
    gram: Float[Array, "c c"],
) -> tuple[Float[Array, "c c"], Bool[Array, " c"]]:
    """The upper triangle that makes a nearly orthonormal basis exact; its live set."""
    live = jnp.diagonal(gram) != 0
    lower = cholesky(gram + jnp.diag((~live).astype(gram.dtype)))
    return invert_lower(lower, live).T, live
