"""Where round-off swamps the answer, it is refused. Where it does not, it is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import cases
from methods import COMPOSITES, MODELS, build
from reference import N, assert_close, key, normal, rbf

import jaxspsd as sp

YEARS, NEW = np.linspace(1990, 2020, N), np.array([1995.3, 2004.1, 2013.7])
Y = np.sin(YEARS)
REFUSAL = "float32.*[Cc]entre and scale the columns.*float64"


def trend(t, variance=1.0):
    kernel = sp.RBF(1.0) + sp.Linear(variance)
    return sp.KernelMatrix(kernel, t.astype(jnp.result_type(float)))


def dense_trend(s, t):
    return rbf(s, t, 1.0) + np.outer(s, t)


def exact_mean(kernel, t, y, noise, new):
    return kernel(new, t) @ np.linalg.solve(kernel(t, t) + noise * np.eye(len(t)), y)


@pytest.mark.parametrize(
    "name", cases([*MODELS, *COMPOSITES], quick=["nystrom", "prototype"])
)
def test_a_term_that_another_drowns_is_refused_after_every_model(name):
    A = build(name, trend(YEARS))
    with pytest.raises(ValueError, match=REFUSAL):
        sp.gp_regression(A, Y, 0.01)


def test_it_is_refused_in_every_application_and_under_a_trace():
    K = trend(YEARS)
    A = build("approximate", K)
    for call in [
        lambda: sp.gp_regression(A, Y, 1.0),
        lambda: A.logdet(0.01),
        lambda: A.solve(Y, 0.01),
        lambda: A.eigenpairs(3),
        lambda: sp.kernel_pca(A, 3),
        lambda: sp.spectral_clustering(A, 3, key=key()),
        lambda: sp.gp_elbo(K, A.indices, Y, 0.01),
    ]:
        with pytest.raises(ValueError, match=REFUSAL):
            call()
    assert np.isnan(jax.jit(sp.Approximation.logdet)(A, 0.01))
    # As a matrix it is right, and so is what does not depend on the lost term.
    values = np.linalg.eigvalsh(dense_trend(YEARS, YEARS))
    assert_close(A.eigenpairs(1)[0], values[-1:], 1e-5)
    assert_close(A.logdet(1e6), np.log(values + 1e6).sum(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("remedy", ["centre", "float64"])
@pytest.mark.precision
def test_the_remedies_give_the_exact_answer(remedy):
    origin = 2005 * (remedy == "centre")
    t, new = YEARS - origin, NEW - origin
    with jax.enable_x64(remedy == "float64"):
        A = sp.nystrom(trend(t), np.arange(N))
        mean = sp.gp_regression(A, Y, 0.01).mean(new)
    assert_close(mean, exact_mean(dense_trend, t, Y, 0.01, new), 5e-3)


def test_with_no_kernel_to_inspect_the_misfit_shows_it():
    A = build("approximate", dense_trend(YEARS, YEARS).astype(np.float32))
    with pytest.raises(ValueError, match="leaves much of `y`.*" + REFUSAL[9:]):
        sp.gp_regression(A, Y, 0.01)
    with pytest.raises(ValueError, match=REFUSAL):
        sp.kernel_pca(A, 2)


def test_a_kernel_whose_whole_rank_was_found_has_lost_nothing():
    A = build("nystrom", sp.KernelMatrix(sp.Linear(), YEARS))
    expected = NEW * (YEARS @ Y) / (YEARS @ YEARS + 0.01)
    assert_close(sp.gp_regression(A, Y, 0.01).mean(NEW), expected, 1e-4)
    assert sp.kernel_pca(A, 2).eigenvalues[1] == 0


@pytest.mark.precision
def test_a_negligible_term_and_a_close_fit_at_low_noise_pass():
    t = np.linspace(0, 1, N)
    for variance, y, noise in [(1e-9, normal(N), 0.01), (0.0, np.sin(t), 1e-7)]:
        gp = sp.gp_regression(build("approximate", trend(t, variance)), y, noise)
        expected = exact_mean(lambda s, t: rbf(s, t, 1.0), t, y, noise, t[:3] + 0.5)
        assert_close(gp.mean(t[:3] + 0.5), expected, 2e-3)


Z = normal(N, 3, seed=2)
DROWNED = {
    "units": Z * [1e4, 10, 1],
    "offsets": Z + np.array([2000, 1990, 0]),
    "nearly equal": np.c_[1e3 * Z[:, :2], 1e3 * Z[:, 0] + Z[:, 2]],
    "timestamps": np.c_[1.7e9 + 1e7 * Z[:, 0], Z[:, 1:] > 0],
}


def components(x, count=3):
    return np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[:count] ** 2


@pytest.mark.parametrize("name", DROWNED)
def test_eigenvalues_that_a_large_column_drowns_are_refused(name):
    A = build("approximate", sp.KernelMatrix(sp.Linear(), x := DROWNED[name]))
    for call in [
        lambda: A.eigenpairs(3),
        lambda: sp.kernel_pca(A, 3),
        lambda: sp.kernel_pca(A, 3, center=False),
        lambda: sp.spectral_clustering(A, 3, key=key()),
    ]:
        with pytest.raises(ValueError, match=REFUSAL):
            call()
    assert_close(A.eigenpairs(1)[0], [np.linalg.norm(x, 2) ** 2], 1e-5)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    if name != "nearly equal":
        pca = sp.kernel_pca(build("approximate", sp.KernelMatrix(sp.Linear(), x)), 3)
        np.testing.assert_allclose(pca.eigenvalues, components(x), 1e-4)


@pytest.mark.parametrize(
    ("kernel", "model"),
    [
        (jnp.dot, "nystrom"),
        # The constant counts in the rank, and centring then removes it.
        (sp.Linear() + 1e8, "nystrom"),
        pytest.param(sp.Polynomial(2), "nystrom", marks=pytest.mark.slow),
        pytest.param(sp.Linear(), "spectral_shift", marks=pytest.mark.slow),
        pytest.param(sp.Linear(), "ensemble", marks=pytest.mark.slow),
    ],
)
def test_they_are_refused_for_any_dot_product_and_model(kernel, model):
    A = build(model, sp.KernelMatrix(kernel, Z * [1e4, 1e4, 1]))
    with pytest.raises(ValueError, match=REFUSAL):
        sp.kernel_pca(A, 4 if isinstance(kernel, sp.Polynomial) else 3)


@pytest.mark.parametrize("width", [3, 40])
def test_dependent_columns_rightly_give_zero_eigenvalues(width):
    x = Z[:, :2] @ normal(2, width, seed=3)
    pca = sp.kernel_pca(build("approximate", sp.KernelMatrix(sp.Linear(), x)), 3)
    assert_close(pca.eigenvalues, components(x), 1e-5)


def test_a_callable_of_distances_may_have_fewer_distinct_points_than_columns():
    x = Z[np.arange(N) % 2]
    K = sp.KernelMatrix(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / 2), x)
    expected = np.linalg.eigvalsh(rbf(x, x, 1.0))[:-4:-1]
    assert_close(build("nystrom", K).eigenpairs(3)[0], expected, 1e-5)


@pytest.mark.slow
def test_float64_finds_what_a_large_column_drowns(x64):
    A = build("approximate", sp.KernelMatrix(sp.Linear(), x := DROWNED["units"]))
    np.testing.assert_allclose(sp.kernel_pca(A, 3).eigenvalues, components(x), 1e-6)
