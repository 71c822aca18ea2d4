"""The boundary between a user's call and the library's compiled program."""

import contextlib
import functools
import inspect
import typing
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from .arguments import TRACED, as_traced
from .meshes import with_automatic_axes

P = ParamSpec("P")
R = TypeVar("R")


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Jit `function`, with full-precision products, and enforce its value checks.

    Parameters whose annotation carries `TRACED` become arrays; so do the floats inside
    modules. Everything else is static. A failed check raises `ValueError` if its
    verdict is concrete, and poisons the result otherwise.
    """
    signature = inspect.signature(function)
    raw: Callable[..., R] = function

    def checked(arguments: dict[str, Any]) -> tuple[R, Any, list[checks.Check]]:
        with (
            jax.default_matmul_precision("highest"),
            checks.record(function.__name__) as made,
        ):
            result = raw(**arguments)
        if not made:
            return result, True, made
        passed = jnp.stack([check.passed for check in made]).all()
        return checks.poison(result, passed), passed, made

    def program(arguments: dict[str, Any]) -> tuple[R, Any, list[checks.Check]]:
        return with_automatic_axes(checked, arguments)

    program.__name__ = program.__qualname__ = function.__name__
    compiled = eqx.filter_jit(program)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _naming(function, signature):
            given = signature.bind(*args, **kwargs).arguments
        arguments = _prepare_all(signature, given)
        if checks.is_recording():
            # Called by another entry point, which reports this one's checks too.
            return raw(**arguments)
        result, passed, made = compiled(arguments)
        if checks.is_concrete(passed) and not passed:
            for check in made:
                checks.require(check.passed, check.message, *check.values)
        return result

    return wrapper


@contextlib.contextmanager
def _naming(
    function: Callable[..., Any], signature: inspect.Signature
) -> Iterator[None]:
    """Add what `function` takes to an error in binding its arguments."""
    try:
        yield
    except TypeError as error:
        parameters = [p for p in signature.parameters.values() if p.name != "self"]
        names = [p.name + "=..." * (p.kind is p.KEYWORD_ONLY) for p in parameters]
        name = getattr(function, "__name__", "function")
        raise TypeError(f"{name}(): {error}. It takes ({', '.join(names)}).") from None


def _prepare_all(signature: inspect.Signature, given: dict[str, Any]) -> dict[str, Any]:
    def is_traced(name: str) -> bool:
        parameter = signature.parameters.get(name)
        return parameter is not None and _is_marked(parameter.annotation)

    return {
        name: _prepare(value, name, is_traced(name)) for name, value in given.items()
    }


def _is_marked(annotation: Any) -> bool:
    return annotation is TRACED or any(map(_is_marked, typing.get_args(annotation)))


def _prepare(value: Any, name: str, traced: bool) -> Any:
    if isinstance(value, eqx.Module):
        return trace_floats(value)
    if isinstance(value, functools.partial):
        # As a pytree, an equal partial finds the program already compiled.
        signature = inspect.signature(value.func)
        with _naming(value.func, signature):
            signature.bind_partial(*value.args, **value.keywords)
        keywords = _prepare_all(signature, value.keywords)
        return jax.tree_util.Partial(value.func, *value.args, **keywords)
    if traced:
        return (
            value if value is None or isinstance(value, str) else as_traced(value, name)
        )
    return _as_static(value)


def _as_static(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_as_static, value))
    is_scalar = eqx.is_array(value) and value.ndim == 0 and checks.is_concrete(value)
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
