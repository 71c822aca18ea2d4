"""`save` and `load`."""

import os
from typing import Any

import jax
import numpy as np

from ..approximations.approximation import Approximation
from ..core.buckets import map_layouts
from ..gp.along import AlongPosterior
from ..gp.process import GaussianProcess
from ..inputs.checks import is_concrete
from ..kernels.base import KernelLike
from ..kernels.mapped import Along
from ..likelihoods.own import Own
from ..matrices.expansion import Predictor
from ..systems.vecchia.result import Vecchia
from ..tiles.tiling import Tiling
from . import archive, origin, version_1
from .archive import FormatError
from .consistency import instances, require_consistent
from .fields import Context
from .kinds import THING


def save(path: str | os.PathLike[str], thing: Any) -> None:
    """Write a kernel or a result to a file that every later version can `load`.

    The file is an `.npz` of arrays and a JSON header, with no pickle. It holds what the
    thing's methods need, which for a low-rank GP does not grow with the rows. A save that
    fails or is killed leaves any old file whole. Your own kernel or likelihood is not
    stored.

    **Arguments:**

    - `path`: the file, exactly as given: no suffix is added.
    - `thing`: one of the library's kernels, an `Approximation`, a `Vecchia`, or the result
        of an application.

    **Returns:** nothing.

    ```python
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        sp.save(f"{folder}/gp.npz", sp.gp_regression(A, y, noise=0.1))
    ```
    """
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(
            f"`path` must name a file, as in `save('gp.npz', gp)`, but got "
            f"{type(path).__name__}."
        )
    name, context = os.fsdecode(path), Context()
    if THING.name_of(thing) is None:
        if isinstance(thing, GaussianProcess):
            kind = type(thing._posterior).__name__
            raise TypeError(f"`save` has no format for a GP on `{kind}`.")
        raise TypeError(
            "`thing` must be one of the library's kernels, an `Approximation`, a "
            f"`Vecchia` or an application's result, but got {type(thing).__name__}."
        )
    if not all(map(is_concrete, jax.tree.leaves(thing))):
        raise TypeError("`save` needs values, so call it outside `jit` and `vmap`.")
    try:
        flags = [
            part.ok for part in instances(Approximation | Vecchia | Predictor, thing)
        ]
        for ok in [thing._ok] if isinstance(thing, GaussianProcess) else flags:
            if np.ndim(ok):
                raise FormatError(
                    "`thing` is a batch, as `vmap` returns. Save each member"
                )
            if not ok:
                raise FormatError("`thing` was built from bad input under a trace")
        header = origin.encode(thing, context)
        header["thing"] = THING.encode(thing, context, "thing")
        require_consistent(thing)
        archive.write(path, header, context.arrays)
    except FormatError as error:
        raise ValueError(f"Cannot save {name!r}: {error}.") from None


def load(
    path: str | os.PathLike[str],
    *,
    kernel: KernelLike | None = None,
    likelihood: Any = None,
) -> Any:
    """Read what `save` wrote, onto the default device.

    It runs no code from the file. One that is damaged, is not ours, or has a newer format
    raises `ValueError`, as does a float64 one while `jax_enable_x64` is off.

    **Arguments:**

    - `path`: the file, exactly as given.
    - `kernel`: the whole kernel, if any part of it was your own. One that gives other
        values than the saved one is refused.
    - `likelihood`: likewise, a GP's `.likelihood`, if that was your own.

    **Returns:** the thing, which gives the saved one's results.

    ```python
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        sp.save(f"{folder}/A.npz", A)
        assert jnp.allclose(sp.load(f"{folder}/A.npz") @ y, A @ y)
    ```
    """
    name = os.fsdecode(path)
    try:
        header, arrays = archive.read(path)
        if header.keys() != {"version", "origin", "labels", "thing"}:
            raise FormatError(
                "it is damaged: its header lacks a part, or has a strange one"
            )
        if header["version"] == 1:
            header["thing"] = version_1.upgraded(header["thing"], arrays)
        context, whole = Context(arrays, likelihood=likelihood), kernel
        if isinstance(kernel, Along) and _is_on_images(header["thing"]):
            kernel = kernel.kernel
        if header["origin"] is not None:
            origin.decode(header, context, kernel)
        else:
            for array in arrays.values():
                if array.dtype.kind == "f":
                    origin.require_precision(array.dtype)
        try:
            thing = THING.decode(header["thing"], context, "thing")
        except KeyError as missing:
            raise FormatError(f"it is damaged: its origin gives no {missing}") from None
        require_consistent(thing)
        if isinstance(thing, GaussianProcess):
            thing = map_layouts(Tiling.kept, thing)
        if likelihood is not None and not instances(Own, thing):
            raise FormatError("`likelihood` was passed, but it holds none of your own")
        if kernel is not None:
            origin.require_same_kernel(thing, kernel)
            for along in instances(AlongPosterior, thing):
                if not np.array_equal(
                    getattr(whole, "matrix", ()), along.kernel.matrix
                ):
                    raise FormatError(
                        "`kernel` lacks the `matrix` that it was saved with"
                    )
    except FormatError as error:
        raise ValueError(f"Cannot load {name!r}: {error}.") from None
    return thing


def _is_on_images(stored: Any) -> bool:
    """Whether a stored GP keeps `along`'s matrix apart from the kernel of its origin."""
    return isinstance(stored, dict) and (
        stored.get("kind") == "along_gp" or _is_on_images(stored.get("gp"))
    )
