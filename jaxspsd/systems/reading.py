"""From what a user passes as `A`, or as a preconditioner, to a system."""

from collections.abc import Callable

from ..approximations.approximation import (
    Approximation,
    decomposition_of,
    noisy_system,
    preconditioning_system,
    require_approximated,
)
from ..approximations.system import AbstractSystem
from ..inputs.arguments import PerRow
from ..matrices.base import AbstractMatrix, require_same_size
from ..matrices.signature import require_same_matrix, signature_of
from .vecchia.result import Vecchia, system_of


def as_system(
    A: Approximation | Vecchia | AbstractSystem,
    noise: PerRow | None,
    build: Callable[[Approximation, PerRow], AbstractSystem] = noisy_system,
) -> AbstractSystem:
    """`A` plus the noise, which must be given once: in `A`, or beside it."""
    if isinstance(A, Vecchia | AbstractSystem):
        if noise is not None:
            raise TypeError(
                f"`noise` must be left out: a `{type(A).__name__}` already holds its own."
            )
        return _own_system(A, "A")
    if noise is None:
        decomposition_of(A)
        raise TypeError(
            "`noise` is needed, unless `A` is a `Vecchia`, which holds its own."
        )
    return build(A, noise)


def as_preconditioner_of(
    K: AbstractMatrix, noise: PerRow, A: Approximation | Vecchia | AbstractSystem
) -> AbstractSystem:
    """A system that is near `K` + `noise`. One that holds a noise keeps its own."""
    name = "preconditioner"
    if isinstance(A, Vecchia | AbstractSystem):
        require_same_size(K, (system := _own_system(A, name)).tiling, name)
        return system
    require_same_size(K, decomposition_of(A, name).tiling, name)
    return preconditioning_system(A, noise, name)


def require_built_on(
    K: AbstractMatrix, A: Approximation | Vecchia | AbstractSystem
) -> None:
    """Refuse a `K` other than `A`'s own."""
    if isinstance(A, Approximation):
        return require_approximated(K, A)
    own = _own_system(A, "A").matrix()
    require_same_matrix(K, own.source(), signature_of(own))


def _own_system(A: Vecchia | AbstractSystem, name: str) -> AbstractSystem:
    if isinstance(A, Vecchia):
        return system_of(A, name)
    if A.noise.shape not in ((), (A.tiling.padded,)):
        raise ValueError(
            f"The `noise` of `{name}` must be a scalar, or padded by `tiling.pad`, but "
            f"has shape {A.noise.shape}."
        )
    return A
