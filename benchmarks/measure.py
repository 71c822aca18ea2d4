"""Time and memory."""

import concurrent.futures
import multiprocessing
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def timed(job: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return result, time.perf_counter() - start


def warm(job: Callable[[], T]) -> tuple[T, float]:
    """The result of one call, and its time less what JAX reports for compiling it."""
    spans = []

    def listen(event: str, start: float, end: float, **details: object) -> None:
        spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        result, seconds = timed(job)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    # Spans nest, so only what each adds to those before it counts.
    reached = 0.0
    for start, end in sorted(spans):
        seconds -= max(end - max(start, reached), 0)
        reached = max(reached, end)
    # What is left of a short job is mostly the error of that subtraction.
    return (result, seconds) if seconds > 3 or not spans else timed(job)


class Timing(NamedTuple):
    first: float
    best: float


def interleaved(*jobs: Callable[[], Any], repeats: int = 3) -> list[Timing]:
    """The first call's time and the best of `repeats` more, taking the jobs in turn."""
    rounds = [[timed(job)[1] for job in jobs] for _ in range(1 + repeats)]
    return [Timing(times[0], min(times)) for times in zip(*rounds, strict=True)]


def compiled(function: Callable[..., T], *example: Any) -> Callable[..., T]:
    """`function`, compiled now, so that one call can be timed."""
    return jax.jit(function).lower(*example).compile()


def product_rate(size: int = 4096) -> float:
    """The flops a second of one large float32 product: the limit for every job."""
    a = jnp.ones((size, size), jnp.float32)
    (timing,) = interleaved(lambda: jnp.matmul(a, a, precision="highest"), repeats=4)
    return 2 * size**3 / timing.best


def _with_peak(job: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    result = job(*arguments)
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return result, int(peak[0]) * 1024 / 1e9


def in_new_process(job: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """`job(*arguments)`, and the peak resident memory of its process in GB. Linux only."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_with_peak, job, *arguments).result()


def with_patience(job: Callable[..., None], limit: float, *arguments: Any) -> Any:
    """What `job(*arguments, pipe)` sends second, or `None` if that takes over `limit` s."""
    context = multiprocessing.get_context("spawn")
    ours, its = context.Pipe()
    process = context.Process(target=job, args=(*arguments, its))
    process.start()
    its.close()  # If the process dies, reading then fails, and does not wait.
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else None
    finally:
        process.terminate()
        process.join()
