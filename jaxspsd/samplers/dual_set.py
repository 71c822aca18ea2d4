"""Dual-set sparsification, the deterministic step of `near_optimal`.

Boutsidis, Drineas and Magdon-Ismail (2014).
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.dense import nonzero
from ..linalg.spectral import constant_eigh
from ..tiles.tiling import Tiling


def dual_set(
    tiling: Tiling,
    V: Float[Array, "padded k"],
    energies: Float[Array, " padded"],
    steps: int,
) -> tuple[Int[Array, " steps"], Float[Array, " steps"]]:
    """Rows, which may repeat, and their weights s, for k < `steps` orthonormal columns.

    The least eigenvalue of Σ s·vvᵀ is at least (1 − √(k/steps))², and Σ s·energy is at
    most the sum of all the energies. O(n·k²) for each step.
    """
    k = V.shape[1]
    slack = 1 - math.sqrt(k / steps)
    upper = energies * slack / nonzero(energies.sum())

    def step(A: Array, barrier: Array) -> tuple[Array, tuple[Array, Array]]:
        values, vectors = constant_eigh(A)
        before, after = 1 / (values - barrier), 1 / (values - barrier - 1)
        # The potential rises by Σ(after − before), which is Σ after·before.
        form = after * after / jnp.sum(after * before) - after
        lower = tiling.map(lambda rows: jnp.square(rows @ vectors) @ form, V)
        row = tiling.top_k(lower - upper, 1)[1]
        v, low, high = tiling.take((V, lower, upper), row)
        weight = 2 / (low[0] + high[0])
        return A + weight * v.T @ v, (row[0], weight)

    barriers = jnp.arange(steps, dtype=V.dtype) - math.sqrt(steps * k)
    rows, weights = jax.lax.scan(step, jnp.zeros((k, k), V.dtype), barriers)[1]
    return rows, weights * slack / steps
