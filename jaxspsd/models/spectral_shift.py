"""Spectral shifting: a low-rank part plus a multiple of the identity."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..approximations.approximation import Approximation
from ..core.entry import entry
from ..inputs.arguments import Numeric, as_count, as_key, as_scalar
from ..inputs.checks import is_concrete, require_non_negative
from ..linalg.dense import safe_sqrt
from ..matrices.base import AbstractMatrix
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sketches import Landmarks, Sketch, SketchLike, as_sketch
from ..tall.basis import Basis, orthonormal_basis
from ..tall.svd import leading_directions
from ..tiles.rows import as_row_count
from .compressed import core_on, from_core, mean_left_out, require_trace_left

P = ParamSpec("P")


def _is_constant_zero(value: Numeric) -> bool:
    return is_concrete(value) and not np.any(np.asarray(value))


def shifting_model(model: Callable[P, Approximation]) -> Callable[P, Approximation]:
    """`entry`, refusing an initial shift with landmarks while its value can be seen."""
    compiled = entry(model)

    @functools.wraps(model)
    def checked(*args: P.args, **kwargs: P.kwargs) -> Approximation:
        shift: Any = kwargs.get("initial_shift", 0.0)
        sketch = args[1] if len(args) > 1 else kwargs.get("sketch")
        if isinstance(sketch, Landmarks) and not _is_constant_zero(shift):
            raise ValueError(
                f"`initial_shift` must be a constant 0 with `Landmarks`, but got "
                f"{shift}: a landmark is no row of `K`, so the shift has no entry in "
                "its column."
            )
        return compiled(*args, **kwargs)

    return checked


def shifted_basis(K: AbstractMatrix, sketch: Sketch, initial_shift: Numeric) -> Basis:
    """An orthonormal basis for the sketch of `K − initial_shift·I`."""
    shift = as_scalar(initial_shift, "initial_shift", K.dtype)
    require_non_negative(shift, "initial_shift")
    return orthonormal_basis(K.tiling, sketch.of(K, minus=shift))


@shifting_model
def spectral_shift(
    K: MatrixLike,
    sketch: SketchLike,
    *,
    initial_shift: Numeric = 0.0,
    key: PRNGKeyArray | None = None,
) -> Approximation:
    """The best `C U Cᵀ + δI` in Frobenius norm, where C sketches `K − initial_shift·I`.

    Prefer it to `prototype` when the spectrum decays slowly; with no initial shift it
    is never worse. One pass over `K`: O(n²c) time and O(nc) memory. Wang, Luo and Zhang
    (2016), Algorithm 5.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `initial_shift`: a non-negative δ̄, as from `estimate_shift`. It must be 0 with
        `Landmarks`.
    - `key`: ignored. Every model takes one.

    **Returns:** an `Approximation` with a scalar shift δ.

    ```python
    B = sp.spectral_shift(K, columns)
    assert B.shift > 0
    ```
    """
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    basis = shifted_basis(K, checked, initial_shift)
    core = core_on(K, basis)
    shift = mean_left_out(K, jnp.trace(core), basis.live.sum())
    return from_core(K, checked, basis, core, shift, model="spectral_shift")


@shifting_model
def inexact_spectral_shift(
    K: MatrixLike,
    sketch: SketchLike,
    *,
    initial_shift: Numeric,
    key: PRNGKeyArray | None = None,
) -> Approximation:
    """`prototype` of `K − initial_shift·I`, plus `initial_shift·I`: the paper's ISS.

    Use it to reproduce the paper, or where δ is known. It costs as much as
    `spectral_shift`, which also fits δ and so is never worse.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array; with a `Projection`, a lineax operator too.
    - `sketch`: column indices, `Landmarks` or a `Projection`.
    - `initial_shift`: a non-negative δ̄, as from `estimate_shift`. It must be 0 with
        `Landmarks`.
    - `key`: ignored. Every model takes one.

    **Returns:** an `Approximation` whose shift is `initial_shift`.

    ```python
    B = sp.inexact_spectral_shift(K, columns, initial_shift=0.01)
    ```
    """
    K = as_matrix(K)
    checked = as_sketch(K, sketch)
    basis = shifted_basis(K, checked, initial_shift)
    core, shift = core_on(K, basis), as_scalar(initial_shift, "initial_shift", K.dtype)
    require_trace_left(K, core)
    return from_core(K, checked, basis, core, shift, model="inexact_spectral_shift")


@entry
def estimate_shift(
    K: MatrixLike, target_rank: int, *, key: PRNGKeyArray, probes: int | None = None
) -> Float[Array, ""]:
    """The mean of K's eigenvalues beyond the largest `target_rank`: the paper's δ̄.

    It is the `initial_shift` of Algorithm 5, which helps on narrow kernels. A randomized
    SVD finds the largest eigenvalues, in two passes over `K`: O(n²·probes) time.

    **Arguments:**

    - `K`: a `KernelMatrix` or a square array.
    - `target_rank`: the number of eigenvalues to leave out.
    - `key`: a PRNG key.
    - `probes`: the SVD's random vectors, by default `4 * target_rank`.

    **Returns:** a non-negative scalar.

    ```python
    assert 0 < sp.estimate_shift(K, 5, key=key) < 1
    ```
    """
    K = as_matrix(K)
    k = as_row_count(target_rank, "target_rank", K.tiling)
    probes = 4 * k if probes is None else as_count(probes, "probes", least=k)
    leading, unit = leading_directions(
        K.tiling, K.times, K.dtype, k, probes, as_key(key)
    )
    kept = unit * safe_sqrt(jnp.sum(leading * leading, axis=0)).sum()
    return mean_left_out(K, kept, k)
