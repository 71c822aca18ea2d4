"""Seeded problems, with their exact posteriors. Only NumPy and SciPy compute those."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import jaxspsd as sp
from jaxspsd.core.buckets import bucket_of

FEWEST_ROWS, MOST_ROWS, LEFT_OUT = 300, 5000, 250
DIMENSIONS = (1, 2, 6, 1, 3, 2, 12)
PROBLEMS_PER_FORM = 12


def _grid(rng, n, d):
    side = int(np.ceil(n ** (1 / d)))
    cells = np.sort(rng.choice(side**d, n, replace=False))
    return np.stack(np.unravel_index(cells, (side,) * d), axis=1).astype(float)


def _series(rng, n, d):
    """A time, and measurements that drift with it."""
    return np.c_[np.arange(n), rng.normal(size=(n, d - 1)).cumsum(axis=0)]


def _clusters(rng, n, d):
    count = rng.integers(2, 20)
    labels, widths = rng.integers(0, count, n), 10 ** rng.uniform(-2, -0.5, (count, 1))
    return rng.normal(size=(count, d))[labels] + widths[labels] * rng.normal(
        size=(n, d)
    )


def _curve(rng, n, d):
    return np.sin(rng.random((n, 1)) * rng.uniform(2, 9, d) + rng.uniform(0, 6, d))


def _repeats(rng, n, d):
    sites = rng.random((n // rng.integers(2, 12), d))
    return sites[rng.integers(0, len(sites), n)]


def _discrete(rng, n, d):
    levels = np.r_[rng.integers(20, 400), rng.choice([2, 3, 7, 12, 24], d - 1)]
    return rng.integers(0, levels, (n, d)).astype(float)


GEOMETRIES = {
    "uniform": lambda rng, n, d: rng.random((n, d)),
    "series": _series,
    "grid": _grid,
    "clusters": _clusters,
    "curve": _curve,
    "repeats": _repeats,
    "discrete": _discrete,
    "skewed": lambda rng, n, d: rng.lognormal(sigma=rng.uniform(0.5, 1.5), size=(n, d)),
}


def _decay(r):
    return np.exp(-np.minimum(r, 200))  # Subnormal numbers would slow LAPACK down.


def _matern(nu):
    def formula(u, v):
        r = np.sqrt(2 * nu) * cdist(u, v)
        return (1 + (nu > 1) * r + (nu > 2) * r**2 / 3) * _decay(r)

    return lambda scales, variance: sp.Matern(nu, scales, variance), formula


def _rbf(u, v):
    return _decay(cdist(u, v, "sqeuclidean") / 2)


# The library's kernel, from length scales and a variance; and its correlation between
# points that are in units of the length scales.
KERNELS = {
    "rbf": (sp.RBF, _rbf),
    "matern 2.5": _matern(2.5),
    "matern 1.5": _matern(1.5),
    "matern 0.5": _matern(0.5),
    "rational quadratic": (
        lambda scales, variance: sp.RationalQuadratic(2.0, scales, variance),
        lambda u, v: (1 + cdist(u, v, "sqeuclidean") / 4) ** -2,
    ),
    "two scales": (
        lambda scales, variance: (
            sp.RBF(scales, 0.1 * variance) + sp.RBF(8 * scales, 0.9 * variance)
        ),
        lambda u, v: 0.1 * _rbf(u, v) + 0.9 * _rbf(u / 8, v / 8),
    ),
}


class Form(NamedTuple):
    """What problems must share if they are to share compiled programs."""

    kernel: str
    dimension: int
    sizes: range
    dtype: str

    def __str__(self):
        return f"{self.kernel}, d {self.dimension}, {self.dtype}"


def form_of(seed, index):
    number = index // PROBLEMS_PER_FORM
    rng = np.random.default_rng([seed, number, 0])
    sizes = bucket_of(int(FEWEST_ROWS * (MOST_ROWS / FEWEST_ROWS) ** rng.random()))
    # Six kernels, seven dimensions and five dtypes come round in ever new combinations.
    kernel, dimension, dtype = number + np.random.default_rng(seed).integers(
        210, size=3
    )
    return Form(
        list(KERNELS)[kernel % len(KERNELS)],
        DIMENSIONS[dimension % len(DIMENSIONS)],
        range(max(sizes[0], FEWEST_ROWS), min(sizes[-1], MOST_ROWS) + 1),
        "float32" if dtype % 5 else "float64",
    )


class Problem:
    """A draw from a GP in arbitrary units, and that GP's posterior at left-out rows."""

    def __init__(self, seed, index, form=None):
        rng = np.random.default_rng([seed, index, 1])
        self.form = form = form or form_of(seed, index)
        self.seed, self.index = seed, index
        n, d = int(rng.choice(form.sizes)), form.dimension
        geometry = rng.choice(list(GEOMETRIES))
        x = GEOMETRIES[geometry](rng, n + LEFT_OUT, d)
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        reach, noise = 10 ** rng.uniform(-1.4, 0.6), 10 ** rng.uniform(-4, 0)
        # In half of the problems, some columns matter far less than others.
        widths = 10 ** (rng.integers(2) * rng.uniform(0, 2, d))
        scales = reach * widths * np.linalg.norm(1 / widths)
        units, self.variance = 10 ** rng.uniform(-3, 4, d), 10 ** rng.uniform(-6, 8)
        x = (units * (x + rng.choice([0, 3, 100], d))).astype(form.dtype)
        self.scales, self.noise = units * scales, self.variance * noise
        self.name = f"{geometry}, n {n}, {form}, reach {reach:.2g}, noise {noise:.1e}"

        # The training rows keep their order, as a series' or a grid's would.
        x = x[np.argsort(rng.permutation(len(x)) >= n, kind="stable")]
        u = self._scaled(x)
        noisy = KERNELS[form.kernel][1](u, u) + noise * np.eye(len(x))
        lower = np.sqrt(self.variance) * np.linalg.cholesky(noisy)
        white = rng.normal(size=len(x))
        self.x, self.x_new = np.split(x, [n])
        self.y, self.y_new = np.split(lower @ white, [n])
        self.exact_mean = lower[n:, :n] @ white[:n]
        self.exact_variance = np.sum(lower[n:, n:] ** 2, axis=1) - self.noise

    def _scaled(self, x):
        # Centred, so that scaling loses none of the digits that float64 is judged by.
        return (x - x.mean(axis=0, dtype=float)) / self.scales

    def matrix(self, dtype):
        kernel = KERNELS[self.form.kernel][0](self.scales, self.variance)
        return sp.KernelMatrix(kernel, self.x.astype(dtype))

    def dense_matrix(self):
        u = self._scaled(self.x)
        return self.variance * KERNELS[self.form.kernel][1](u, u)

    def latent(self, rng):
        """A draw of variance 1 with no noise, at the rows and then at the left-out ones."""
        u = self._scaled(np.vstack([self.x, self.x_new]))
        entries = KERNELS[self.form.kernel][1](u, u) + 1e-8 * np.eye(len(u))
        return np.linalg.cholesky(entries) @ rng.normal(size=len(u))

    def uninformed_kernel(self):
        """The right family, with the values that a user who knows nothing would give."""
        return KERNELS[self.form.kernel][0](jnp.ones(self.form.dimension), 1.0)
