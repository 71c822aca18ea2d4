"""`.along`, `.on_sphere` and `Group`, against their formulas in float64."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import assert_close, cloud, key, normal, rbf, tolerance
from sklearn.metrics.pairwise import haversine_distances

import jaxspsd as sp


def dense(kernel, x):
    return sp.KernelMatrix(kernel, x).to_dense()


def chords(a, b, radius=6371.0):
    """Between rows of longitude and latitude."""
    a, b = (np.radians(np.asarray(p, float))[:, ::-1] for p in (a, b))
    return 2 * radius * np.sin(haversine_distances(a, b) / 2)


def globe(n, seed=0):
    random = np.random.default_rng(seed)
    latitude = np.degrees(np.arcsin(random.uniform(-1, 1, n)))
    return np.stack([random.uniform(-180, 180, n), latitude], axis=1)


@pytest.mark.parametrize("directions", [1, 3, 7])
def test_along_is_the_kernel_on_the_product(dtype, directions):
    x, matrix = normal(40, 5, dtype=dtype), normal(5, directions, seed=1) / 2
    image = x.astype(float) @ matrix
    K = sp.KernelMatrix((sp.RBF(2.0) + sp.Linear(0.3)).along(matrix), x)
    expected = rbf(image, image, 2.0) + 0.3 * image @ image.T
    assert K.to_dense().dtype == dtype
    assert_close(K.to_dense(), expected, tolerance(dtype))
    assert_close(K.diagonal(), expected.diagonal(), tolerance(dtype))


@pytest.mark.precision
def test_along_keeps_the_digits_of_timestamps_over_a_million_length_scales():
    times = 1.7e9 + 6e7 * np.random.default_rng(0).random((30, 1)) + [0, 40]
    x = np.stack([times.ravel(), normal(60)], axis=1)
    matrix = np.float32([[0.013, 0.007], [0.3, -0.2]])
    image = (x - x[0]) @ matrix.astype(float)
    squares = np.sum((image[:, None] - image[None]) ** 2, axis=2)
    assert_close(dense(sp.RBF().along(matrix), x), np.exp(-squares / 2), 2e-4)


def test_along_has_the_gradient_in_its_matrix():
    x, matrix, weights = cloud()[:30], normal(5, 2) / 2, normal(30, 30, seed=1)
    change = normal(5, 2, seed=2)
    slope = jax.grad(lambda m: jnp.sum(weights * dense(sp.RBF().along(m), x)))(matrix)

    def total(step):
        image = x @ (matrix + step * change)
        return np.sum(weights * rbf(image, image, 1.0))

    assert_close(np.sum(slope * change), ref.slope(total, 0.0), 1e-3)


def test_the_sphere_gives_the_kernel_of_the_chord(dtype):
    x = np.vstack([globe(50), [[0, 90], [77, 90], [-180, 0], [900, -90]]]).astype(dtype)
    K = sp.KernelMatrix(sp.RBF(3000.0, 2.0).on_sphere(0, 1), x)
    assert K.to_dense().dtype == dtype
    expected = 2 * np.exp(-((chords(x, x) / 3000) ** 2) / 2)
    assert_close(K.to_dense(), expected, tolerance(dtype))
    unit = dense(sp.Matern(0.5).on_sphere(1, 0, radius=1), x[:, ::-1])
    assert_close(unit, np.exp(-chords(x, x, 1.0)), 10 * tolerance(dtype))


@pytest.mark.precision
@pytest.mark.parametrize("centre", [(179.9995, -16.8), (8.5, 47.5), (331.2, 64.1)])
def test_the_sphere_resolves_a_town_in_float32(centre):
    x = centre + 1e-3 * normal(60, 2).astype(float)
    new = x + [-360, 0]
    K = sp.KernelMatrix(sp.RBF(0.1).on_sphere(0, 1), x)
    expected = np.exp(-((chords(x, x) / 0.1) ** 2) / 2)
    assert_close(K.cross(new).to_dense(), expected, 2e-4)


def test_the_sphere_has_the_gradient_in_a_place():
    kernel, a, b = sp.RBF(500.0).on_sphere(0, 1), np.array([10.0, 50.5]), [[13.0, 48.0]]
    expected = [
        ref.slope(
            lambda t, e=e: np.exp(-((chords([a + t * e], b)[0, 0] / 500) ** 2) / 2), 0.0
        )
        for e in np.eye(2)
    ]
    assert_close(jax.grad(kernel)(a, np.array(b[0])), expected, 1e-4)


def test_the_sphere_finds_its_columns_by_name():
    x = pd.DataFrame(globe(30), columns=["lon", "lat"]).assign(depth=normal(30))
    kernel = sp.RBF(4000.0).on_sphere("lon", "lat") * sp.RBF().on("depth")
    places, depth = x[["lon", "lat"]], x[["depth"]].to_numpy()
    expected = np.exp(-((chords(places, places) / 4000) ** 2) / 2)
    K = sp.KernelMatrix(kernel, x[["lat", "depth", "lon"]])
    assert_close(K.cross(x).to_dense(), expected * rbf(depth, depth, 1.0), 2e-5)


@pytest.mark.parametrize(
    "labels", [np.arange(5), 10**12 + np.arange(5), np.array([0.1, 0.2, 1e-9, 0, -7])]
)
def test_a_group_joins_equal_rows_alone(labels):
    x = np.stack([labels[np.arange(40) % 5], labels[np.arange(40) % 2]], axis=1)
    expected = 0.7 * np.all(x[:, None] == x[None], axis=2)
    assert_close(dense(sp.Group(0.7), x), expected, 1e-7)


def in_groups():
    x = np.stack([np.random.default_rng(0).random(1500), np.arange(1500) % 50], axis=1)
    return sp.Matern(1.5, 0.3).on(0) * sp.Group().on(1), x


def across_the_date_line():
    x = globe(1500) / [30, 15] + [180, 60]
    x[:, 0] -= 360 * (np.arange(1500) % 2)
    return sp.Matern(1.5, 100.0).on_sphere(0, 1), x


def along_two_of_six():
    matrix = np.linalg.qr(normal(6, 2))[0]
    return sp.Matern(1.5, 0.4).along(matrix), normal(1500, 6, seed=1)


@pytest.mark.parametrize("problem", [in_groups, across_the_date_line, along_two_of_six])
def test_neighbours_are_those_that_the_kernel_finds_near(problem):
    K = sp.KernelMatrix(*problem())
    P = sp.vecchia(K, 0.1, key=key(), rank=10, neighbours=40)
    exact = np.asarray(K.to_dense(), float) + 0.1 * np.eye(1500)
    assert abs(P.logdet() - np.linalg.slogdet(exact)[1]) < 20


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.RBF().along(np.ones((2, 2))), "a row for each of the 3 columns"),
        (lambda: sp.RBF().along(1.0), r"`matrix` must have .* shape \(\)"),
        (lambda: sp.RBF().along(np.full((3, 1), np.nan)), "`matrix` must be finite"),
        (lambda: sp.RBF().on_sphere("lat", "lon"), "column 'lon' of `x` reaches ±1"),
        (lambda: sp.RBF().on_sphere("lon", "height"), "names 'height'"),
        (lambda: sp.RBF().on_sphere("lat", 1), "must be two columns"),
        (lambda: sp.RBF().on_sphere([0, 1], 2), "`longitude` must be the name"),
        (lambda: sp.RBF().on_sphere(0, 1, -1), "`radius` must be positive"),
        (lambda: sp.RBF([1.0, 1.0]).on_sphere(0, 1), "takes one `lengthscale`"),
        (lambda: sp.Group(-1.0), "`variance` must not be negative"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    x = pd.DataFrame(globe(30), columns=["lon", "lat"]).assign(depth=1.0)
    with pytest.raises((ValueError, TypeError), match=message):
        dense(build(), x)


def test_labels_that_would_merge_are_refused():
    with pytest.raises(ValueError, match="more digits than `kernel`"):
        dense(sp.Group(), 10**18 + 10**10 + np.arange(300))


def test_a_new_latitude_past_the_pole_is_refused_or_gives_nan():
    K = sp.KernelMatrix(sp.RBF(3000.0).on_sphere(0, 1), globe(30))
    with pytest.raises(ValueError, match="`latitude` must be from -90 to 90"):
        K.cross(np.array([[0.0, 90.5]])).to_dense()
    entries = jax.vmap(lambda new: K.cross(new).to_dense())(
        jnp.array([[[0.0, 90.0]], [[0.0, -91.0]]])
    )
    assert np.isfinite(entries[0]).all() and np.isnan(entries[1]).all()


def test_a_kernel_prints_as_the_expression_that_builds_it():
    place = sp.Matern(1.5, 500.0).on_sphere("lon", "lat") + sp.Group(0.25).on("site")
    kernel = place * (sp.Periodic(24.0, [1.0, 2.0]) * 2.0).on(["a", 3])
    assert repr(kernel) == (
        "(Matern(nu=1.5, lengthscale=500, variance=1).on_sphere('lon', 'lat') + "
        "Group(variance=0.25).on('site')) * (Periodic(period=24, lengthscale=[1, 2], "
        "variance=1) * Constant(variance=2)).on(['a', 3])"
    )
    assert eqx.tree_equal(eval(repr(kernel), vars(sp)), kernel)


def test_a_traced_or_wide_kernel_prints_in_a_line():
    seen = []
    jax.jit(lambda scale: seen.append(repr(sp.RBF(scale))))(np.ones(3, np.float32))
    assert seen[0].startswith("RBF(lengthscale=float32[3], variance=")
    wide = sp.RBF(np.arange(1.0, 301)).along(np.ones((400, 300))) + chords
    assert repr(wide) == (
        "RBF(lengthscale=[1, 2, 3, ..., 298, 299, 300], variance=1)"
        ".along(<400 × 300 matrix>) + chords"
    )
