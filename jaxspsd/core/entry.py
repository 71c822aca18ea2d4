"""The boundary between a user's call and the library's compiled program.

`entry` decorates every public function. `docs/entry.md` explains its three paths: a plain
call, a call under a JAX transformation, and a call from another entry point.
"""

import contextlib
import functools
import inspect
import itertools
import typing
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..inputs.arguments import Traced
from ..inputs.checks import Check, is_concrete, is_recording, poison, record, require
from ..inputs.host import is_plain_call
from ..inputs.labels import Fingerprint, Schema, fingerprint, require_same_order
from ..inputs.signatures import explaining_arguments
from .blas import serial_blas
from .buckets import SizeIsHidden, Sizes
from .devices import MemoryNeed, platform_of, refuse_early
from .meshes import mesh_of, with_automatic_axes
from .programs import Program, may_be_differentiated
from .row_axes import with_real_rows

P = ParamSpec("P")
R = TypeVar("R")


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Jit `function`, with full-precision products, and enforce its value checks.

    Parameters whose annotation carries `Traced` become arrays; so do the floats inside
    modules. Everything else is static. A failed check raises `ValueError` if its
    verdict is concrete, and turns the result into NaN otherwise.
    """
    signature = inspect.signature(function)
    markers, raw = _markers(signature), typing.cast(Callable[..., R], function)
    per_row = [name for name, marker in markers.items() if marker and marker.per_row]

    def checked(call: _Call) -> _Outcome:
        with jax.default_matmul_precision("highest"), record(function.__name__) as made:
            _require_aligned(call.row_labels)
            result = raw(**call.arguments)
        failure = _first_failure(made)
        if made and may_be_differentiated():  # A plain call raises instead.
            result = poison(result, failure < 0)
        return _Outcome(result, failure, [(c.message, c.values) for c in made])

    program = Program(
        functools.partial(with_automatic_axes, checked), function.__name__
    )
    needs_exact_size: set[Hashable] = set()

    def run_plain(call: _Call, platform: str) -> _Outcome:
        """With the program for all nearby sizes, unless `function` asks for its own."""
        sizes, kind = Sizes.of(call.arguments), None
        run = functools.partial(program.plain, platform, mesh_of(call) is not None)
        with contextlib.suppress(SizeIsHidden):
            hidden = call._replace(arguments=sizes.hide(call.arguments, per_row))
            if (kind := _static_part(hidden)) not in needs_exact_size:
                return sizes.reveal(run(hidden))
        outcome = run(call)
        # Only after a success, since error messages ask for the exact size too.
        needs_exact_size.add(kind)
        return outcome

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with explaining_arguments(function.__name__, signature):
            given = signature.bind(*args, **kwargs).arguments
        arguments = _prepare_all(markers, given)
        call = _Call(arguments, _row_labels(markers, given, arguments))
        if is_recording():  # The calling entry point enforces this one's checks too.
            _require_aligned(call.row_labels)
            return with_real_rows(raw(**arguments))
        if not is_plain_call():
            outcome = program.transformed(call)
            needs = [m for m, _ in outcome.reports if isinstance(m, MemoryNeed)]
            refuse_early(needs, arguments)
        else:
            with serial_blas(platform := platform_of(arguments)):
                outcome = run_plain(call, platform)
        if is_concrete(outcome.failure) and (failure := int(outcome.failure)) >= 0:
            message, values = outcome.reports[failure]
            require(False, message, *values)
        return with_real_rows(outcome.result)

    return wrapper


def _first_failure(checks: list[Check]) -> Any:
    """The place of the first check that failed, or −1. It compiles to a single kernel."""
    failure = -1
    for place, check in reversed(list(enumerate(checks))):
        failure = jax.lax.select(check.passed, jnp.int32(failure), np.int32(place))
    return failure


def _static_part(arguments: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)


class _Outcome(NamedTuple):
    result: Any
    failure: Any
    reports: list[tuple[Any, tuple[Any, ...]]]
    """For each check, its message and the values to show in it."""


class _Call(NamedTuple):
    arguments: dict[str, Any]
    row_labels: list[tuple[str, Fingerprint]]
    """Of the arguments that have them, if there are two or more to compare."""


def _row_labels(
    markers: dict[str, Traced | None], given: dict[str, Any], arguments: dict[str, Any]
) -> list[tuple[str, Fingerprint]]:
    """The arguments' row labels. Also refuses one in float64, if x64 is now off."""
    found = {}
    for name, value in arguments.items():
        if (marker := markers[name]) and marker.per_row:
            found[name] = fingerprint(given[name])
        for node in jax.tree.leaves(value, is_leaf=lambda v: isinstance(v, Schema)):
            if isinstance(node, Schema):
                node.require_precision(type(value).__name__)
                found[name] = node.rows if found.get(name) is None else found[name]
    labelled = [(name, labels) for name, labels in found.items() if labels is not None]
    return labelled if len(labelled) > 1 else []


def _require_aligned(row_labels: list[tuple[str, Fingerprint]]) -> None:
    for (other, known), (name, given) in itertools.combinations(row_labels, 2):
        other = "the matrix's rows" if other == "self" else f"`{other}`"
        require_same_order(known, given, f"The index of `{name}`", other)


def _prepare_all(
    markers: dict[str, Traced | None], given: dict[str, Any]
) -> dict[str, Any]:
    return {
        name: _prepare(value, name, markers.get(name)) for name, value in given.items()
    }


def _markers(signature: inspect.Signature) -> dict[str, Traced | None]:
    return {
        name: _traced_marker(p.annotation) for name, p in signature.parameters.items()
    }


def _traced_marker(annotation: Any) -> Traced | None:
    if isinstance(annotation, Traced):
        return annotation
    return next(filter(None, map(_traced_marker, typing.get_args(annotation))), None)


def _prepare(value: Any, name: str, traced: Traced | None) -> Any:
    if isinstance(value, eqx.Module):
        return trace_floats(value)
    if isinstance(value, functools.partial):
        # As a pytree, an equal partial finds the program already compiled.
        signature = inspect.signature(value.func)
        with explaining_arguments(getattr(value.func, "__name__", name), signature):
            signature.bind_partial(*value.args, **value.keywords)
        keywords = _prepare_all(_markers(signature), value.keywords)
        return jax.tree_util.Partial(value.func, *value.args, **keywords)
    if traced:
        return (
            value
            if value is None or isinstance(value, str)
            else traced.read(value, name)
        )
    return _as_static(value)


def _as_static(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_as_static, value))
    is_scalar = eqx.is_array(value) and value.ndim == 0 and is_concrete(value)
    if is_scalar and jnp.issubdtype(value.dtype, jnp.number):
        return value.item()
    return value


def trace_floats(module: R) -> R:
    """Turn Python floats into arrays, so that a new value is not a new program."""
    leaves, structure = jax.tree.flatten(module)
    if not any(type(leaf) is float for leaf in leaves):
        return module
    return structure.unflatten(
        [np.asarray(leaf) if type(leaf) is float else leaf for leaf in leaves]
    )


def unbind(function: Callable[..., Any]) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function inside a `functools.partial`, and the keywords bound to it."""
    if isinstance(function, functools.partial) and not function.args:
        inner, keywords = unbind(function.func)
        return inner, keywords | function.keywords
    return function, {}
