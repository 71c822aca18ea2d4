"""What the rows near a new point add to the features' prediction.

Let f be the point's features, N some rows near it, S the residual plus noise on N, and k
the residual between the point and N. With a = S⁻¹k, the mean gains a·(y − Fw)[N], the
variance loses a·k, and the uncertain weights w act on f − F[N]ᵀa in place of f.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...approximations.residuals.block import (
    BlockResidual,
    BlockSolver,
    residual_block,
    with_noise,
)
from ...approximations.woodbury import AbstractWoodbury, Woodbury
from ...composites.vecchia.pattern import BLOCK
from ...composites.vecchia.result import VecchiaSystem
from ...core.checks import AbstractGuarded
from ...core.meshes import as_local
from ...core.row_axes import PER_ROW
from ...kernels.points import Points
from ...linalg.whitener import whitener_of
from ...matrices.base import AbstractEntryMatrix
from ...matrices.groups import Groups
from ...tall.batches import for_each, rows_of

# The share of a `Vecchia`'s neighbours that a new point takes. It needs fewer, as they are
# all its own.
_OWN_SHARE = 2 / 3


class AbstractLocalPosterior(AbstractGuarded):
    """The correction, given how a point finds its rows N and factorises S."""

    groups: eqx.AbstractVar[Groups]
    factor: eqx.AbstractVar[Float[Array, "padded r"]]
    misfit: eqx.AbstractVar[Float[Array, "padded k"]]
    """y − Fw."""

    @abc.abstractmethod
    def correct(
        self, points: Points, features: Float[Array, "m r"]
    ) -> tuple[Array, Array, Array]:
        """The mean's gain, the variance's loss, and the corrected features."""

    def _from_rows(
        self,
        rows: Array,
        entries: Array,
        features: Array,
        whitener: Array,
    ) -> tuple[Array, Array, Array]:
        theirs = rows_of(self.factor, rows)
        residual = entries - theirs @ features
        weights = whitener @ residual @ whitener
        return (
            weights @ rows_of(self.misfit, rows),
            weights @ residual,
            features - weights @ theirs,
        )


class GroupPosterior(AbstractLocalPosterior):
    """N is the group of the nearest row, whose S is already factorised: PIC."""

    groups: Groups
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    misfit: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    whiteners: Float[Array, "groups size size"]
    share: Float[Array, ""]

    def correct(
        self, points: Points, features: Float[Array, "m r"]
    ) -> tuple[Array, Array, Array]:
        members = self.groups.members

        def one(
            point: Points, features: Array, group: Array
        ) -> tuple[Array, Array, Array]:
            # A constant group keeps `vmap` from copying the one block for every point.
            rows, whitener = (
                as_local(a)[group if len(a) > 1 else 0]
                for a in (members, self.whiteners)
            )
            entries = self.share * self.groups.entries(point, rows)
            return self._from_rows(rows, entries, features, whitener)

        size = members.shape[1]
        entries = size * (max(size, features.shape[1]) if len(members) > 1 else 1)
        return for_each(
            one, points, features, self.groups.nearest(points, 1)[1], entries=entries
        )


class NeighbourPosterior(AbstractLocalPosterior):
    """N is the point's own nearest rows, and S is factorised for it alone."""

    groups: Groups
    factor: Float[Array, "padded r"] = eqx.field(metadata=PER_ROW)
    misfit: Float[Array, "padded k"] = eqx.field(metadata=PER_ROW)
    K: AbstractEntryMatrix
    noise: Float[Array, "..."] = eqx.field(metadata=PER_ROW)
    count: int = eqx.field(static=True)

    def correct(
        self, points: Points, features: Float[Array, "m r"]
    ) -> tuple[Array, Array, Array]:
        def one(
            point: Points, features: Array, rows: Array
        ) -> tuple[Array, Array, Array]:
            block = residual_block(self.K, self.factor, rows)
            whitener = whitener_of(with_noise(block, self.noise, rows), len(rows))
            entries = self.groups.entries(point, rows)
            return self._from_rows(rows, entries, features, whitener)

        rows = self.groups.nearest(points, self.count)[0]
        entries = self.count * max(self.count, features.shape[1])
        return for_each(one, points, features, rows, entries=entries)


class NoLocalPosterior(eqx.Module):
    """For a residual that ties no row to a new point."""

    def correct(self, points: Points, features: Array) -> tuple[int, int, Array]:
        return 0, 0, features


def local_posterior(
    system: AbstractWoodbury, y: Float[Array, "padded k"], weights: Float[Array, "r k"]
) -> AbstractLocalPosterior | NoLocalPosterior:
    """The correction for `system`, given the features' posterior mean `weights`."""
    factor, solver = system.low_rank.basis, system.solver
    if isinstance(system, Woodbury):
        residual = system.decomposition.residual
        if not (
            isinstance(residual, BlockResidual) and isinstance(solver, BlockSolver)
        ):
            return NoLocalPosterior()
        misfit = y - factor @ weights
        return GroupPosterior(
            residual.groups, factor, misfit, solver.whiteners, residual.share
        )
    assert isinstance(system, VecchiaSystem)
    pattern, misfit = system.solver.pattern, y - factor @ weights
    groups = Groups(system.K, pattern.members)
    if (neighbours := pattern.neighbours.shape[1]) == 0:
        whole = jnp.ones((), factor.dtype)
        return GroupPosterior(groups, factor, misfit, system.solver.rows, whole)
    count = max(round(_OWN_SHARE * neighbours), BLOCK)
    return NeighbourPosterior(
        groups, factor, misfit, system.K, system.noise, min(count, pattern.members.size)
    )
