"""A runtime check of array annotations alone: the library checks the rest itself."""

from beartype import beartype


def _unmarked(value):
    """An entry point's result, without the marks that `entry` takes off."""
    if type(value) is tuple:
        return tuple(map(_unmarked, value))
    return getattr(value, "array", value) if type(value).__name__ == "Rows" else value


def check_arrays(function):
    function.__annotations__ = {
        name: hint
        for name, hint in function.__annotations__.items()
        if "jaxtyping." in repr(hint) and name != "key"
    }
    checked = beartype(function)
    return lambda *args, **keywords: checked(
        *_unmarked(args), **{name: _unmarked(v) for name, v in keywords.items()}
    )
