"""The choice between the dense system and Vecchia's. A reused pattern repeats it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..approximations.system import AbstractPosterior
from ..core.entry import entry
from ..inputs.arguments import as_count, as_key
from ..inputs.host import on_host
from ..matrices.base import AbstractEntryMatrix
from ..tiles.tiling import Tiling
from .dense import DenseSystem
from .observations import Observations
from .vecchia.pattern import BLOCK, Pattern
from .vecchia.system import VecchiaSystem, search

_EXACT_UP_TO = 2048


class Plan(eqx.Module):
    """What `vecchia` or `fit_gp` was asked for. A posterior keeps it, for its updates."""

    seed: Int[Array | np.ndarray, "... 2"]
    """The bits of the key that chooses the columns, in a type that files can hold."""
    rank: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    dense_up_to: int = eqx.field(static=True)
    """The most rows for which the system is dense."""

    @staticmethod
    def of(
        key: PRNGKeyArray | None, rank: int, neighbours: int, dense_up_to: int = 0
    ) -> "Plan":
        rank = as_count(rank, "rank", least=0)
        neighbours = as_count(neighbours, "neighbours", least=0)
        if key is None and rank > 0:
            raise TypeError(
                "`vecchia` needs a `key` to choose its columns, or a `pattern`."
            )
        bits = (
            np.zeros(2, np.uint32) if key is None else jax.random.key_data(as_key(key))
        )
        # Vecchia's method factorises this many rows for each block, so on no more than
        # these it would be both slower and less accurate.
        dense_up_to = max(dense_up_to, neighbours + BLOCK)
        return Plan(on_host(bits).view(np.int32), rank, neighbours, dense_up_to)

    @property
    def key(self) -> PRNGKeyArray:
        bits = jnp.asarray(self.seed).view(jnp.uint32)
        return jax.random.wrap_key_data(bits, impl="threefry2x32")

    def is_dense(self, tiling: Tiling) -> bool:
        return tiling.has_at_most(self.dense_up_to)

    def width(self, tiling: Tiling) -> int:
        """About how many numbers the system holds for each row."""
        return (
            tiling.padded
            if self.is_dense(tiling)
            else self.rank + self.neighbours + BLOCK
        )

    def system(
        self, K: AbstractEntryMatrix, noise: Array
    ) -> DenseSystem | VecchiaSystem:
        kind = DenseSystem if self.is_dense(K.tiling) else VecchiaSystem
        return kind.of(K, noise, self)

    def pattern(self, K: AbstractEntryMatrix, noise: Array) -> Pattern:
        """That of `system`, which is not factorised."""
        is_dense = self.is_dense(K.tiling)
        return Pattern.whole(K, self) if is_dense else search(K, noise, self)[0]

    def posterior(self, known: Observations, is_dense: bool) -> AbstractPosterior:
        """A new posterior on the `known` rows, for an update that changes its kind."""
        posterior, noise = _refitted(known, is_dense)
        # Under a trace, a failed check cannot poison the posterior, which is guarded. It
        # poisons this copy of the noise, and the update that reads that then fails too.
        return eqx.tree_at(lambda p: p.observations.noise, posterior, noise)


def exact_where_small(
    key: PRNGKeyArray, rank: int = 256, neighbours: int = 192
) -> Plan:
    """Dense on few rows; and on at most twice the rank, where it costs no more."""
    limit = max(_EXACT_UP_TO, 2 * as_count(rank, "rank", least=0))
    return Plan.of(as_key(key), rank, neighbours, limit)


@entry
def _refitted(known: Observations, is_dense: bool) -> tuple[AbstractPosterior, Array]:
    K, kind = known.K, DenseSystem if is_dense else VecchiaSystem
    posterior = kind.of(K, known.noise, known.plan).condition(known.targets)[0]
    return posterior, K.tiling.for_each_row(known.noise)
