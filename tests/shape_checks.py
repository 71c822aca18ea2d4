"""A runtime check of array annotations alone: the library checks the rest itself."""

from beartype import beartype


def check_arrays(function):
    function.__annotations__ = {
        name: hint
        for name, hint in function.__annotations__.items()
        if "jaxtyping." in repr(hint) and name != "key"
    }
    return beartype(function)
