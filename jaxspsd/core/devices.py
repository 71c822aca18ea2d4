"""The devices that a job runs on, and how much memory they have."""

import contextlib
import dataclasses
import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array, Bool, PyTree

from ..inputs.checks import is_concrete, require
from ..inputs.host import default_device

LIMIT_VARIABLE = "JAXSPSD_MEMORY_LIMIT_GB"


def platform_of(arguments: PyTree) -> str:
    """Where JAX runs a plain call: with any arrays that were put on a device."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_device().platform


def device_bytes(devices: list[Any]) -> float | None:
    """The memory that each of a job's `devices` has, or `None` if that is not known."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        return _parsed_limit(setting)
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


@dataclasses.dataclass(frozen=True)
class MemoryNeed:
    """A job's claim on each of its devices."""

    check: Callable[[float], None]
    """Given a device's bytes, it raises `MemoryError` if they are too few."""
    devices: int

    def enforce(self, platform: str) -> None:
        try:
            local = jax.local_devices(backend=platform)[: self.devices]
        except RuntimeError:  # This machine has no such hardware.
            return
        if (limit := device_bytes(local)) is not None:
            self.check(limit)


def check_against_memory(check: Callable[[float], None]) -> None:
    """Call `check` with each device's bytes, when the program is lowered to run here.

    That is before it is compiled. A trace does not show where the program will run, and
    one that is exported may be for a larger machine.
    """
    need = MemoryNeed(check, max(jax.sharding.get_abstract_mesh().size, 1))
    # As a value check, which always passes, it stays in the program and reaches `entry`.
    require(_memory_check.bind(need=need), need)


def _lower(context: Any, *, need: MemoryNeed) -> Any:
    module = context.module_context
    if not getattr(module.lowering_parameters, "for_export", False):
        need.enforce(module.platforms[0])
    return mlir.lower_fun(lambda: jnp.array(True), multiple_results=False)(context)


def _without_jit(*, need: MemoryNeed) -> Bool[Array, ""]:
    need.enforce(default_device().platform)
    return jnp.array(True)


_memory_check = jax.extend.core.Primitive("memory_check")
_memory_check.def_impl(_without_jit)
_memory_check.def_abstract_eval(lambda **_: jax.core.ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_memory_check, _lower)


def refuse_early(needs: list[MemoryNeed], arguments: PyTree) -> None:
    """Enforce `needs` within a trace, if the job's data is on this machine already."""
    arrays = filter(eqx.is_array, jax.tree.leaves(arguments))
    largest = max(arrays, key=lambda array: array.size, default=None)
    if largest is not None and is_concrete(largest):
        for need in needs:
            need.enforce(platform_of(arguments))
