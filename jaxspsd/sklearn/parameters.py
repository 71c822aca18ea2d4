"""A kernel's parameters under scikit-learn's names, such as `kernel__left__variance`.

scikit-learn sets a nested parameter in place. Kernels are immutable Equinox modules, so
here each change builds a new one.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Self, TypeVar, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
from sklearn.base import BaseEstimator, clone

T = TypeVar("T", bound=type)


@dataclass_transform(eq_default=False)
def estimator(kind: T) -> T:
    """Give a class the constructor that scikit-learn asks for, which stores its fields."""
    kind = dataclasses.dataclass(kind, repr=False, eq=False)
    # A parameter that a later scikit-learn adds to the parent class gets its default.
    own, theirs = (inspect.signature(c).parameters for c in (kind, kind.__bases__[-1]))
    for name in theirs.keys() - own.keys():
        setattr(kind, name, theirs[name].default)
    return kind


class KernelEstimator(BaseEstimator):
    """An estimator whose `get_params` and `set_params` reach into its `kernel`."""

    _kernel_name = "kernel"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` the kernel's too, as `kernel__<name>`."""
        params = super().get_params(deep)
        if deep:
            kernel = params[self._kernel_name]
            overrides = _overrides(kernel, params.get("kernel_params"))
            for name, value in parameters_of(kernel, overrides).items():
                params[f"{self._kernel_name}__{name}"] = value
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. `kernel__<name>` replaces the kernel with a changed copy."""
        own, prefix = self._kernel_name, f"{self._kernel_name}__"
        changes = {
            name.removeprefix(prefix): params.pop(name)
            for name in list(params)
            if name.startswith(prefix)
        }
        if changes:
            kernel = params.get(own, getattr(self, own))
            given = params.get("kernel_params", getattr(self, "kernel_params", None))
            # Left in `kernel_params`, an older value would undo the change in `fit`.
            older = {
                name: value
                for name, value in _overrides(kernel, given).items()
                if any(_overlap(name, other) for other in changes)
            }
            if given and older:
                params["kernel_params"] = {n: given[n] for n in given if n not in older}
            params[own] = with_parameters(with_parameters(kernel, older), changes)
        return super().set_params(**params)


def parameters_of(kernel: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A module's parameters at every depth, as they would be with `overrides`."""
    found = {}
    for name, value in _own_parameters(kernel).items():
        found[name] = value = overrides.get(name, value)
        for inner, leaf in parameters_of(value, _below(name, overrides)).items():
            found[f"{name}__{inner}"] = leaf
    return found


def with_parameters(kernel: Any, changes: Mapping[str, Any]) -> Any:
    """A copy of `kernel` with `changes`, whose names may be nested."""
    if not changes:
        return kernel
    if hasattr(kernel, "set_params"):
        copy: Any = clone(kernel)
        return copy.set_params(**changes)
    own, new = _own_parameters(kernel), {}
    for path in changes:
        if path.partition("__")[0] not in own:
            known = f"It has {', '.join(own)}." if own else "It has none to set."
            shown = repr(kernel) if isinstance(kernel, str) else type(kernel).__name__
            raise ValueError(f"`{path}` is not a parameter of {shown}. {known}")
    for name, old in own.items():
        below = _below(name, changes)
        if name in changes or below:
            new[name] = with_parameters(changes.get(name, old), below)
            if _is_ours(kernel) and callable(old) and not callable(new[name]):
                raise TypeError(f"`{name}` must be a kernel, but got {new[name]!r}.")
    if _constructor_arguments(kernel) is not None:
        return type(kernel)(**(own | new))
    values = [jnp.asarray(v) if eqx.is_array(own[n]) else v for n, v in new.items()]
    return eqx.tree_at(
        lambda module: [getattr(module, name) for name in new],
        kernel,
        values,
        is_leaf=lambda node: node is None,
    )


def apply_kernel_params(
    kernel: Any, kernel_params: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The kernel with its own parameters set, and the rest, which are for its calls."""
    overrides = _overrides(kernel, kernel_params)
    rest = {name: v for name, v in kernel_params.items() if name not in overrides}
    return with_parameters(kernel, overrides), rest


def _overrides(kernel: Any, kernel_params: Any) -> dict[str, Any]:
    """The entries of `kernel_params` that a module's `__call__` does not take."""
    if not (isinstance(kernel, eqx.Module) and isinstance(kernel_params, Mapping)):
        return {}
    if not callable(kernel):
        return {}
    arguments = list(inspect.signature(kernel.__call__).parameters.values())[2:]
    named = {argument.name for argument in arguments}
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    own = _own_parameters(kernel)
    return {
        name: value
        for name, value in kernel_params.items()
        if name not in named and (not takes_any or name.partition("__")[0] in own)
    }


def _own_parameters(kernel: Any) -> dict[str, Any]:
    """A module's constructor arguments or, if they cannot rebuild it, its fields."""
    if not isinstance(kernel, eqx.Module):
        return {}
    arguments = _constructor_arguments(kernel)
    if arguments is not None or _is_ours(kernel):
        return arguments or {}
    return {
        field.name: getattr(kernel, field.name)
        for field in dataclasses.fields(kernel)
        if not (field.name.startswith("_") or field.metadata.get("static"))
    }


def _constructor_arguments(kernel: eqx.Module) -> dict[str, Any] | None:
    """The arguments that build `kernel` again, if its attributes tell them."""
    _, *names = inspect.signature(type(kernel).__init__).parameters
    if not all(hasattr(kernel, name) for name in names):
        return None
    arguments = {name: getattr(kernel, name) for name in names}
    if _is_ours(kernel):
        return arguments
    # Another constructor may transform what it stores, and would do so twice.
    try:
        return arguments if eqx.tree_equal(type(kernel)(**arguments), kernel) else None
    except (TypeError, ValueError):
        return None


def _is_ours(kernel: Any) -> bool:
    return type(kernel).__module__.partition(".")[0] == "jaxspsd"


def _below(name: str, paths: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{name}__"
    return {p.removeprefix(prefix): v for p, v in paths.items() if p.startswith(prefix)}


def _overlap(a: str, b: str) -> bool:
    """Whether two nested names are one, or one holds the other."""
    return f"{a}__".startswith(f"{b}__") or f"{b}__".startswith(f"{a}__")
