"""Groups of rows that the kernel finds alike, and the rows that are most like a new point.

Rows get coordinates from the kernel, and a tree cuts those into groups. The coordinates
only narrow a search to a few groups. Within them, the kernel's own entries decide.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.meshes import as_local
from ..core.row_axes import PER_ROW
from ..core.transforms import constant
from ..inputs.checks import AbstractGuarded
from ..kernels.base import AbstractKernel, vectorised
from ..kernels.points import Points
from ..linalg.dense import magnitude, nonzero
from ..tall.batches import for_each, rows_of
from ..tall.tree import leaf_finder, leaves_of, top_places
from ..tiles.random import signs
from ..tiles.tiling import Tiling
from .base import AbstractEntryMatrix
from .kernel_matrix import KernelMatrix
from .sites import Sites
from .sources import AbstractSource

_LANDMARKS, _WIDEST = 256, 64
# A search reads this many times the rows that it returns, and at least this many groups.
_BREADTH, _FEWEST_GROUPS = 16, 4


class AbstractEmbedding(eqx.Module):
    """Coordinates in which points are close if the kernel finds them alike."""

    @abc.abstractmethod
    def _raw(self, points: Points) -> Float[Array, "m w"]: ...

    def __call__(self, points: Points) -> Float[Array, "m d"]:
        raw = self._raw(points)
        if raw.shape[1] > _WIDEST:  # A random projection keeps distances well enough.
            raw = raw @ signs(raw.shape[1], _WIDEST, raw.dtype, 0)
        return jax.lax.stop_gradient(raw)


class ScaledCoordinates(AbstractEmbedding):
    """The points in units of the length scales, for the library's distance kernels."""

    kernel: AbstractKernel
    origin: Float[Array, " d"]

    def _raw(self, points: Points) -> Float[Array, "m w"]:
        offsets = points.flat().relative_to(self.origin)
        return jnp.hstack(self.kernel._coordinates(offsets, self.origin))


class LandmarkDistances(AbstractEmbedding):
    """√(−log k) to some landmark rows, for any other kernel and for a stored matrix.

    The logarithm sees ten or more length scales away, where the entries themselves are all
    but zero.
    """

    source: AbstractSource
    landmarks: Sites
    largest: Float[Array, ""]

    def _raw(self, points: Points) -> Float[Array, "m w"]:
        likeness = jnp.abs(self.source.block(points, self.landmarks)) / self.largest
        return jnp.sqrt(-jnp.log(jnp.clip(likeness, 1e-30, 1)))


def evenly_spread(count: int, tiling: Tiling) -> Int[Array, " count"]:
    """Rows at steps of the golden ratio, which fall in step with no period."""
    shares = (np.arange(count) * (5**0.5 - 1) / 2 % 1).astype(np.float32)
    return (jnp.asarray(shares) * tiling.real_rows).astype(jnp.int32)


def embedding_of(K: AbstractEntryMatrix, diagonal: Array) -> AbstractEmbedding:
    if isinstance(K, KernelMatrix) and K.is_self_contained:
        kernel, origin = vectorised(K.kernel), K.sites.points.flat().value[:1]
        if kernel._coordinates(jnp.asarray(origin), jnp.asarray(origin[0])):
            return ScaledCoordinates(kernel, jnp.asarray(origin[0]))
    rows, source = evenly_spread(_LANDMARKS, K.tiling), K.source()
    return LandmarkDistances(
        source, source.as_anchors(K.sites_at(rows)), magnitude(diagonal)
    )


class Groups(AbstractGuarded):
    """A partition of K's rows into equal groups, which can be searched."""

    members: Int[Array, "groups size"]
    """Each group's rows. Places that are left over come last, and hold −1."""
    centres: Float[Array, "groups d"]
    embedding: AbstractEmbedding
    source: AbstractSource
    sites: Sites = eqx.field(metadata=PER_ROW)
    diagonal: Float[Array, " padded"] = eqx.field(metadata=PER_ROW)

    def __init__(
        self, K: AbstractEntryMatrix, members: Int[Array, "groups size"] | int
    ):
        """From a known partition, or from the most rows that a new group may have."""
        self.source = K.source()
        self.sites = self.source.as_anchors(K.sites)
        self.diagonal = constant(K.padded_diagonal())
        self.embedding = constant(embedding_of(K, self.diagonal))
        coordinates = _coordinates(K, self.embedding)
        if isinstance(members, int):
            members = leaves_of(
                coordinates, K.tiling.real_rows, *group_shape(K.tiling, members)
            )
        filled = jnp.sum(members >= 0, axis=1, keepdims=True).astype(K.dtype)
        self.members = members
        self.centres = rows_of(coordinates, members).sum(axis=1) / nonzero(filled)

    def places(self) -> Int[Array, " padded"]:
        """Where each row is in the flattened `members`, and −1 for padding."""
        flat, none = self.members.ravel(), jnp.full(len(self.diagonal), -1, jnp.int32)
        places = jnp.arange(len(flat), dtype=jnp.int32)
        return none.at[flat].set(places, mode="drop", wrap_negative_indices=False)

    def groups_to_search(self, count: int) -> int:
        groups, size = self.members.shape
        return min(max(-(-_BREADTH * count // size), _FEWEST_GROUPS), groups)

    def nearest(
        self, points: Points, count: int, before: Int[Array, " m"] | None = None
    ) -> tuple[Int[Array, "m count"], Int[Array, " m"]]:
        """The `count` rows most like each new point, padded with −1; and its group.

        With `before`, each point takes only rows whose numbers are below its own there.
        """
        searched, size = self.groups_to_search(count), self.members.shape[1]
        find = leaf_finder(self.centres, searched)

        def one(
            point: Points, coordinates: Array, end: Array | None
        ) -> tuple[Array, Array]:
            groups = find(coordinates, lambda groups: self.is_filled(groups))
            rows = self.rows_in(groups)
            rows = rows if end is None else jnp.where(rows < end, rows, -1)
            entries = self.entries(point, rows)
            # Minus the squared distance between features, but for a term that is the same.
            own = rows_of(self.diagonal, rows)
            scores = jnp.where(rows >= 0, 2 * entries - (own - own[0]), -jnp.inf)
            best = top_places(scores / magnitude(own), count)
            return rows[best], groups[best[0] // size]

        entries = (
            searched * size * max(math.prod(self.sites.points.value.shape[1:]) // 4, 1)
        )
        return for_each(one, points, self.embedding(points), before, entries=entries)

    def is_filled(self, groups: Int[Array, " g"]) -> Bool[Array, " g"]:
        return rows_of(as_local(self.members)[:, 0], groups) >= 0

    def rows_in(self, groups: Int[Array, " g"]) -> Int[Array, " rows"]:
        return jnp.where(
            groups[:, None] >= 0, rows_of(self.members, groups), -1
        ).ravel()

    def entries(self, point: Points, rows: Int[Array, " k"]) -> Float[Array, " k"]:
        """The kernel between one new point and some rows."""
        points = jax.tree.map(lambda part: part[None], point)
        return self.source.block(points, self.sites.select(rows))[0]


def _coordinates(
    K: AbstractEntryMatrix, embedding: AbstractEmbedding
) -> Float[Array, "padded d"]:
    """Those of the rows, whole on each device."""
    coordinates = K.tiling.masked(K.tiling.map(embedding, constant(K.sites.points)))
    return K.tiling.sharded(coordinates, split=False)


def grouping(K: AbstractEntryMatrix, most: int) -> Callable[[Array], Array]:
    """The function that cuts chosen rows of K into groups, of at `most` that many."""
    coordinates = _coordinates(K, constant(embedding_of(K, K.padded_diagonal())))

    def members(is_chosen: Bool[Array, " padded"]) -> Int[Array, "groups size"]:
        order = jnp.argsort(K.tiling.sharded(~is_chosen, split=False)).astype(jnp.int32)
        shape = group_shape(K.tiling, most)
        places = leaves_of(coordinates[order], is_chosen.sum(), *shape)
        return jnp.where(places >= 0, order[places], -1)

    return members


def group_shape(tiling: Tiling, most: int) -> tuple[int, int]:
    """The groups' number and size. If they are many, a whole bucket has the same."""
    are_many = 2 * most < tiling.bucket[0] or tiling.role == "kept"
    rows = tiling.bucket[-1] if are_many else tiling.n
    groups = -(-rows // most)
    return groups, -(-rows // groups)
