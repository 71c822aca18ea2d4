"""Which of a kernel's arrays `fit_gp` learns, and which it holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ...kernels.mapped import Along

Picker = Callable[[Any], Any]
"""From a kernel to some of its parts, as `eqx.tree_at`'s `where` is."""


@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands for one leaf of a kernel, so that picking it tells which it was."""

    number: int


def learnt_places(kernel: Any, fixed: Picker | None = None) -> tuple[int, ...]:
    """Among the leaves: each float array, unless it is picked or is `along`'s matrix."""
    leaves, structure = jax.tree.flatten(kernel)
    marked = structure.unflatten(map(_Place, range(len(leaves))))
    held = {
        *_matrices(marked),
        *([] if fixed is None else _picked(fixed, marked, kernel)),
    }
    return tuple(
        number
        for number, leaf in enumerate(leaves)
        if eqx.is_inexact_array(leaf) and _Place(number) not in held
    )


def _matrices(kernel: Any) -> list[Any]:
    nodes = jax.tree.leaves(kernel, lambda node: isinstance(node, Along))
    return [
        matrix
        for node in nodes
        if isinstance(node, Along)
        for matrix in (node.matrix, *_matrices(node.kernel))
    ]


def _picked(fixed: Picker, marked: Any, kernel: Any) -> list[_Place]:
    advice = (
        "It must be a function that returns whole parameters or parts of the kernel, as "
        "`lambda k: k.left.variance` does. A sum or a product has `.left` and `.right`, "
        f"and `.on` puts its kernel in `.kernel`. The kernel is {kernel!r}."
    )
    try:
        picked = jax.tree.leaves(fixed(marked))
    except (AttributeError, LookupError, TypeError) as error:
        cause = str(error).replace("'_Place' object", "a parameter")
        raise TypeError(f"`fixed` fails on the kernel: {cause}. {advice}") from error
    if not picked or not all(isinstance(leaf, _Place) for leaf in picked):
        raise ValueError(
            f"`fixed` picks {fixed(kernel)!r}, which is no parameter of the kernel. "
            + advice
        )
    return picked
