"""What a Cholesky sampler and a Nyström model pass to each other, beside the columns.

Such a sampler builds the very factor that the model would. So whoever runs the two opens a
`Handoff`, in which the sampler leaves its factor and the model finds it. They recognise the
matrix and the columns by identity. That works through any wrapper, such as a user's
`lambda`, and a wrapper that changes either one simply gets no reuse.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from ..matrices.base import AbstractMatrix
from ..matrices.sites import Sites


class PartialCholesky(NamedTuple):
    """K ≈ `factor @ factor.T`. Live pivots come first; dead ones have zero columns."""

    pivots: Sites
    factor: Float[Array, "padded c"]
    inverse: Float[Array, "c c"]
    """L⁻¹, for the triangle L that is the factor's rows at the pivots."""
    unexplained: Float[Array, " padded"]
    """The diagonal of K − `factor @ factor.T`."""


@dataclasses.dataclass
class Handoff:
    """One run of a sampler and a model."""

    K: AbstractMatrix
    """The matrix that the model is given."""
    sampled: AbstractMatrix
    """The one that the sampler is given: K, or K less an initial shift."""
    count: int
    tolerance: Array | None = None
    """For a Cholesky sampler that is not passed one itself."""
    factors: list[tuple[Array, PartialCholesky]] = dataclasses.field(
        default_factory=list
    )
    """Each sketch that a Cholesky sampler returned, and its factor."""


_open: contextvars.ContextVar[Handoff] = contextvars.ContextVar("handoff")


@contextlib.contextmanager
def handing_off(handoff: Handoff) -> Iterator[Handoff]:
    token = _open.set(handoff)
    try:
        yield handoff
    finally:
        _open.reset(token)


def handoff_for(K: AbstractMatrix, count: int) -> Handoff:
    """The open handoff if this sampling is part of it, and else one that no one reads."""
    alone = Handoff(K, K, count)
    handoff = _open.get(alone)
    return handoff if handoff.sampled is K and handoff.count == count else alone


def factor_left_for(K: AbstractMatrix, sketch: Any) -> PartialCholesky | None:
    """The factor of `K` on the columns `sketch`, if their sampler has left one."""
    handoff = _open.get(None)
    if handoff is None or handoff.K is not K:
        return None
    return next((factor for drawn, factor in handoff.factors if drawn is sketch), None)
