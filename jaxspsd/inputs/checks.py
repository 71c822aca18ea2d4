"""Value checks that raise on concrete values and give NaN under a trace.

`require` is an assertion on array values. Inside an entry point it is recorded, and its
verdict leaves the compiled program as an ordinary output, so there is no host callback.

A verdict cannot leave a loop, a `cond` or a `vmap` by itself. Code there either carries its
checks out, with `with_checks` and `report`, or says that it drops them, with `unchecked`.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")

# The arguments in which a NaN is most likely a missing value.
_TABLES = ("x", "y", "x_new", "y_new")


class Check(eqx.Module):
    """A verdict, and what to say if it is false."""

    passed: Bool[Array, ""]
    values: tuple[Array, ...]
    message: Any = eqx.field(static=True)


class AbstractGuarded(eqx.Module):
    """Large internals that `poison` skips, to save a pass over them.

    Whatever holds one must have an `ok` flag, and require it on every use.
    """


@dataclasses.dataclass
class _Recording:
    caller: str
    trace: Any
    """The level of tracing at which a verdict can be kept."""
    checks: list[Check]
    checked: list[object] = dataclasses.field(default_factory=list)


_recording: contextvars.ContextVar[_Recording | None] = contextvars.ContextVar(
    "recording", default=None
)


@contextlib.contextmanager
def record(caller: str) -> Iterator[list[Check]]:
    """Collect the checks that are made at the current level of tracing."""
    recording = _Recording(caller, jax.extend.core.get_opaque_trace_state(), [])
    token = _recording.set(recording)
    try:
        yield recording.checks
    finally:
        _recording.reset(token)


_dropping = contextvars.ContextVar("dropping", default=False)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Drop the traced checks that cannot be recorded, as they are made elsewhere too."""
    token = _dropping.set(True)
    try:
        yield
    finally:
        _dropping.reset(token)


def _active() -> _Recording | None:
    recording = _recording.get()
    # A verdict from inside a nested loop or vmap would be a leaked tracer.
    if recording and recording.trace == jax.extend.core.get_opaque_trace_state():
        return recording
    return None


def is_recording() -> bool:
    """Whether a traced check made here would be recorded."""
    return _active() is not None


def caller() -> str:
    """The name of the public function being traced."""
    recording = _recording.get()
    return recording.caller if recording else "this method"


def is_concrete(value: object) -> bool:
    return not isinstance(value, jax.core.Tracer)


def require(passed: ArrayLike, message: Any, *values: ArrayLike) -> None:
    """Assert `passed`. Each `{}` in `message` shows one of the scalar `values`."""
    if is_concrete(passed):
        if not passed:
            raise ValueError(message.format(*map(_show, values)))
    elif recording := _active():
        constants = jax.lax.stop_gradient(tuple(map(jnp.asarray, values)))
        recording.checks.append(Check(jnp.asarray(passed), constants, message))
    elif not _dropping.get():
        raise RuntimeError(f"Use `with_checks` or `unchecked` to require: {message}")


def _show(value: Any) -> str:
    if not is_concrete(value):
        return "a traced value"
    value = np.asarray(value).item()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def array_module(array: object) -> Any:
    """NumPy for host arrays, whose values stay concrete under the caller's trace."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def _require_finite(array: Array | np.ndarray, message: str) -> None:
    """The `{}` in `message` shows a NaN or an infinity that `array` gave."""
    if array_module(array) is np:
        if not (finite := np.isfinite(array)).all():
            require(False, message, float(np.asarray(array)[~finite][0]))
        return
    # A plain sum, since a mask would be an array as large as this one.
    total = jnp.sum(array, dtype=jnp.promote_types(array.dtype, jnp.float32))
    require(jnp.isfinite(total), message, total)


def require_finite(array: Array | np.ndarray, name: str) -> None:
    advice = " Drop those rows, or fill them." if name in _TABLES else ""
    _require_finite(array, f"`{name}` must be finite, but it holds {{}}.{advice}")


def require_positive(array: Array | np.ndarray, name: str) -> None:
    require_finite(array, name)
    least = array.min()
    require(least > 0, f"`{name}` must be positive, but it holds {{}}.", least)


def require_non_negative(array: Array | np.ndarray, name: str) -> None:
    require_finite(array, name)
    least = array.min(initial=0)
    require(least >= 0, f"`{name}` must not be negative, but it holds {{}}.", least)


def once_per_call(subject: object, check: Callable[[], None]) -> None:
    """Run `check`, unless this very `subject` has been checked by a calling entry point."""
    seen = recording.checked if (recording := _active()) else []
    if not any(subject is other for other in seen):
        check()
        seen.append(subject)


def require_early(check: Callable[[Any, str], None], array: Any, name: str) -> None:
    """Run `check` in a constructor, if it can raise there. Each use runs it again."""
    if is_concrete(array):
        with unchecked():
            check(array, name)


def with_finite_entries(computed: Array) -> Array:
    """`computed`, required to show no sign of a NaN or an infinity in the matrix."""
    _require_finite(
        computed,
        "`K` must be finite, but its entries gave {}: its `kernel` or operator returned "
        "that, or a sum of them overflowed.",
    )
    return computed


def poison(result: PyTree, passed: Bool[Array, ""]) -> PyTree:
    """Unless `passed`, turn floats into NaN, integers into -1 and flags into false."""

    def spoil(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if leaf.dtype == jnp.bool_:
            return leaf & passed
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return jnp.where(passed, leaf, -1)
        # A product, as `where` would leave a plausible gradient of zero.
        return leaf * jnp.where(passed, 1, jnp.nan).astype(leaf.dtype)

    return jax.tree.map(
        spoil, result, is_leaf=lambda node: isinstance(node, AbstractGuarded)
    )


def with_checks(function: Callable[..., T]) -> Callable[..., tuple[T, list[Check]]]:
    """`function`, also returning its checks, to carry them out of a loop or a `vmap`."""
    name = caller()

    def collecting(*args: Any) -> tuple[T, list[Check]]:
        with record(name) as made:
            return function(*args), made

    return collecting


def all_passed(checks: list[Check]) -> Bool[Array, ""]:
    return jnp.array([check.passed for check in checks]).all()


def report(batched: list[Check]) -> None:
    """Require checks that were carried out of a loop or a `vmap`, for every member."""
    for check in batched:
        first = jnp.argmin(check.passed)
        require(check.passed[first], check.message, *(v[first] for v in check.values))


def checked_loop(steps: int, body: Callable[[Array, T], T], start: T) -> T:
    """`fori_loop`, with the checks in `body` reported."""
    collecting = with_checks(body)
    result, made = jax.lax.scan(lambda s, i: collecting(i, s), start, jnp.arange(steps))
    report(made)
    return result
