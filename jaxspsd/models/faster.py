"""The prototype model and spectral shifting, fitted on a submatrix in linear time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_choice, as_count, as_key
from ..linalg.dense import symmetrised
from ..linalg.spectral import positive_part
from ..matrices.base import AbstractEntryMatrix, with_entries
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sketches import Sketch, SketchLike, as_sketch
from ..tall.basis import Basis, orthonormal_basis
from .compressed import core_on, from_core, mean_left_out
from .spectral_shift import shifted_basis, shifting_model
from .subsample import Subsample, subsample


def _fit(
    K: AbstractEntryMatrix,
    sketch: Sketch,
    basis: Basis,
    samples: int | None,
    rows: str,
    key: PRNGKeyArray | None,
) -> tuple[Subsample, Float[Array, "c c"], Float[Array, ""]]:
    """The rows S, then K[S, S] within the span of the basis's rows and its mean outside."""
    least = K.tiling.at_most(sketch.width)
    samples = 5 * sketch.width if samples is None else samples
    samples = K.tiling.at_most(as_count(samples, "samples", least=least))
    by_leverage = as_choice(rows, "rows", ("leverage", "uniform")) == "leverage"
    # With all the rows there is nothing to draw.
    key = jax.random.key(0) if key is None and samples == K.tiling.n else as_key(key)
    sample = subsample(K.tiling, basis, samples, sketch.indices, by_leverage, key)
    block = K.restrict(sample.rows)
    core = core_on(block, sample.basis)
    return sample, core, mean_left_out(block, jnp.trace(core), sample.basis.live.sum())


@entry
def faster(
    K: MatrixLike,
    sketch: SketchLike,
    *,
    key: PRNGKeyArray | None = None,
    samples: int | None = None,
    rows: str = "leverage",
) -> Approximation:
    """`prototype` fitted on some rows S: `U = C[S]⁺ K[S, S] C[S]⁺ᵀ`.

    Prefer it where `prototype`'s pass over `K` costs too much: it takes O(nc²) time, and
    is nearly as accurate. The selected columns are always in S.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: a PRNG key, to draw S. It is needed unless S is all the rows.
    - `samples`: the size of S: by default five times the sketch's width, and at most n.
    - `rows`: draw them by `"leverage"` score, or `"uniform"`.

    **Returns:** an `Approximation` with no residual.

    ```python
    B = sp.faster(K, columns, key=key)
    ```
    """
    K = with_entries(as_matrix(K))
    checked = as_sketch(K, sketch)
    basis = orthonormal_basis(K.tiling, checked.of(K))
    sample, core, _ = _fit(K, checked, basis, samples, rows, key)
    # The core is in the coordinates that are orthonormal on S.
    return from_core(
        K, checked, basis._replace(polish=sample.transform), core, model="faster"
    )


@shifting_model
def faster_spectral_shift(
    K: MatrixLike,
    sketch: SketchLike,
    *,
    key: PRNGKeyArray | None = None,
    initial_shift: Numeric = 0.0,
    samples: int | None = None,
    rows: str = "leverage",
    delta: str = "trace",
) -> Approximation:
    """`spectral_shift` fitted on the rows S that `faster` draws, in O(nc²) time.

    The fitted `C U Cᵀ + δI` can be indefinite. Its negative eigenvalues are then set to
    zero, which can only bring it closer to K.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `key`: a PRNG key, to draw S. It is needed unless S is all the rows.
    - `initial_shift`: a non-negative δ̄, as from `estimate_shift`. It must be 0 with
        `Landmarks`.
    - `samples`: the size of S: by default five times the sketch's width, and at most n.
    - `rows`: draw them by `"leverage"` score, or `"uniform"`.
    - `delta`: outside C's span, fit δ again to K's whole `"trace"`, as the sampled rows are
        not typical; or keep the paper's own, from the `"sample"`.

    **Returns:** an `Approximation` with a scalar shift δ.

    ```python
    B = sp.faster_spectral_shift(K, columns, key=key)
    ```
    """
    K = with_entries(as_matrix(K))
    checked = as_sketch(K, sketch)
    basis = shifted_basis(K, checked, initial_shift)
    sample, core, shift = _fit(K, checked, basis, samples, rows, key)
    to_basis = basis.coordinates(sample.transform)
    U = to_basis @ (core - shift * jnp.diag(sample.basis.live)) @ to_basis.T
    core = positive_part(symmetrised(U) + shift * jnp.diag(basis.live))
    if as_choice(delta, "delta", ("trace", "sample")) == "trace":
        kept = jnp.minimum(jnp.trace(core), K.padded_diagonal().sum())
        shift = mean_left_out(K, kept, basis.live.sum())
    return from_core(K, checked, basis, core, shift, model="faster_spectral_shift")
