"""Properties over drawn spectra, repeated rows and extreme scales.

Shapes are fixed, so that each method compiles once.
"""

import functools

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import cases
from reference import COLUMNS, COUNT, N, assert_close, key, lazy, normal

import jaxspsd as sp

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**16)
scales = st.sampled_from([2.0**-40, 2.0**-10, 2.0**10, 2.0**40])


@st.composite
def matrices(draw):
    rank = draw(st.sampled_from([1, 3, COUNT - 1, COUNT, COUNT + 1, N]))
    decay, flat = (
        draw(st.sampled_from([1, 0.9, 0.3, 0.01])),
        draw(st.sampled_from([0, 1e-5, 1])),
    )
    K = ref.planted(
        np.where(np.arange(N) < rank, decay ** np.arange(N), 0) + flat, draw(seeds)
    )
    rows = np.arange(N) % draw(st.sampled_from([N, N, 30, 2]))
    return K[rows][:, rows].astype(np.float32)


METHODS = {
    "default": functools.partial(sp.approximate),
    "rpcholesky": functools.partial(
        sp.approximate, sampler=sp.rpcholesky, model=sp.nystrom
    ),
    "paper": functools.partial(
        sp.approximate, sampler=sp.uniform_adaptive2, model=sp.spectral_shift
    ),
    "faster": functools.partial(
        sp.approximate, sampler=sp.uniform, model=sp.faster_spectral_shift
    ),
    "ensemble": lambda K, rank, key: sp.ensemble(
        K, rank // 2, 2, key=key, weights="ridge"
    ),
    "meka": functools.partial(sp.meka, clusters=4, links=0.5),
}


@pytest.mark.parametrize("name", cases([*METHODS], slow=["faster", "ensemble", "meka"]))
@quick
@given(K=matrices(), seed=seeds, scale=scales)
def test_results_are_psd_invertible_and_scale_with_the_matrix(name, K, seed, scale):
    A = METHODS[name](K, COUNT, key=key(seed))
    dense, y = np.asarray(A.to_dense(), np.float64), normal(N, seed=seed)
    values = np.linalg.eigvalsh(dense)
    assert (dense == dense.T).all() and values[0] >= -1e-5 * values[-1]
    noise = 1e-2 * values[-1]
    assert_close(A.solve(A @ y + noise * y, noise), y, 1e-3)
    if name != "ensemble":
        ref.assert_distinct(A.indices, COUNT)
    scaled = METHODS[name](K * np.float32(scale), COUNT, key=key(seed))
    assert_close(scaled.to_dense() / scale, dense, 1e-4)


@pytest.mark.parametrize(
    "model",
    [sp.diagonal_nystrom, pytest.param(sp.spectral_shift, marks=pytest.mark.slow)],
)
@quick
@given(
    seed=seeds,
    offset=st.sampled_from([1.0, -1e4, 1e9]),
    lengthscale=st.sampled_from([0.01, 0.5, 2.0]),
    distinct=st.sampled_from([N, 7]),
)
def test_translation_tile_size_and_jit_change_nothing(
    model, seed, offset, lengthscale, distinct
):
    x = ref.cloud(np.float64, seed=seed)[np.arange(N) % distinct]
    expected = model(lazy(x, lengthscale), COLUMNS).to_dense()
    moved = sp.KernelMatrix(sp.RBF(lengthscale), x + offset, block_size=N)
    assert_close(jax.jit(model)(moved, COLUMNS).to_dense(), expected, 1e-4)
