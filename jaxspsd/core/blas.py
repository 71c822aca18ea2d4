"""Keeping the host's BLAS on one thread during a plain call. `entry` does so.

XLA on a CPU hands each Cholesky factorisation to SciPy's LAPACK. Its threads spin between
calls, on the cores that XLA's own products need. That nearly doubles the time on an idle
machine, and multiplies it by ten on a busy one.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  `threadpoolctl` finds only libraries that are loaded.
import threadpoolctl

from .devices import default_device
from .host import is_plain_call

_lock = threading.Lock()
# One entry for each call under way. The first holds the limit, and the last to end lifts
# it.
_limits: list[Any] = []


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread meanwhile, if this is a plain call on a CPU."""
    if not is_plain_call() or default_device().platform != "cpu":
        yield
        return
    with _lock:
        _limits.append(
            None if _limits else _controller().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
