"""Draws of a smooth function are smooth: their steps, against the exact posterior's."""

import jax.numpy as jnp
import numpy as np
import pytest
from marks import cases
from reference import key, rbf

import jaxspsd as sp
from jaxspsd.tall.earlier import nearest_earlier

X = np.random.default_rng(0).random((500, 2)).astype("f4")
NOISE = 0.01


def line(m):
    """It runs on past the rows. The second result numbers the pairs of adjacent points."""
    points = np.c_[np.linspace(0, 1.5, m), np.full(m, 0.5)]
    return points, (np.arange(m - 1), np.arange(1, m))


def grid(side):
    points = np.stack(np.meshgrid(*[np.linspace(0, 1.3, side)] * 2), axis=-1)
    places = np.arange(side**2).reshape(side, side)
    return points.reshape(-1, 2), (places[:-1].ravel(), places[1:].ravel())


# The length scale, the neighbours, and the points. With 500 neighbours the GP is exact.
CASES = {
    "vecchia on a line": (0.08, 40, line(500)),
    "exact on a line": (0.08, 500, line(2000)),
    "smooth to round-off": (0.25, 500, line(2500)),
    "on a grid": (0.08, 500, grid(70)),
}


@pytest.mark.precision
@pytest.mark.parametrize("case", cases(CASES, quick=["vecchia on a line"]))
def test_no_step_is_twice_the_exact_one_and_each_point_keeps_its_variance(case):
    scale, neighbours, (points, (i, j)) = case
    K = sp.KernelMatrix(sp.RBF(scale), X)
    P = sp.vecchia(K, NOISE, key=key(), rank=30, neighbours=neighbours)
    gp = sp.gp_regression(P, np.sin(9 * X[:, 0]))
    draws = np.asarray(gp.sample(points, 600, key=key()), float)
    lower = np.linalg.cholesky(rbf(X, X, scale) + NOISE * np.eye(len(X)))
    whitened = np.linalg.solve(lower, rbf(X, points, scale))
    prior = 2 - 2 * rbf(points[i[:1]], points[j[:1]], scale)[0]
    exact = np.sqrt(prior - np.sum((whitened[:, i] - whitened[:, j]) ** 2, axis=0))
    steps = (draws[:, i] - draws[:, j]).std(axis=0) / exact
    assert steps.max() < 2 and np.median(steps) > 0.6
    ratios = draws.std(axis=0) / np.sqrt(gp.predict(points)[1])
    assert ratios.min() > 0.85 and ratios.max() < 1.15


@pytest.mark.precision
def test_points_that_the_rows_pin_down_do_not_move_together():
    # The posterior's variance is a few hundred eps of the prior's.
    scale, noise, points = 0.25, 3e-4, line(500)[0] * [0.6, 1]
    K = sp.KernelMatrix(sp.RBF(scale), X)
    P = sp.vecchia(K, noise, key=key(), rank=100, neighbours=150)
    gp = sp.gp_regression(P, np.sin(9 * X[:, 0]))
    averages = np.asarray(gp.sample(points, 600, key=key()), float).mean(axis=1)
    cross = rbf(X, points, scale).mean(axis=1)
    explained = cross @ np.linalg.solve(
        rbf(X, X, scale) + noise * np.eye(len(X)), cross
    )
    exact = np.sqrt(rbf(points, points, scale).mean() - explained)
    assert 0.8 < averages.std() / exact < 1.25


def test_the_search_finds_nearly_all_of_the_nearest_earlier_points():
    x = np.random.default_rng(0).random((5000, 2)).astype("f4")
    found = np.asarray(nearest_earlier(jnp.asarray(x), 8))
    assert (found < np.arange(5000)[:, None]).all() and (found[3] >= 0).sum() == 3
    missed = 0
    for place in range(50, 5000, 50):
        nearest = np.argsort(np.linalg.norm(x[:place] - x[place], axis=1))[:8]
        missed += len(set(nearest) - set(found[place]))
    assert missed <= 4
