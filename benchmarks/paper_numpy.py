"""The paper's method in plain NumPy: the peer for speed.

It follows the paper: 1000 columns of K at a time, QR, and exact residual norms.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

_BLOCK = 1000


def _columns(x: np.ndarray, z: np.ndarray, lengthscale: float) -> np.ndarray:
    block = x @ z.T
    block -= 0.5 * np.einsum("ij,ij->i", x, x)[:, None]
    block -= 0.5 * np.einsum("ij,ij->i", z, z)[None, :]
    block *= 1 / lengthscale**2
    # Subnormal entries would slow every product that they enter.
    np.maximum(block, -40, out=block)
    return np.exp(block, out=block)


def _blocks(x: np.ndarray, lengthscale: float) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, len(x), _BLOCK):
        span = slice(start, start + _BLOCK)
        yield span, _columns(x, x[span], lengthscale)


def _basis(x: np.ndarray, chosen: np.ndarray, lengthscale: float) -> np.ndarray:
    # In Fortran order, which LAPACK takes without a copy.
    C = _columns(x[chosen], x, lengthscale).T
    return scipy.linalg.qr(C, mode="economic", overwrite_a=True, check_finite=False)[0]


def adaptive2_spectral_shift(
    x: np.ndarray, lengthscale: float, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The columns, Q, T and δ of QTQᵀ + δ(I − QQᵀ), with rounds of a third each."""
    n, rng = len(x), np.random.default_rng(seed)
    chosen = rng.choice(n, count - 2 * (count // 3), replace=False)
    for _ in range(2):
        Q, norms = _basis(x, chosen, lengthscale), np.empty(n)
        for span, block in _blocks(x, lengthscale):
            whole, inside = (np.einsum("ij,ij->j", a, a) for a in (block, Q.T @ block))
            norms[span] = np.maximum(whole - inside, 0)
        norms[chosen] = 0
        new = rng.choice(n, count // 3, replace=False, p=norms / norms.sum())
        chosen = np.concatenate([chosen, new])
    Q = _basis(x, chosen, lengthscale)
    T = sum((Q.T @ block) @ Q[span] for span, block in _blocks(x, lengthscale))
    return chosen, Q, np.asarray(T), (n - np.trace(T)) / (n - count)
