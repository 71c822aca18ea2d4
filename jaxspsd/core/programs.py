"""Compiling an entry point's program, as quickly as the call allows."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

_CPU_OPTIONS = {
    # Where the CPU has vectors this wide, they halve the time of a kernel's exponentials.
    "xla_cpu_prefer_vector_width": 512,
    # These halve the time that XLA takes to compile, and the code is no slower. The last
    # means that what a loop should compute only once must be written outside it.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
# A simulated device holds one of XLA's few threads while it waits for the others. XLA's
# usual schedule runs an exchange beside a loop that has its own, and they can block every
# thread. This one reuses the loop's memory, and so waits for the loop to end.
_CPU_MESH_OPTIONS = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}

_is_final = contextvars.ContextVar("is_final", default=False)


def may_be_differentiated() -> bool:
    """False while a plain call's program is traced: nothing can transform that one."""
    return not _is_final.get()


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """For an entry point that takes a derivative itself, even in a plain call."""
    token = _is_final.set(False)
    try:
        yield
    finally:
        _is_final.reset(token)


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Program:
    """A function, jitted apart for plain calls and for use under a transformation."""

    def __init__(self, function: Callable[..., Any], name: str):
        def traced(is_final: bool, *arguments: Any) -> Any:
            token = _is_final.set(is_final)
            try:
                return function(*arguments)
            finally:
                _is_final.reset(token)

        traced.__name__ = traced.__qualname__ = name
        jit: Any = eqx.filter_jit  # Its annotations omit `jax.jit`'s keywords.
        self._jitted = functools.cache(
            lambda **options: jit(traced, compiler_options=options or None)
        )

    def transformed(self, *arguments: Any) -> Any:
        # JAX takes compiler options on the outermost `jit` only.
        return self._jitted()(False, *arguments)

    def plain(self, platform: str, on_mesh: bool, *arguments: Any) -> Any:
        # A copy, since another thread may be dropping some too.
        on_cpu = _CPU_OPTIONS | (_CPU_MESH_OPTIONS if on_mesh else {})
        options = on_cpu if platform == "cpu" else {}
        try:
            return self._jitted(**options)(True, *arguments)
        except jax.errors.JaxRuntimeError:
            # XLA refuses an option that it does not have, so go on without those.
            unknown = [name for name in options if not _is_known(name, options[name])]
            if not unknown:
                raise
        for option in unknown:
            _CPU_OPTIONS.pop(option, None)
            _CPU_MESH_OPTIONS.pop(option, None)
        return self.plain(platform, on_mesh, *arguments)
