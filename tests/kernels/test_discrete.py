"""A callable that indexes or uses bitwise operations gets whole numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import COLUMNS, N, assert_close, key, normal, rbf

import jaxspsd as sp

RANDOM = np.random.default_rng(0)
BITS, LABELS = RANDOM.random((N, 16)) < 0.4, RANDOM.integers(0, 4, (N, 1))
PIXELS, Y = RANDOM.integers(0, 256, (N, 3)), normal(N, dtype=np.float32)
TABLE = 0.6 ** np.abs(np.arange(4) - np.arange(4)[:, None])


def tanimoto(a, b, xp=jnp):
    return xp.sum(a & b) / xp.sum(a | b)


def matching(a, b, xp=jnp):
    return xp.mean((a & b) | (~a & ~b))


def lookup(a, b, xp=jnp):
    return xp.asarray(TABLE)[a[0], b[0]]


def flat_lookup(a, b, xp=jnp):
    return xp.asarray(TABLE).ravel()[4 * a[0] + b[0]]


def hamming(a, b, xp=jnp):
    return 0.9 ** xp.sum(xp.bitwise_count(a ^ b))


def unpacked(a, b, xp=jnp):
    return xp.mean(xp.unpackbits(a) == xp.unpackbits(b))


def lookup_and_squares(a, b, xp=jnp):
    return lookup(a, b, xp) * xp.exp(-xp.sum((a[1:] - b[1:]) ** 2) / 2e4)


def lookup_and_cast(a, b, xp=jnp):
    return lookup(a, b, xp) * xp.exp(-xp.sum(((a[1:] - b[1:]) / 1e7) ** 2))


def on_the_host(kernel, a, b):
    return np.array([[kernel(p, q, np) for q in b] for p in a], np.float64)


# A kernel, points on which NumPy evaluates it rightly, and the type that they are given in.
KERNELS = {
    "and, or": (tanimoto, BITS, bool),
    "not": (matching, BITS, bool),
    "lookup": (lookup, LABELS, np.int64),
    "lookup by arithmetic": (flat_lookup, LABELS, np.int8),
    "packed bits": (hamming, PIXELS, np.uint8),
    "packed words": (hamming, 2**23 * PIXELS + PIXELS[::-1], np.int32),
    "unpacked bits": (unpacked, PIXELS.astype(np.uint8), np.uint8),
    "arithmetic on uint8": (lookup_and_squares, np.c_[LABELS, PIXELS], np.uint8),
    "wide integers": (lookup_and_cast, np.c_[LABELS, 10**5 * PIXELS + 1], np.int64),
}


@pytest.mark.parametrize("name", KERNELS)
def test_entries_are_those_of_exact_integers(name, dtype):
    kernel, x, given = KERNELS[name]
    K, expected = sp.KernelMatrix(kernel, x.astype(given)), on_the_host(kernel, x, x)
    assert K.to_dense().dtype == dtype
    assert_close(K.to_dense(), expected, 1e-6)
    assert_close(K.cross(x[:3].tolist()).to_dense(), expected[:3], 1e-6)


def test_booleans_stay_booleans_as_landmarks_under_jit_and_in_a_file(tmp_path):
    x, z, new = BITS, ~BITS[:6], ~BITS[-5:]
    A = sp.nystrom(sp.KernelMatrix(matching, x), sp.Landmarks(z))
    sp.save(tmp_path / "A", A)
    cross = on_the_host(matching, new, z)
    expected = cross @ np.linalg.solve(on_the_host(matching, z, z), cross.T)
    for features in (
        jax.jit(lambda new: A.features(new))(new),
        sp.load(tmp_path / "A", kernel=matching).features(new),
    ):
        assert_close(features @ features.T, expected, 1e-5)


def test_a_column_of_labels_may_stand_beside_floats():
    frame = pd.DataFrame({"task": LABELS[:, 0], "t": Y})
    kernel = sp.RBF(1.5).on("t") * (sp.Constant() * lookup).on("task")
    expected = rbf(Y, Y) * on_the_host(lookup, LABELS, LABELS)
    assert_close(sp.KernelMatrix(kernel, frame).to_dense(), expected, 1e-5)


def test_a_discrete_kernel_may_branch_on_a_parameter_and_has_gradients():
    def kernel(a, b, table, power):
        return table[a[0], b[0]] if power == 1 else 0.0

    def total(table):
        bound = functools.partial(kernel, table=table, power=1.0)
        return sp.KernelMatrix(bound, LABELS).to_dense().sum()

    counts = np.bincount(LABELS[:, 0])
    assert_close(jax.grad(total)(jnp.asarray(TABLE)), np.outer(counts, counts), 1e-6)


@pytest.mark.slow
def test_a_gp_is_learnt_on_booleans():
    y = BITS @ normal(16)
    with pytest.warns(RuntimeWarning, match="stopped at its floor"):  # `y` is exact.
        gp = sp.fit_gp(sp.Constant() * matching, BITS[:-8], y[:-8], key=key())
    assert_close(gp.mean(BITS[-8:]), y[-8:], 0.05)


def test_other_points_are_refused_wherever_they_enter():
    K = sp.KernelMatrix(kernel := sp.RBF() * lookup, LABELS)
    for name, call in [
        ("x", lambda x: sp.KernelMatrix(kernel.on(0), x).to_dense()),
        ("x_new", lambda x: K.cross(x).to_dense()),
        ("z", lambda x: sp.nystrom(K, sp.Landmarks(x[COLUMNS]))),
        ("y", lambda x: kernel(LABELS[0], x[0])),
    ]:
        with pytest.raises(ValueError, match=rf"`{name}` must hold whole.*holds \d.5"):
            call(LABELS + 0.5)
    assert np.isnan(jax.jit(lambda x: K.cross(x).to_dense())(LABELS + 0.5)).all()


@pytest.mark.parametrize(
    ("kernel", "x", "remedy"),
    [
        (lookup_and_squares, np.c_[LABELS, 200 * PIXELS], "cast to float"),
        (lambda a, b: (a | b) @ (a | b), 200 * PIXELS, "cast to float"),
        (lambda a, b: jnp.prod(a | b), 200 * PIXELS, "cast to float"),
        (lambda a, b: unpacked(a - b, b - a), PIXELS, "cast to float"),
        (unpacked, PIXELS + 100, "0 to 255"),
        (hamming, PIXELS + 2**31, "to 2147483647"),
        (lambda a, b: hamming(~a, b), PIXELS, r"use `\^`"),
    ],
)
def test_what_could_wrap_around_is_refused(kernel, x, remedy):
    with pytest.raises(ValueError, match=remedy):
        sp.KernelMatrix(kernel, x).to_dense()
