"""The small matrix I + GM that Woodbury's formula inverts, for a core M and G = BᵀD⁻¹B."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..linalg.cholesky import PIVOT_FLOOR
from ..linalg.dense import Identity, epsilon, identity_like
from ..linalg.lapack import (
    cholesky,
    cholesky_solve,
    lu_factor,
    lu_solve,
    solve_triangular,
)


class AbstractCapacitance(eqx.Module):
    """A factorisation of I + GM."""

    @abc.abstractmethod
    def solve(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]: ...

    @abc.abstractmethod
    def logdet(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def is_definite(self, gram: Float[Array, "r r"]) -> Bool[Array, ""]:
        """Whether the factors are those of a definite system, clear of round-off."""

    @abc.abstractmethod
    def posterior_covariance(self, gram: Array, root: Any) -> Float[Array, "r r"]:
        """I − Φᵀ(K̃ + noise)⁻¹Φ, for the features Φ = B·`root`."""

    @abc.abstractmethod
    def halves(self, core: Any) -> Float[Array, "r one_or_two r"]:
        """U and V for which M(I + GM)⁻¹ = UVᵀ, along the middle axis; only U if V = U."""


class CholeskyCapacitance(AbstractCapacitance):
    """For M = I, when it is symmetric."""

    lower: Float[Array, "r r"]

    def solve(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return cholesky_solve(self.lower, small)

    def logdet(self) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.lower)))

    def is_definite(self, gram: Float[Array, "r r"]) -> Bool[Array, ""]:
        floor = PIVOT_FLOOR * epsilon(gram) * (1 + jnp.diagonal(gram))
        return jnp.all(jnp.diagonal(self.lower) ** 2 > floor)

    def posterior_covariance(self, gram: Array, root: Any) -> Float[Array, "r r"]:
        half = self.halves(Identity())[:, 0]
        return half @ half.T

    def halves(self, core: Any) -> Float[Array, "r one_or_two r"]:
        identity = identity_like(self.lower)
        return solve_triangular(self.lower, identity, lower=True).T[:, None]


class LUCapacitance(AbstractCapacitance):
    """For any other M, which may be singular or indefinite."""

    factors: Float[Array, "r r"]
    swaps: Int[Array, " r"]

    def solve(self, small: Float[Array, "r k"]) -> Float[Array, "r k"]:
        return lu_solve((self.factors, self.swaps), small)

    def logdet(self) -> Float[Array, ""]:
        return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(self.factors))))

    def is_definite(self, gram: Float[Array, "r r"]) -> Bool[Array, ""]:
        pivots = jnp.diagonal(self.factors)
        flips = jnp.sum(self.swaps != jnp.arange(len(gram))) + jnp.sum(pivots < 0)
        return (flips % 2 == 0) & jnp.all(jnp.isfinite(pivots) & (pivots != 0))

    def posterior_covariance(self, gram: Array, root: Any) -> Float[Array, "r r"]:
        return identity_like(gram) - root.T @ self.solve(gram @ root)

    def halves(self, core: Any) -> Float[Array, "r one_or_two r"]:
        identity = identity_like(self.factors)
        return jnp.stack([core @ self.solve(identity), identity], axis=1)


def capacitance(
    gram: Float[Array, "r r"], core: Array | Identity
) -> AbstractCapacitance:
    if isinstance(core, Identity):
        return CholeskyCapacitance(cholesky(identity_like(gram) + gram))
    return LUCapacitance(*lu_factor(identity_like(gram) + gram @ core))
