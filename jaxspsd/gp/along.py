"""A GP on `kernel.along(matrix)`, as one on `kernel` whose points are mapped once.

Otherwise each block of entries would map its points again, at d² operations for each.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..approximations.system import AbstractPosterior, Density, Pairwise, Prediction
from ..core.entry import entry
from ..core.row_axes import as_rows
from ..core.transforms import constant
from ..inputs.arguments import Numeric
from ..inputs.labels import Columns
from ..inputs.modules import with_fields
from ..kernels.composite import AbstractCombination
from ..kernels.distances import typical_point
from ..kernels.elementary import Constant
from ..kernels.mapped import Along, image_from, is_of_distance
from ..kernels.points import Points
from ..matrices.groups import evenly_spread
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sources import AbstractSource, NewPoints
from ..tiles.tiling import Tiling
from .wrapper import AbstractWrapper


def parts_of(kernel: Any) -> list[Any]:
    """Its terms and factors, at any depth."""
    if isinstance(kernel, AbstractCombination):
        return parts_of(kernel.left) + parts_of(kernel.right)
    return [kernel]


def sees_only_distances(kernel: Any) -> bool:
    return all(is_of_distance(p) or isinstance(p, Constant) for p in parts_of(kernel))


def is_mapped_once(kernel: Any) -> bool:
    return isinstance(kernel, Along) and sees_only_distances(kernel.kernel)


def _origin(tiling: Tiling, points: Points) -> Float[Array, " d"]:
    rows = jnp.asarray(constant(points).flat().value)
    return typical_point(tiling.take(rows, evenly_spread(9, tiling)))


@entry
def _images(tiling: Tiling, points: Points, matrix: Numeric) -> Points:
    origin = _origin(tiling, points)
    return as_rows(tiling.map(lambda tile: image_from(origin, tile, matrix), points))


def on_images(K: KernelMatrix, matrix: Any) -> KernelMatrix:
    """With each point x replaced by (x − a typical one)·`matrix`."""
    sites = with_fields(K.sites, points=_images(K.tiling, K.sites.points, matrix))
    return with_fields(K, sites=sites, schema=with_fields(K.schema, columns=Columns()))


def quickest_form(K: KernelMatrix) -> KernelMatrix:
    """The same entries; from the images of the points, if the kernel `is_mapped_once`."""
    if not is_mapped_once(kernel := K.kernel):
        return K
    assert isinstance(kernel, Along)
    return with_fields(on_images(K, kernel.matrix), kernel=kernel.kernel)


class AlongPosterior(AbstractWrapper):
    gp: AbstractPosterior
    """On the images."""
    kernel: Along
    origin: Float[Array, " d"]
    columns: Columns = eqx.field(static=True)
    point_shape: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def around(gp: AbstractPosterior, K: KernelMatrix) -> AbstractPosterior:
        """From a posterior on `quickest_form(K)`, one that takes points like K's."""
        if not is_mapped_once(kernel := K.kernel):
            return gp
        assert isinstance(kernel, Along)
        origin, shape = _origin(K.tiling, K.sites.points), K.source().point_shape
        return AlongPosterior(gp, kernel, origin, K.schema.columns, shape)

    @property
    def source(self) -> AbstractSource:
        source = self.gp.source
        schema = with_fields(source.schema, columns=self.columns)
        return with_fields(
            source, schema=schema, point_shape=self.point_shape, kernel=self.kernel
        )

    def inner(self, a: Prediction) -> Prediction:
        return a.details

    def inner_kernel(self, kernel: Pairwise) -> Pairwise:
        return self.kernel.kernel.pairwise

    def _image(self, points: Points) -> Points:
        return image_from(self.origin, points, jnp.asarray(self.kernel.matrix))

    def predict(self, points: Points, prior: Float[Array, " m"]) -> Prediction:
        at = self.gp.predict(self._image(points), prior)
        return at._replace(points=points, details=at)

    def mean_function(self) -> Callable[[Points], Array]:
        means = self.gp.mean_function()
        return lambda points: means(self._image(points))

    def updated(
        self, new: NewPoints, y: Float[Array, "m k"], noise: Float[Array, "..."]
    ) -> tuple[AbstractPosterior, Density]:
        images = self._image(self.source.read(new, "x_new"))
        gp, density = self.gp.updated(NewPoints(images, batch=new.batch), y, noise)
        return with_fields(self, gp=gp), density
