"""Running JAX in float64, as scikit-learn's users expect. For every estimator."""

import contextlib
import multiprocessing
from collections.abc import Iterator
from typing import TypeVar

import jax

T = TypeVar("T")

_BACKENDS_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
# JAX itself sets the last on a machine with a TPU.
_PLATFORMS_BY_DEFAULT = (None, "", "tpu,cpu")


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Enable float64 in this thread, on the CPU if the default device may lack it."""
    with contextlib.ExitStack() as stack:
        if _backend() not in _BACKENDS_WITH_FLOAT64:
            stack.enter_context(jax.default_device(_cpu()))
        stack.enter_context(jax.enable_x64(True))
        yield


def released_from_device(tree: T) -> T:
    """`tree`, with no array that would draw float64 work to a device that lacks it."""
    if _backend() in _BACKENDS_WITH_FLOAT64:
        return tree
    return jax.tree.map(
        lambda leaf: jax.device_get(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def _backend() -> str:
    """JAX's, which this starts. A worker of `n_jobs` takes the CPU, unless told otherwise.

    A TPU admits one process, and each would claim most of a GPU's memory.
    """
    is_worker = multiprocessing.current_process().name.startswith("LokyProcess")
    if is_worker and jax.config.values["jax_platforms"] in _PLATFORMS_BY_DEFAULT:
        jax.config.update("jax_platforms", "cpu")
    return jax.default_backend()


def _cpu() -> object:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise RuntimeError(
            f"The estimators compute in float64, which a {jax.default_backend()} may "
            "lack, and JAX has no CPU device to use instead. Add `cpu` to "
            "`JAX_PLATFORMS`."
        ) from error
