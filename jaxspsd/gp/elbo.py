"""A lower bound on the exact likelihood, to learn hyperparameters with."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.approximation import decomposition_of, noisy_system
from ..core.entry import entry
from ..inputs.arguments import PerRow
from ..matrices.base import with_entries
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sketches import SketchLike
from ..models.nystrom import nystrom
from ..tiles.rows import as_columns


@entry
def gp_elbo(
    K: MatrixLike, sketch: SketchLike, y: PerRow, noise: PerRow
) -> Float[Array, ""]:
    """Titsias's (2009) lower bound on the exact log marginal likelihood, in O(nc²) time.

    It is log N(y | 0, Q + noise) − Σ (K − Q)ᵢᵢ/(2·noiseᵢ), where Q is `nystrom(K, sketch)`.
    Maximise it to learn hyperparameters, the noise and `Landmarks`.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row.

    **Returns:** a scalar, summed over the outputs.

    ```python
    bound = sp.gp_elbo(K, columns, y, noise=0.1)
    ```
    """
    K = with_entries(as_matrix(K))
    A = nystrom(K, sketch)
    system, columns = noisy_system(A, noise), as_columns(y, "y", K.tiling, K.dtype)
    missed = jnp.maximum(K.padded_diagonal() - decomposition_of(A).diagonal(), 0)
    penalty = columns.shape[1] * jnp.sum(system.solver.solve(missed[:, None])) / 2
    return system.log_density(columns, system.solve(columns)) - penalty
