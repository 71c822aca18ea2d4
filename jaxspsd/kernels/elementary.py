"""Kernels that hold parameters, and say what those are. `Constant` is the simplest.

The constructors, the value checks, `fit_gp` and `save` all read this description, so a new
kernel is one subclass of `AbstractElementary`.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..inputs.arguments import Numeric
from ..inputs.checks import require_early, require_non_negative, require_positive
from ..inputs.conversion import as_array, working_dtype
from ..inputs.display import shown
from ..inputs.host import on_device, on_host
from ..inputs.modules import with_fields
from ..inputs.signatures import explained
from .base import AbstractKernel, Change, Description, Structure
from .points import Points
from .scales import Scales


class Parameter(NamedTuple):
    """What values a parameter may take."""

    check: Callable[[Any, str], None]
    per_feature: bool = False
    """Whether it may have an entry for each feature, in place of one scalar."""

    def read(self, value: Numeric, name: str) -> Float[Array, "..."]:
        """A float array, checked now if it is concrete."""
        array = on_host(as_array(value, name))
        if array.ndim > self.per_feature or array.size == 0:
            expected = "a scalar or one per feature" if self.per_feature else "a scalar"
            raise ValueError(
                f"`{name}` must be {expected}, but has shape {array.shape}. To sweep it, "
                "use `jax.vmap`."
            )
        array = array.astype(working_dtype(array.dtype))
        require_early(self.check, array, name)
        return on_device(array)


# The metadata that make a field a parameter.
NON_NEGATIVE = {"parameter": Parameter(require_non_negative)}
POSITIVE = {"parameter": Parameter(require_positive)}
POSITIVE_PER_FEATURE = {"parameter": Parameter(require_positive, per_feature=True)}


def parameters_of(kind: type) -> dict[str, Parameter]:
    fields = dataclasses.fields(kind)
    return {
        f.name: f.metadata["parameter"] for f in fields if "parameter" in f.metadata
    }


def set_parameters(module: Any, values: dict[str, Numeric]) -> None:
    for name, value in values.items():
        setattr(module, name, parameters_of(type(module))[name].read(value, name))


def check_parameters(module: Any) -> None:
    for name, parameter in parameters_of(type(module)).items():
        parameter.check(jnp.asarray(getattr(module, name)), name)


class AbstractElementary(AbstractKernel):
    """A PSD kernel whose parameters are not negative, so `fit_gp` learns their logarithms.

    Mark each parameter's field with metadata such as `POSITIVE`, and pass its value to
    `_set`. Call the amplitude `variance`, or override `_times` and `_initial`. Override
    `_initial` too if another parameter has units.
    """

    def __check_init__(self) -> None:
        kind = type(self)
        for name in {f.name for f in dataclasses.fields(kind)} - {*parameters_of(kind)}:
            # A private array is derived from the parameters, and takes no gradient.
            if eqx.is_inexact_array(getattr(self, name)) and not name.startswith("_"):
                raise TypeError(
                    f"`{kind.__name__}.{name}` is a float array, so `fit_gp` would learn "
                    "its logarithm, but it is not marked as `POSITIVE` or `NON_NEGATIVE`. "
                    "For a parameter of either sign, write a plain Equinox module."
                )

    def __repr__(self) -> str:
        # The base classes' fields come first, but a constructor takes its own first.
        taken = list(inspect.signature(type(self).__init__).parameters)
        names = [f.name for f in dataclasses.fields(self) if not f.name.startswith("_")]
        names.sort(key=lambda name: taken.index(name) if name in taken else len(taken))
        values = ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({values})"

    def _described(self, labels: tuple[str, ...]) -> Description:
        kind, values = type(self), []
        shared = ", ".join(labels) if len(labels) <= 3 else f"{len(labels)} columns"
        for name, parameter in parameters_of(kind).items():
            value = np.asarray(getattr(self, name))
            if value.size > 1:
                values += [(name, *each) for each in zip(labels, value, strict=True)]
            else:
                is_first = parameter.per_feature or not values
                values.append((name, shared if is_first else "", value.reshape(())))
        fields = (f for f in dataclasses.fields(self) if f.metadata.get("static"))
        return [
            (
                " ".join(
                    [kind.__name__, *(str(getattr(self, f.name)) for f in fields)]
                ),
                values,
            )
        ]

    def _set(self, **values: Numeric) -> None:
        """Read some parameters, in a constructor."""
        set_parameters(self, values)

    def _with(self, **values: Any) -> Self:
        """A copy with new values, in the shapes of the old."""
        if unknown := values.keys() - parameters_of(type(self)).keys():
            raise TypeError(
                f"`{type(self).__name__}` has no parameter `{unknown.pop()}`. Give it one, "
                "or override `_times` and `_initial`."
            )
        shapes = {name: jnp.shape(getattr(self, name)) for name in values}
        return with_fields(
            self,
            **{name: jnp.broadcast_to(values[name], shapes[name]) for name in values},
        )

    def check(self) -> None:
        check_parameters(self)

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_trusted=True, rank=float("inf"))

    def _rebuilt(self, change: Change, scales: Scales) -> AbstractKernel:
        return change(self, scales)

    def _times(self, factor: Any) -> Self:
        """`factor` times this kernel."""
        return self._with(variance=factor * getattr(self, "variance", 1.0))

    def _amplitudes(self) -> list[Any]:
        """The parameters that `_times` changes."""
        after = jax.tree.leaves(self._times(1.0))
        pairs = zip(jax.tree.leaves(self), after, strict=True)
        return [old for old, new in pairs if old is not new]

    def _initial(self, scales: Scales, widths: Iterator[Any]) -> Self:
        """With values that suit the data, and a variance near 1.

        A kernel that needs a length scale takes the next of `widths`, which are in
        units of the typical distance between two rows.
        """
        return self._with(variance=1.0)

    def _step_scales(self, scales: Scales) -> Self:
        """In place of each parameter, the change in its logarithm that is one full step."""
        return jax.tree.map(jnp.ones_like, self)

    def _per_column(self, scales: Scales) -> Self:
        """With a shared parameter repeated for each column, if their units differ."""
        return self


def is_elementary(node: Any) -> bool:
    return isinstance(node, AbstractElementary)


class Constant(AbstractElementary):
    """The kernel that is `variance` everywhere, and so has rank 1.

    As a term it is an unknown level, and as a factor an amplitude. `k + 1.0` and `2.0 * k`
    build one, as the result's `.right`.

    **Arguments:**

    - `variance`: a non-negative scalar.

    ```python
    assert (sp.RBF() + sp.Constant(2.0))(0.0, 0.0) == 3
    ```
    """

    variance: Float[Array, ""] = eqx.field(metadata=NON_NEGATIVE)

    @explained
    def __init__(self, variance: Numeric = 1.0):
        self._set(variance=variance)

    def _structure(self, dimension: int) -> Structure:
        return Structure(is_trusted=True, rank=1)

    def _described(self, labels: tuple[str, ...]) -> Description:
        return super()._described(())

    def pairwise(self, a: Points, b: Points) -> Float[Array, "n m"]:
        return jnp.full((len(a.value), len(b.value)), self.variance, a.value.dtype)

    def diagonal(self, a: Points) -> Float[Array, " n"]:
        return jnp.full(len(a.value), self.variance, a.value.dtype)


def for_each_feature(value: Numeric, name: str, points: Points) -> Float[Array, " d"]:
    """A parameter in the dtype of some flat `points`, with an entry for each feature."""
    array, dimension = jnp.asarray(value, points.value.dtype), points.value.shape[1]
    if array.shape not in ((), (1,), (dimension,)):
        raise ValueError(
            f"`{name}` must be a scalar or one per feature, of which there are "
            f"{dimension}, but has shape {array.shape}."
        )
    return jnp.broadcast_to(array, (dimension,))
