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


@pytest.mark.parametrize("name", cases([*MODELS, *COMPOSITES], slow=["meka"]))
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
