"""The two interfaces behind every Gaussian process.

A *system* is K + noise, or an approximation of it, factorised. Given targets, it gives a
*posterior*, which holds what a new point needs and no more. Regression, `leave_one_out`
and `pcg` need only these interfaces. The kinds are `Woodbury`, here, and those in
`systems/`.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..core.meshes import as_local
from ..inputs.checks import AbstractGuarded, unchecked
from ..inputs.labels import Schema
from ..kernels.points import Points
from ..matrices.base import AbstractMatrix
from ..matrices.sources import AbstractSource, NewPoints
from ..tiles.tiling import Tiling

Pairwise = Callable[[Points, Points], Array]


class AbstractSystem(eqx.Module):
    """A definite n × n matrix. Its methods take and return row arrays."""

    noise: eqx.AbstractVar[Float[Array, "..."]]
    """A scalar, or a row array."""

    @property
    @abc.abstractmethod
    def tiling(self) -> Tiling: ...

    @property
    @abc.abstractmethod
    def schema(self) -> Schema: ...

    @abc.abstractmethod
    def solve(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """The inverse times `y`. It requires that round-off has not spoilt the result."""

    @abc.abstractmethod
    def logdet(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def inverse_diagonal(self) -> Float[Array, " padded"]: ...

    @abc.abstractmethod
    def sample(self, count: int, key: PRNGKeyArray) -> Float[Array, "padded count"]:
        """Independent columns, each drawn from the Gaussian with this covariance."""

    @abc.abstractmethod
    def condition(
        self, y: Float[Array, "padded k"]
    ) -> tuple["AbstractPosterior", Float[Array, "padded k"]]:
        """The posterior of a zero-mean GP given `y`; and `solve(y)`, its by-product."""

    def matrix(self) -> AbstractMatrix:
        """The K that it was built on. `refine` is refused unless it is the same."""
        raise TypeError(
            f"`refine` cannot be checked against a `{type(self).__name__}`, which has no "
            "`matrix` method."
        )

    def precondition(self, y: Float[Array, "padded k"]) -> Float[Array, "padded k"]:
        """`solve`, with no value checks: a preconditioner need not be accurate."""
        with unchecked():
            return self.solve(y)

    def least_pivot(self) -> Float[Array, ""]:
        """The least Cholesky pivot, or a lower bound on it."""
        return jnp.where(self.tiling.is_real(), self.noise, jnp.inf).min()

    def log_density(
        self, y: Float[Array, "padded k"], solved: Float[Array, "padded k"]
    ) -> Float[Array, ""]:
        """log N(y | 0, this matrix), summed over the columns, given `solve(y)`."""
        n = jnp.asarray(self.tiling.real_rows, y.dtype)
        normaliser = self.logdet() + n * math.log(2 * math.pi)
        return -(jnp.sum(y * solved) + y.shape[1] * normaliser) / 2


class Prediction(NamedTuple):
    """The posterior at some new points. Every array has a row for each point."""

    points: Points
    mean: Float[Array, "m k"]
    leftover: Float[Array, " m"]
    """The variance, apart from any that is `shared`."""
    details: PyTree
    """Whatever the posterior needs to give the covariance with other points."""
    shared: Float[Array, " m"] | None = None
    """The variance that `shared_root` gives."""

    @property
    def variance(self) -> Float[Array, " m"]:
        return self.leftover if self.shared is None else self.leftover + self.shared

    def at(self, places: Int[Array, "..."]) -> "Prediction":
        return jax.tree.map(lambda part: as_local(part)[places], self)


class Density(NamedTuple):
    """Of outputs y that are independent, each with the covariance S and a mean of zero."""

    products: Float[Array, "k k"]
    """yᵀS⁻¹y. A trend needs the entries between outputs too."""
    volume: Float[Array, ""]
    """log det 2πS."""

    def log(self) -> Float[Array, ""]:
        return -(jnp.trace(self.products) + len(self.products) * self.volume) / 2


class AbstractPosterior(AbstractGuarded):
    """A zero-mean GP, given a system's rows.

    Its covariance is that of `leftovers`, plus a low-rank part if it has a `shared_root`.
    A kind that has one adds it in `together` too.
    """

    @property
    @abc.abstractmethod
    def source(self) -> AbstractSource:
        """It reads new points, and gives their entries against the rows."""

    @abc.abstractmethod
    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        """At one tile of points, whose prior variances are `prior`."""

    @abc.abstractmethod
    def leftovers(
        self, kernel: Pairwise, a: Prediction, b: Prediction
    ) -> Float[Array, "a b"]:
        """The covariance between two sets of points, apart from any that is shared."""

    def shared_root(self, a: Prediction) -> Float[Array, "m r"]:
        """R, for the low-rank part RRᵀ of the covariance."""
        return a.mean[:, :0]

    @property
    def has_seams(self) -> bool:
        """Whether the covariance jumps between close points, where `together` does not."""
        return False

    def together(self, kernel: Pairwise, a: Prediction) -> Float[Array, "a a"]:
        """The whole covariance of a few points that are near the last of them."""
        return self.leftovers(kernel, a, a)

    def mean_function(self) -> Callable[[Points], Array]:
        """From a tile of points to their means alone, which may be quicker."""
        return lambda points: (
            self.predict(points, self.source.prior_variance(points)).mean
        )

    @property
    def sums_over_rows(self) -> bool:
        """Whether a prediction uses the mesh itself, so that its points cannot be split."""
        return False

    def method(self) -> str:
        """How it is computed, for `summary`."""
        return f"`{type(self).__name__}`"

    def with_room_for(self, count: int) -> "AbstractPosterior":
        """The posterior to call `updated` on, with `count` new rows.

        It runs outside the compiled program, and so may choose new shapes.
        """
        raise TypeError(
            f"`{type(self).__name__}` has no `update`. Fit the GP again on all the rows."
        )

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple["AbstractPosterior", Density]:
        """Given more rows too; and their density, given the earlier ones."""
        raise NotImplementedError


def refuse_update(model: str) -> NoReturn:
    raise TypeError(
        "`update` needs a GP from `fit_gp`, or on `nystrom`, `diagonal_nystrom` or "
        f"`vecchia`, but this one is on `{model}`, which new rows would change. Fit it "
        "again on all the rows."
    )
