"""Which columns of the points a kernel sees, for `kernel.on(columns)`."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ..inputs.checks import is_concrete
from .points import Points
from .rounding import Rounding

Names = tuple[Hashable, ...] | None
"""The names of a frame's columns, or `None` for an array."""


def column_labels(names: Names, dimension: int) -> tuple[str, ...]:
    """What messages and tables call each column."""
    return tuple(map(str, names or (f"column {place}" for place in range(dimension))))


@dataclasses.dataclass(frozen=True)
class Selection:
    """Columns as the user gave them, and where the names among them were found.

    A method's `name` is that of the argument that gave them, for its errors.
    """

    columns: tuple[int | str, ...] = ()
    span: tuple[int | None, ...] | None = None
    """A slice's start, stop and step, in place of `columns`."""
    width: int | None = None
    """The number of columns that there must be, if they came as a mask."""
    found: tuple[int, ...] | None = None

    @staticmethod
    def of(columns: Any, name: str = "columns") -> "Selection":
        if isinstance(columns, slice):
            range(0)[columns]  # Python refuses bounds that are not integers.
            ends = (columns.start, columns.stop, columns.step)
            return Selection(span=tuple(None if e is None else int(e) for e in ends))
        if not all(map(is_concrete, jax.tree.leaves(columns))):
            raise TypeError(f"`{name}` must be static, but it is traced.")
        given = np.asarray(columns, object).ravel()
        given = [c.item() if isinstance(c, np.generic) else c for c in given]
        if given and all(isinstance(c, bool) for c in given):
            places = tuple(i for i, c in enumerate(given) if c)
            return dataclasses.replace(Selection.of(places, name), width=len(given))
        if not given:
            raise ValueError(f"`{name}` must select at least one column, but is empty.")
        if any(type(c) not in (int, str) for c in given):
            raise TypeError(
                f"`{name}` must hold integer positions or names, but got {columns!r}."
            )
        return Selection(tuple(given))

    def as_given(self) -> Any:
        """An argument that selects the same columns."""
        if self.span is not None:
            return slice(*self.span)
        return self.columns[0] if len(self.columns) == 1 else list(self.columns)

    def among(self, names: Names, name: str = "columns") -> "Selection":
        """With its names looked up. Without `names`, an earlier lookup stands."""
        if names is None:
            return self
        for column in self.columns:
            if isinstance(column, str) and names.count(column) != 1:
                raise ValueError(
                    f"`{name}` names {column!r}, which must be one of the columns of "
                    f"`x`, once. They are {list(names)}."
                )
        found = (names.index(c) if isinstance(c, str) else c for c in self.columns)
        return dataclasses.replace(self, found=tuple(found))

    def places(self, dimension: int, name: str = "columns") -> np.ndarray:
        """The positions among `dimension` columns, checked."""
        if self.span is not None:
            if not (places := range(dimension)[slice(*self.span)]):
                raise ValueError(
                    f"`{name}`, {slice(*self.span)}, selects none of the {dimension} "
                    "columns of `x`."
                )
            return np.array(places, np.int32)
        if self.width not in (None, dimension):
            raise ValueError(
                f"`{name}` is a mask of {self.width}, but `x` has {dimension} columns."
            )
        for column in (columns := self.found or self.columns):
            if isinstance(column, str):
                raise ValueError(
                    f"`{name}` names {column!r}, but the columns of `x` have no names. "
                    "Pass a frame, or select by position."
                )
            if not -dimension <= column < dimension:
                raise ValueError(
                    f"`{name}` holds {column}, but `x` has {dimension} columns."
                )
        return np.array(columns, np.int32) % dimension

    def points(self, points: Points) -> Points:
        points = points.flat()
        places = self.places(points.value.shape[1])
        return jax.tree.map(lambda part: part[:, places], points)

    def rounding(self, rounding: Rounding) -> Rounding:
        places = self.places(rounding.lost.size)
        coarse, lost = (a.reshape(-1)[places] for a in (rounding.coarse, rounding.lost))
        return Rounding(self.points(rounding.probes), coarse, rounding.merges, lost)
