"""Saying what a function takes, when a call does not fit its signature."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


@contextlib.contextmanager
def explaining_arguments(name: str, signature: inspect.Signature) -> Iterator[None]:
    """Add the parameters of `signature` to an error in binding arguments to it."""
    try:
        yield
    except TypeError as error:
        parameters = [p for p in signature.parameters.values() if p.name != "self"]
        names = [p.name + "=..." * (p.kind is p.KEYWORD_ONLY) for p in parameters]
        hint = " Pass `key=jax.random.key(0)`." if ": 'key'" in str(error) else ""
        raise TypeError(
            f"{name}(): {error}. It takes ({', '.join(names)}).{hint}"
        ) from None


def explained(function: Callable[P, R]) -> Callable[P, R]:
    """The same, for a public function or constructor that is not an `entry`."""
    signature, name = inspect.signature(function), function.__name__

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        shown = type(args[0]).__name__ if name == "__init__" else name
        with explaining_arguments(shown, signature):
            signature.bind(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper
