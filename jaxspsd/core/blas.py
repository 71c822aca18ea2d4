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

_lock = threading.Lock()
_calls_under_way = 0
# The thread counts to restore when the last of the overlapping calls ends, by library.
_left_to_last: dict[Any, int] = {}


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[Any, int]) -> None:
    # threadpoolctl reserves OpenBLAS for the thread that sets it, and ignores the others,
    # until that thread leaves a `with` block. This one limits nothing, and only frees it.
    with _blas().select(user_api=[]).limit():
        for library, count in counts.items():
            library.set_num_threads(count)


def _limited(counts: dict[Any, int]) -> dict[Any, int]:
    """Those of `counts` whose library is on one thread. Another limit may overrule ours."""
    return {library: n for library, n in counts.items() if library.num_threads == 1}


def _is_shared(library: Any) -> bool:
    """Whether its count is the process's. That of MKL or OpenMP may be each thread's."""
    return getattr(library, "threading_layer", None) == "pthreads"


@contextlib.contextmanager
def serial_blas(platform: str = "cpu") -> Iterator[None]:
    """Limit BLAS to one thread meanwhile, if the program runs on a CPU."""
    global _calls_under_way
    if platform != "cpu":
        yield
        return
    with _lock:
        libraries = _blas().lib_controllers
        found = {one: n for one in libraries if (n := one.num_threads or 1) > 1}
        _set_threads(dict.fromkeys(found, 1))
        found = _limited(found)
        _calls_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _calls_under_way -= 1
            for library in list(filter(_is_shared, found)):
                _left_to_last.setdefault(library, found.pop(library))
            if not _calls_under_way:
                found |= _left_to_last
                _left_to_last.clear()
            _set_threads(_limited(found))
