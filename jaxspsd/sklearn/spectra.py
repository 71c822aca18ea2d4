"""Refining eigenvectors from a kernel's features, for `KernelPCA` and `SpectralClustering`.

Everything here must run in float64.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..applications.pca import KernelPCA, refined_pca
from ..approximations.refined_spectrum import Normalised, refined_spectrum
from ..approximations.refinement import Refinement, Request
from ..core.entry import entry
from ..gp.learning.job import affordable_passes
from ..inputs.arguments import Numeric, PerRow
from ..inputs.modules import with_fields
from ..linalg.dense import magnitude, nonzero
from ..matrices.base import with_entries
from ..matrices.reading import MatrixLike, as_matrix
from ..tiles.rows import as_columns
from .kernels import evaluator_for
from .nystroem import Nystroem

# A row whose affinities add up to less than this share of its own has none.
_ISOLATED = 1e-12


def refinable_matrix(features: Nystroem, X: Any) -> Any | None:
    """What `features` approximate, if JAX has its entries and one pass is affordable."""
    is_affordable = affordable_passes(X.shape[0]) > 0
    return evaluator_for(features, X).whole(X) if is_affordable else None


def _request(K: MatrixLike, tolerance: Numeric, passes: Numeric) -> Request:
    K = as_matrix(K)
    return Request(K, K.tiling, jnp.asarray(tolerance), jnp.asarray(passes, jnp.int32))


@entry
def exact_components(
    K: MatrixLike,
    start: PerRow,
    count: int,
    tolerance: Numeric,
    passes: Numeric,
    key: PRNGKeyArray,
) -> KernelPCA:
    """Kernel PCA, from columns that nearly span its embedding."""
    request = _request(K, tolerance, passes)
    matrix, tiling = Normalised(request, is_centred=True), request.tiling
    start = as_columns(start, "start", tiling, request.K.dtype)
    pca = refined_pca(matrix, refined_spectrum(matrix, start, count, key))
    return with_fields(pca, embedding=tiling.result(pca.embedding))


class _WithoutLoops(eqx.Module):
    """scikit-learn's normalised affinities, among which a row has none with itself."""

    request: Request
    scales: Float[Array, "padded 1"]
    loops: Float[Array, "padded 1"]

    def times(self, rows: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        rows = self.scales * rows
        return self.scales * (self.request.times(rows) - self.loops * rows)


@entry
def exact_embedding(
    K: MatrixLike,
    start: PerRow,
    count: int,
    tolerance: Numeric,
    passes: Numeric,
    key: PRNGKeyArray,
) -> tuple[Float[Array, " k"], Float[Array, "n k"], Refinement]:
    """The leading λ and v of Av = λDv, for A = K less its diagonal, with row sums D."""
    request = _request(K, tolerance, passes)
    tiling, loops = request.tiling, with_entries(request.K).padded_diagonal()[:, None]
    degrees = request.times(tiling.is_real().astype(loops.dtype)[:, None]) - loops
    degrees = jnp.where(degrees > _ISOLATED * magnitude(loops), degrees, 0)
    scales = jnp.where(degrees > 0, jax.lax.rsqrt(nonzero(degrees)), 0)
    start = jnp.sqrt(degrees) * as_columns(start, "start", tiling, loops.dtype)
    found = refined_spectrum(_WithoutLoops(request, scales, loops), start, count, key)
    return found.values, tiling.result(scales * found.vectors), found.refinement
