"""The arguments that every sampler takes."""

from jaxtyping import PRNGKeyArray

from ..core.arguments import as_count, as_key
from ..matrices.base import Matrix
from ..matrices.stored import MatrixLike, as_matrix


def sampling_arguments(
    K: MatrixLike, count: int, key: PRNGKeyArray
) -> tuple[Matrix, int, PRNGKeyArray]:
    """Checked, and with `K` a constant: indices have no derivative."""
    K = as_matrix(K).frozen()
    return K, as_count(count, "count", most=K.tiling.n), as_key(key)
