"""The result of every model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..core.arguments import Numeric, PerRow, as_count, as_key
from ..core.checks import is_concrete, require
from ..core.conversion import as_array
from ..core.entry import entry
from ..core.lazy import Lazy
from ..core.memory import require_room
from ..kernels.points import Points
from ..linalg.dense import symmetrised
from ..matrices.base import Matrix
from ..matrices.expansion import Expansion
from ..matrices.rows import apply_to_columns, as_noise
from ..matrices.tiling import Tiling
from .eigen import MAX_ITERATIONS, tolerance, top_eigenpairs
from .low_rank import LowRank
from .operator import Operator
from .resolution import Resolution
from .woodbury import Woodbury


class Approximation(Lazy):
    """A PSD matrix K̃: a low-rank part plus a non-negative diagonal.

    Models build it; its constructor is not public.

    **Attributes:**

    - `indices`: all the selected columns, or `None` for landmarks and projections.
    - `rank`: the numerical rank of the low-rank part, by a threshold of 100·eps.
    - `ok`: false if it was built from bad values under a trace. All results are then
        NaN.
    """

    _operator: Operator
    _basis_map: Expansion
    _resolution: Resolution
    indices: Int[Array, " c"] | None
    rank: Int[Array, ""]
    ok: Bool[Array, ""]

    def __init__(
        self,
        K: Matrix,
        low_rank: LowRank,
        shift: Array | None,
        basis_map: Expansion,
        indices: Int[Array, " c"] | None,
        rank: Int[Array, ""],
    ):
        shift = jnp.zeros((), low_rank.basis.dtype) if shift is None else shift
        self._operator, self._basis_map = Operator(low_rank, shift), basis_map
        self._resolution = Resolution.of(K, low_rank, indices, rank)
        self.indices, self.rank, self.ok = indices, rank, jnp.array(True)

    def __repr__(self) -> str:
        facts = [f"shape={self.shape}", f"dtype={self.dtype}"]
        if not (isinstance(self.ok, jax.Array) and is_concrete(self.ok)):
            facts.append("traced")
        elif self.ok.ndim > 0:
            facts.append(f"batch={self.ok.shape}")
        elif not self.ok:
            facts.append("ok=False")
        else:
            shift = self._operator.shift
            shift = "per row" if shift.ndim else f"{np.asarray(shift):.3g}"
            facts += [f"rank={self.rank}", f"shift={shift}"]
        return f"Approximation({', '.join(facts)})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self._operator.tiling.n, self._operator.tiling.n

    @property
    def dtype(self) -> np.dtype:
        """That of the matrix it approximates. Arguments are cast to it."""
        return self._operator.shift.dtype

    @property
    def shift(self) -> Float[Array, "..."]:
        """The diagonal part δ: a scalar, or one per row."""
        shift = self._operator.shift
        if shift.ndim == self.ok.ndim:
            return shift
        return _unpadded(self._operator.tiling, shift)

    @property
    def nbytes(self) -> int:
        """The size of all the arrays that it stores."""
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self) if eqx.is_array(leaf))

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "n ..."]:
        """The product with a vector or a matrix, in O(n·rank) for each column."""
        operator = operator_of(self)
        tiling = operator.tiling
        return apply_to_columns(operator.times, other, "other", tiling, self.dtype)

    def __rmatmul__(self, other: PerRow) -> Float[Array, "... n"]:
        return (self @ as_array(other, "other").T).T

    @entry
    def diagonal(self) -> Float[Array, " n"]:
        """The n diagonal entries of K̃."""
        operator = operator_of(self)
        return operator.tiling.unpad(operator.diagonal())

    @entry
    def trace(self) -> Float[Array, ""]:
        """The trace of K̃."""
        return operator_of(self).diagonal().sum()

    @entry
    def to_dense(self) -> Float[Array, "n n"]:
        """All n² entries, for tests and small problems."""
        require_room(self.shape, self.dtype)
        operator = operator_of(self)
        columns = operator.columns(jnp.arange(self.shape[0]))
        return symmetrised(operator.tiling.unpad(columns))

    @entry
    def solve(self, y: PerRow, noise: PerRow = 0.0) -> Float[Array, "n ..."]:
        """(K̃ + diag(noise))⁻¹y, for a vector or a matrix `y`, in O(n·rank²).

        `noise` is a variance: a scalar, or one per row. `noise + shift` must be positive
        in every row.
        """
        system = factorise(self, noise)
        tiling = system.operator.tiling
        return apply_to_columns(system.solve, y, "y", tiling, self.dtype)

    @entry
    def logdet(self, noise: PerRow = 0.0) -> Float[Array, ""]:
        """log det(K̃ + diag(noise)), with `noise` as in `solve`."""
        return factorise(self, noise).logdet()

    @entry
    def eigenpairs(self, k: int) -> tuple[Float[Array, " k"], Float[Array, "n k"]]:
        """The `k` largest eigenvalues of K̃, descending, and their unit eigenvectors.

        For a scalar shift they are in closed form. For a per-row shift, LOBPCG iterates
        until each ‖K̃v − λv‖ is below eps^(2/3) of the largest eigenvalue: 2e-5 in
        float32, and 4e-11 in float64.
        """
        operator = operator_of(self)
        k = as_count(k, "k", most=self.shape[0])
        self._resolution.require_rank(k, self.rank, "k")
        (values, vectors), error = top_eigenpairs(operator, k)
        require(
            error <= tolerance(error),
            f"The `k` = {k} eigenpairs did not converge in {MAX_ITERATIONS} iterations: "
            "the relative residual is {}. The eigenvalues may be tightly clustered.",
            error,
        )
        return values, operator.tiling.unpad(vectors)

    @entry
    def sample(
        self, shape: int | tuple[int, ...] = (), *, key: PRNGKeyArray
    ) -> Float[Array, "*shape n"]:
        """Draws from N(0, K̃), of shape `(*shape, n)`."""
        shape = shape if isinstance(shape, tuple) else (shape,)
        count = math.prod(as_count(size, "shape") for size in shape)
        operator = operator_of(self)
        part = operator.low_rank
        feature_key, residual_key = jax.random.split(as_key(key))
        weights = jax.random.normal(feature_key, (part.width, count), self.dtype)
        draws = part.expand(part.root_times(weights))
        draws += part.residual_sample(operator.shift, count, residual_key)
        return part.tiling.unpad(draws).T.reshape(*shape, self.shape[0])

    def features(self, x_new: Numeric) -> Float[Array, "m r"]:
        """Φ at new points. On the matrix's own, ΦΦᵀ is the PSD low-rank part of K̃.

        If K was an array, pass the m × n block between the new rows and K's. New points
        carry no initial shift, so with one, the selected rows differ from their training
        features. Columns beyond the numerical rank are zero.
        """
        return _features(self, self._basis_map.convert(x_new))


@entry
def _unpadded(tiling: Tiling, shift: Numeric) -> Float[Array, "... n"]:
    return tiling.unpad(shift.T).T


@entry
def _features(A: Approximation, points: Points) -> Float[Array, "m r"]:
    return feature_map(A)(points)


def operator_of(A: Approximation, name: str = "A") -> Operator:
    """The checked matrix inside `A`."""
    if not isinstance(A, Approximation):
        raise TypeError(
            f"`{name}` must be an `Approximation`, as `approximate` and the models "
            f"return, but got {type(A).__name__}."
        )
    if A.ok.ndim > 0:
        raise ValueError(
            f"`{name}` is a batch of {A.ok.shape} approximations, as `vmap` returns. "
            "Use it inside a `vmap`."
        )
    require(
        A.ok, f"`{name}` was built from bad input under a trace: its `ok` is false."
    )
    return A._operator


def basis_map(A: Approximation) -> Expansion:
    """The rows of the basis B, as a function of new points."""
    return A._basis_map


def feature_map(A: Approximation) -> Expansion:
    root = operator_of(A).low_rank.root()
    return A._basis_map if root is None else A._basis_map.times(root)


def factorise(A: Approximation, noise: PerRow, name: str = "A") -> Woodbury:
    """`A` plus the noise, factorised, for a result that is to stand for K's own."""
    system = factorise_to_precondition(A, noise, name)
    A._resolution.require_noise(1 / system.weights.max())
    return system


def factorise_to_precondition(A: Approximation, noise: PerRow, name: str) -> Woodbury:
    operator = operator_of(A, name)
    return Woodbury(operator, as_noise(noise, operator.tiling, A.dtype), A._resolution)
