"""A posterior that is built on another, and leaves to it whatever it does not change."""

import equinox as eqx
from jaxtyping import Array, Float

from ..approximations.system import AbstractPosterior, Pairwise, Prediction
from ..inputs.modules import with_fields
from ..matrices.sources import AbstractSource


class AbstractWrapper(AbstractPosterior):
    gp: eqx.AbstractVar[AbstractPosterior]

    def inner(self, a: Prediction) -> Prediction:
        """`gp`'s prediction, from which `predict` made `a`."""
        return a

    def inner_kernel(self, kernel: Pairwise) -> Pairwise:
        """`gp`'s kernel, given this posterior's."""
        return kernel

    @property
    def source(self) -> AbstractSource:
        return self.gp.source

    @property
    def sums_over_rows(self) -> bool:
        return self.gp.sums_over_rows

    @property
    def has_seams(self) -> bool:
        return self.gp.has_seams

    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        kernel = self.inner_kernel(kernel)
        return self.gp.leftovers(kernel, self.inner(a), self.inner(b))

    def shared_root(self, a: Prediction) -> Float[Array, "m r"]:
        return self.gp.shared_root(self.inner(a))

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        return self.gp.together(self.inner_kernel(kernel), self.inner(a))

    def method(self) -> str:
        return self.gp.method()

    def with_room_for(self, count: int) -> AbstractPosterior:
        return with_fields(self, gp=self.gp.with_room_for(count))
