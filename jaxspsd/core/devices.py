"""The devices that a job runs on, and how much memory they have.

`entry` says which devices they are. `tiles/memory.py` holds its estimates against them.
"""

import contextlib
import contextvars
import os
import pathlib
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array, Bool

from ..inputs.host import default_device

LIMIT_VARIABLE = "JAXSPSD_MEMORY_LIMIT_GB"

# The devices of the job being traced. `None` means the default one, and none at all that
# the job is for other hardware.
_devices: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar(
    "devices", default=None
)


@contextlib.contextmanager
def running_on(devices: list[Any] | None) -> Iterator[None]:
    """Hold the estimates that are made meanwhile against the memory of `devices`."""
    token = _devices.set(devices)
    try:
        yield
    finally:
        _devices.reset(token)


def is_for_elsewhere() -> bool:
    return _devices.get() == []


def device_bytes() -> float | None:
    """The memory that each of the job's devices has, or `None` if that is not known."""
    if is_for_elsewhere():
        return None
    if setting := os.environ.get(LIMIT_VARIABLE):
        return _parsed_limit(setting)
    devices = _devices.get() or [default_device()]
    if devices[0].platform == "cpu":
        # A CPU's devices share the machine's memory.
        total = host_bytes()
        return None if total is None else total / len(devices)
    return min(filter(None, map(reported_bytes, devices)), default=None)


def _parsed_limit(setting: str) -> float:
    with contextlib.suppress(ValueError):
        if float(setting) > 0:
            return 1e9 * float(setting)
    raise ValueError(
        f"`{LIMIT_VARIABLE}` must be a positive number or `inf`, but is {setting!r}."
    )


def reported_bytes(device: Any) -> int | None:
    try:
        limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    except Exception:  # Each back end raises its own kind.
        return None
    # CUDA's asynchronous allocator reports 0 or −1.
    return limit if limit > 0 else None


def host_bytes(root: pathlib.Path = pathlib.Path("/")) -> int | None:
    """The machine's memory, or less if a container or a scheduler limits this process."""
    limits = list(_cgroup_limits(root))
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=None)


def _cgroup_limits(root: pathlib.Path) -> Iterator[int]:
    """The limits of this process's control groups and their ancestors, v1 and v2."""
    groups = {"", "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                groups |= {group, *map(str, pathlib.PurePosixPath(group).parents)}
    for group in groups:
        for mount, file in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
            path = root / "sys/fs/cgroup" / mount / group.lstrip("/") / file
            with contextlib.suppress(OSError, ValueError):  # No limit reads "max".
                yield int(path.read_text())


def refusal_when_lowered(refusal: MemoryError) -> Bool[Array, ""]:
    """True, in a program that raises `refusal` if it is lowered to run on this machine.

    A trace alone does not show whether it is to be run here or exported.
    """
    return _refusal.bind(message=str(refusal))


def _raise(*, message: str) -> NoReturn:
    raise MemoryError(message)


def _lower(context: Any, *, message: str) -> Any:
    module = context.module_context
    is_export = getattr(module.lowering_parameters, "for_export", False)
    is_local = ("cpu" in module.platforms) == (default_device().platform == "cpu")
    if is_local and not is_export:
        _raise(message=message)
    return mlir.lower_fun(lambda: jnp.array(True), multiple_results=False)(context)


_refusal = jax.extend.core.Primitive("memory_refusal")
_refusal.def_impl(_raise)
_refusal.def_abstract_eval(lambda *, message: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_refusal, _lower)
