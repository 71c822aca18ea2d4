"""Sharing one compiled program among nearby sizes.

Row arrays are padded to the capacity of their size's *bucket*, so only the exact size
tells two jobs in a bucket apart. In a plain call `entry` hides it: the program gets it as
a traced count, arguments are padded before the call, and results are cut after it. Code
that cannot do without the exact size raises `SizeIsHidden`, and `entry` then compiles for
that size.
"""

import abc
import itertools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

T = TypeVar("T")


class SizeIsHidden(Exception):
    """The exact number of rows was asked for, in a program that serves a whole bucket."""


def bucket_of(n: int) -> range:
    """The sizes that share n's program.

    Up to 2048 rows, where compiling takes far longer than running, a bucket is a whole
    octave. Above, padding adds at most an eighth, and from 4096 rows on, a sixteenth.
    """
    octave = 1 << max((n - 1).bit_length() - 1, 0)
    step = octave if n <= 2048 else max(octave // 16, 256)
    capacity = -(-n // step) * step
    return range(capacity - step + 1, capacity + 1)


def batch_bucket_of(m: int) -> range:
    """The same for new points. Small batches cost little, so their buckets are wide."""
    edges = itertools.pairwise((0, 16, 64, 256, 512, 1024))
    return next((range(a + 1, b + 1) for a, b in edges if m <= b), bucket_of(m))


Role = Literal["rows", "batch", "kept", "fixed"]
"""What a layout is for, and so how its size reaches a program.

- `"rows"` of a kernel matrix, or a `"batch"` of new points: hidden in a plain call.
- `"kept"` rows of a posterior: always traced, in the user's own `jit` too.
- `"fixed"`: always static, and with no bucket.
"""


class AbstractLayout(eqx.Module):
    """What `entry` needs to know of a `Tiling`, which lies in a higher layer."""

    n: eqx.AbstractVar[int]
    mesh: eqx.AbstractVar[Any]
    role: eqx.AbstractVar[Role]

    @abc.abstractmethod
    def pad(self, array: Any, mode: str = "constant") -> Array: ...

    @abc.abstractmethod
    def with_size(self, n: Any) -> Self:
        """For another size in the bucket: static if it is an `int`, and else hidden."""


def _is_layout(node: Any) -> bool:
    return isinstance(node, AbstractLayout)


def layouts_in(tree: PyTree) -> list[AbstractLayout]:
    return list(filter(_is_layout, jax.tree.leaves(tree, _is_layout)))


def map_layouts(function: Callable[[Any], AbstractLayout], tree: T) -> T:
    return jax.tree.map(
        lambda node: function(node) if _is_layout(node) else node,
        tree,
        is_leaf=_is_layout,
    )


class Sizes(NamedTuple):
    """The sizes that a call hides, by role."""

    hidden: dict[str, AbstractLayout]

    @staticmethod
    def of(arguments: PyTree) -> "Sizes":
        layouts = layouts_in(arguments)
        hidden = {one.role: one for one in layouts if one.role in ("rows", "batch")}
        own = {jax.tree.structure(one) for one in layouts if one.role != "batch"}
        # Rows that are laid out in two ways must be converted, which takes their number.
        if len(own) > 1:
            hidden.pop("rows", None)
        return Sizes(hidden)

    def hide(self, arguments: dict[str, Any], per_row: list[str]) -> dict[str, Any]:
        """The arguments with traced sizes, and with those named `per_row` padded."""
        arguments = self._resized(arguments, lambda n: np.asarray(n, np.int32))
        if rows := self.hidden.get("rows"):
            for name in arguments.keys() & per_row:
                shape = np.shape(arguments[name])
                if shape[:1] == (rows.n,) and eqx.is_array(arguments[name]):
                    arguments[name] = rows.pad(arguments[name])
                elif shape not in ((), (1,), (1, 1)):
                    raise SizeIsHidden  # So that the error has the right sizes in it.
        return arguments

    def reveal(self, result: T) -> T:
        """The result with static sizes."""
        return self._resized(result, int)

    def _resized(self, tree: T, kind: Callable[[int], Any]) -> T:
        def resize(layout: AbstractLayout) -> AbstractLayout:
            hidden = self.hidden.get(layout.role)
            return layout if hidden is None else layout.with_size(kind(hidden.n))

        return map_layouts(resize, tree)
