"""`Approximation`, the result of every model.

The class holds what users call. The functions below it give the layers above its checked
insides.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..core.entry import entry
from ..core.row_axes import as_rows
from ..inputs.arguments import Numeric, PerRow
from ..inputs.checks import is_concrete, require
from ..inputs.conversion import as_array
from ..inputs.lazy import AbstractLazy
from ..inputs.modules import with_fields
from ..linalg.dense import symmetrised
from ..matrices.base import AbstractMatrix
from ..matrices.expansion import AbstractExpansion
from ..matrices.reading import MatrixLike
from ..matrices.signature import Signature, require_same_matrix, signature_of
from ..matrices.sources import NewPoints
from ..tiles.memory import require_room
from ..tiles.random import draws_of
from ..tiles.rows import apply_to_columns, as_noise, as_row_count
from .decomposition import Decomposition, Provenance
from .eigen import own_eigenpairs
from .low_rank import AbstractLowRank, Factor
from .refined_spectrum import EIGEN_TOLERANCE, refined_eigenpairs
from .refinement import Request, read_request
from .residuals.base import AbstractResidual
from .residuals.scalar import ScalarResidual
from .resolution import Resolution
from .woodbury import Woodbury, features_of


class Approximation(AbstractLazy):
    """A PSD matrix K̃ that stands for K: a low-rank part plus a residual.

    Models and `approximate` build it; its constructor is not public. It takes O(n·rank)
    memory, and no method but `to_dense` takes more.

    **Attributes:**

    - `indices`: all the selected columns, or `None` for landmarks and projections.
    - `rank`: the numerical rank of the low-rank part, by a threshold of 100·eps.
    - `ok`: false if it was built from bad values under a trace. All results are then NaN.

    ```python
    A = sp.approximate(K, 20, key=key)
    assert A.ok and A.rank == 20
    ```
    """

    _decomposition: Decomposition
    _basis_map: AbstractExpansion
    _resolution: Resolution
    _signature: Signature
    indices: Int[Array, " c"] | None
    rank: Int[Array, ""]
    ok: Bool[Array, ""]
    _model: Provenance = eqx.field(static=True)

    def __init__(
        self,
        K: AbstractMatrix,
        low_rank: AbstractLowRank,
        residual: AbstractResidual,
        basis_map: AbstractExpansion,
        indices: Int[Array, " c"] | None,
        rank: Int[Array, ""],
        model: str,
        is_rowwise: bool = False,
    ):
        self._model = Provenance(model, is_rowwise)
        if K.added_diagonal is not None:  # A new row would have no part in the shift.
            self._model = Provenance(f"{model} of K.shifted")
        self._decomposition = Decomposition(low_rank, residual)
        self._basis_map = basis_map
        self._resolution = Resolution.of(K, low_rank, indices, rank)
        self._signature = signature_of(K)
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
            shift = "per row"
            if isinstance(self._decomposition.residual, ScalarResidual):
                shift = f"{np.asarray(self.shift):.3g}"
            facts += [f"rank={self.rank}", f"shift={shift}"]
        return f"Approximation({', '.join(facts)})"

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self._decomposition.tiling.n, self._decomposition.tiling.n

    @property
    def dtype(self) -> np.dtype:
        """That of the matrix it approximates. Arguments are cast to it."""
        return self._basis_map.source.schema.dtype

    @property
    def shift(self) -> Float[Array, "..."]:
        """The residual's diagonal δ: a scalar, or one per row."""
        residual = self._decomposition.residual
        if isinstance(residual, ScalarResidual):
            return residual.variance
        return _residual_diagonal(residual, self.ok.ndim)

    @property
    def nbytes(self) -> int:
        """The size of all the arrays that it stores."""
        return stored_bytes(self)

    @entry
    def __matmul__(self, other: PerRow) -> Float[Array, "n ..."]:
        """The product with K̃, in O(n·rank) time for each column.

        **Arguments:**

        - `other`: a vector or a matrix of n rows.

        **Returns:** an array shaped like `other`.

        ```python
        assert jnp.allclose(A @ y, K @ y, atol=0.5)
        ```
        """
        decomposition = decomposition_of(self)
        tiling = decomposition.tiling
        return apply_to_columns(decomposition.times, other, "other", tiling, self.dtype)

    def __rmatmul__(self, other: PerRow) -> Float[Array, "... n"]:
        return (self @ as_array(other, "other").T).T

    @entry
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal of K̃, in at most O(n·rank²) time.

        **Returns:** a vector of n entries.

        ```python
        assert jnp.allclose(A.diagonal(), 1, atol=1e-4)
        ```
        """
        decomposition = decomposition_of(self)
        return decomposition.tiling.result(decomposition.diagonal())

    @entry
    def trace(self) -> Float[Array, ""]:
        """The trace of K̃, at the cost of `diagonal`.

        **Returns:** a scalar.

        ```python
        assert jnp.isclose(A.trace(), 200)
        ```
        """
        return decomposition_of(self).diagonal().sum()

    @entry
    def to_dense(self) -> Float[Array, "n n"]:
        """All n² entries of K̃, for tests and small problems.

        **Returns:** an n × n array, exactly symmetric.

        ```python
        assert A.to_dense().shape == A.shape
        ```
        """
        require_room(self.shape, self.dtype)
        decomposition = decomposition_of(self)
        columns = decomposition.columns(jnp.arange(self.shape[0]))
        return as_rows(symmetrised(decomposition.tiling.unpad(columns)))

    @entry
    def solve(self, y: PerRow, noise: PerRow = 0.0) -> Float[Array, "n ..."]:
        """(K̃ + diag(noise))⁻¹y, in O(n·rank²) time. To solve with K itself, use `pcg`.

        **Arguments:**

        - `y`: a vector of n entries, or a matrix with a column for each output.
        - `noise`: the noise variance, a scalar or one per row. `noise + shift` must be
            positive in every row.

        **Returns:** an array shaped like `y`.

        ```python
        weights = A.solve(y, noise=0.1)
        assert jnp.allclose(A @ weights + 0.1 * weights, y, atol=1e-3)
        ```
        """
        system = noisy_system(self, noise)
        return apply_to_columns(system.solve, y, "y", system.tiling, self.dtype)

    @entry
    def logdet(self, noise: PerRow = 0.0) -> Float[Array, ""]:
        """log det(K̃ + diag(noise)), in O(n·rank²) time.

        **Arguments:**

        - `noise`: the noise variance, a scalar or one per row. `noise + shift` must be
            positive in every row.

        **Returns:** a scalar.

        ```python
        assert A.logdet(noise=1.0) > 0
        ```
        """
        return noisy_system(self, noise).logdet()

    @entry
    def eigenpairs(
        self,
        k: int,
        *,
        refine: MatrixLike | None = None,
        key: PRNGKeyArray | None = None,
        tolerance: Numeric | None = None,
        passes: Numeric | None = None,
    ) -> tuple[Float[Array, " k"], Float[Array, "n k"]]:
        """The `k` largest eigenvalues of K̃, and their eigenvectors; or with `refine`, K's.

        For a scalar shift K̃'s are in closed form, in O(n·rank²) time. Otherwise LOBPCG
        iterates until each ‖K̃v − λv‖ is below eps^(2/3) of the largest eigenvalue: 2e-5
        in float32, and 4e-11 in float64.

        **Arguments:**

        - `k`: how many, from 1 to n.
        - `refine`: the matrix that was approximated, to go on to its own eigenpairs. Each
            pass over it takes O(n²) time. If they fall short, the call is refused.
        - `key`: a PRNG key, which only `refine` needs.
        - `tolerance`: the bound on each ‖Kv − λv‖ over the largest eigenvalue: by default
            1e-3.
        - `passes`: the most passes, by default 32.

        **Returns:** the eigenvalues, descending, and an n × k array of unit eigenvectors.

        ```python
        values, vectors = sp.nystrom(K, columns).eigenpairs(3, refine=K, key=key)
        assert jnp.allclose(K @ vectors, values[None] * vectors, atol=1e-3 * values[0])
        ```
        """
        decomposition = decomposition_of(self)
        k = as_row_count(k, "k", decomposition.tiling)
        request = request_for(self, refine, tolerance, passes)
        self._resolution.require_rank(k, self.rank, "k")
        if request is None:
            values, vectors = own_eigenpairs(decomposition, k)
        else:
            values, vectors = refined_eigenpairs(
                request, decomposition.low_rank, k, key
            )
        source = self._basis_map.source
        self._resolution.require_clear(source, self.rank, k, "k", values[-1])
        return values, decomposition.tiling.result(vectors)

    @entry
    def sample(
        self, shape: int | tuple[int, ...] = (), *, key: PRNGKeyArray
    ) -> Float[Array, "*shape n"]:
        """Draw from N(0, K̃), in O(n·rank) time for each draw.

        **Arguments:**

        - `shape`: that of the batch of draws.
        - `key`: a PRNG key.

        **Returns:** an array of shape `(*shape, n)`.

        ```python
        assert A.sample((3,), key=key).shape == (3, 200)
        ```
        """
        decomposition = decomposition_of(self)
        part, residual = decomposition.low_rank, decomposition.residual
        draw = functools.partial(part.sample_with, residual.sample)
        return draws_of(draw, part.tiling, shape, key)

    def features(self, x_new: Numeric) -> Float[Array, "m r"]:
        """Features Φ whose inner products approximate the kernel, for a linear model.

        On the matrix's own points, ΦΦᵀ is the PSD low-rank part of K̃. New points carry no
        initial shift, so with one, the selected rows differ from their training features.
        Each point takes O(rank²) time, or O(n·rank) after a `Projection`.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** an array with a row for each point. Columns beyond the numerical rank
        are zero.

        ```python
        assert A.features(x_new).shape == (5, 20)
        ```
        """
        return _features(self, self._basis_map.source.convert(x_new))


@entry
def _residual_diagonal(
    residual: AbstractResidual, batch_axes: int
) -> Float[Array, "... n"]:
    diagonal = type(residual).diagonal
    for _ in range(batch_axes):
        diagonal = jax.vmap(diagonal)
    return residual.tiling.result(diagonal(residual), axis=batch_axes)


@entry
def _features(A: Approximation, new: NewPoints) -> Float[Array, "m r"]:
    return features_of(A._basis_map, decomposition_of(A).low_rank)(new)


def decomposition_of(A: Approximation, name: str = "A") -> Decomposition:
    """The checked matrix inside `A`."""
    if not isinstance(A, Approximation):
        is_matrix = isinstance(A, AbstractMatrix)
        advice = " Pass `approximate(K, rank, key=key)`." if is_matrix else ""
        raise TypeError(
            f"`{name}` must be an `Approximation`, as `approximate` and the models "
            f"return, but got {type(A).__name__}.{advice}"
        )
    require_ok(A.ok, name)
    return A._decomposition


def require_ok(ok: Bool[Array, "..."], name: str) -> None:
    """Refuse a batch of approximations, and one that was built from bad values."""
    if ok.ndim > 0:
        raise ValueError(
            f"`{name}` is a batch of {ok.shape} approximations, as `vmap` returns. "
            "Use it inside a `vmap`."
        )
    require(ok, f"`{name}` was built from bad input under a trace: its `ok` is false.")


def stored_bytes(tree: PyTree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf))


def basis_map(A: Approximation) -> AbstractExpansion:
    """The rows of the basis B, as a function of new points."""
    return A._basis_map


def request_for(
    A: Approximation,
    refine: MatrixLike | None,
    tolerance: Numeric | None,
    passes: Numeric | None,
) -> Request | None:
    """The arguments that refine `A`'s eigenpairs, checked."""
    tiling = decomposition_of(A).tiling
    request = read_request(refine, tolerance, passes, EIGEN_TOLERANCE, tiling)
    if request is not None:
        require_approximated(request.K, A)
    return request


def require_approximated(K: AbstractMatrix, A: Approximation) -> None:
    require_same_matrix(K, A._basis_map.source, A._signature)


def with_residual(
    A: Approximation, residual: AbstractResidual, model: str, is_rowwise: bool = False
) -> Approximation:
    """`A`'s low-rank part, with `residual` in place of its own, as built by `model`."""
    if not isinstance(A._decomposition.low_rank, Factor):
        raise TypeError(
            "`A` must be FFᵀ plus a residual: any other depends on its own."
        )
    return with_fields(
        A,
        _decomposition=Decomposition(A._decomposition.low_rank, residual),
        _model=Provenance(
            model + "".join(A._model.name.partition(" of ")[1:]),
            is_rowwise and A._model.is_rowwise,
        ),
    )


def noisy_system(A: Approximation, noise: PerRow) -> Woodbury:
    """`A` plus the noise, factorised, for a result that is to stand for K's own."""
    system = preconditioning_system(A, noise, "A")
    A._resolution.require_noise(system.least_pivot())
    return system


def preconditioning_system(A: Approximation, noise: PerRow, name: str) -> Woodbury:
    """As `noisy_system`, where it does no harm if round-off has hidden part of K."""
    decomposition = decomposition_of(A, name)
    noise = as_noise(noise, decomposition.tiling, A.dtype)
    return Woodbury(decomposition, noise, A._resolution, A._basis_map, A._model)
