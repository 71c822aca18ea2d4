"""A small sample of `make stress`, and proof that its judge can tell a wrong answer."""

import jax
import numpy as np
import pytest
from stress import judge
from stress.problems import Form, Problem

import jaxspsd as sp

pytestmark = pytest.mark.precision
SMOOTH = Form("rbf", 2, range(1100, 1150), "float32")
ROUGH = Form("matern 1.5", 6, range(2200, 2300), "float32")


@pytest.mark.slow
@pytest.mark.parametrize("method", judge.POSTERIORS)
@pytest.mark.parametrize("form", [SMOOTH, ROUGH], ids=str)
def test_random_posteriors_are_right_or_admit_their_error(form, method):
    for index in range(6):
        problem = Problem(0, index, form)
        verdict = judge.judge(problem, method)
        assert verdict.name in (judge.RIGHT, judge.COARSE), (problem.name, verdict)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [m for m in judge.METHODS if m.startswith("refined")]
)
def test_random_refinements_know_their_error(method):
    for index in range(6):
        problem = Problem(0, index, SMOOTH)
        verdict = judge.judge(problem, method)
        assert verdict.name in (judge.RIGHT, judge.COARSE), (problem.name, verdict)


@pytest.mark.slow
def test_an_error_that_lingers_at_a_few_replicated_sites_is_seen():
    # A few of its 141 sites are far from every column, and the passes stall there.
    problem = Problem(0, 152)
    assert problem.name.startswith("repeats, n 882")
    assert judge.judge(problem, "refined low rank").name in (judge.RIGHT, judge.COARSE)


@pytest.mark.slow
def test_damping_barely_widens_a_posterior_that_is_a_few_eps_of_the_prior():
    problem = Problem(1231, 42)
    assert np.median(problem.exact_variance) < 30 * 2.0**-23 * problem.variance
    gp = judge.POSTERIORS["vecchia"](
        problem.matrix("float32"), problem.y, problem.noise
    )
    miss = judge.Miss.of(problem, *np.asarray(gp.predict(problem.x_new), float))
    assert miss.is_honest() and miss.is_within(0.4, 1.35), str(miss)


@pytest.mark.slow
def test_a_gain_is_kept_when_round_off_hides_a_later_pass():
    problem, rng = Problem(0, 12, SMOOTH), np.random.default_rng(0)
    K, noise = problem.matrix("float32"), 1e-4 * problem.variance
    P = sp.vecchia(K, noise, key=jax.random.key(0), rank=32, neighbours=48)
    dense = problem.dense_matrix()
    smoother = np.linalg.solve(dense + noise * np.eye(len(dense)), dense)
    extra = problem.variance**0.5 * rng.normal(size=len(dense))

    def error(y, **options):
        mean = sp.gp_regression(P, y, **options).mean(problem.x)
        return np.linalg.norm(np.asarray(mean, float) - smoother @ y)

    # Targets far noisier than the GP is told magnify its round-off, which differs for each.
    ends = []
    for y in (problem.y + size * extra for size in (0.1, 0.2, 0.3)):
        half = error(y) / 2
        has_gained = [error(y, refine=K, passes=k) < half for k in (3, 4, 5, 6, 32)]
        assert has_gained == sorted(has_gained)
        ends.append(has_gained[-1])
    assert any(ends)


@pytest.mark.slow
@pytest.mark.parametrize("form", [SMOOTH, ROUGH], ids=str)
def test_random_fits_predict_as_well_as_the_kernel_that_drew_them(form):
    for index in range(2):
        problem = Problem(0, index, form)
        verdict = judge.judge(problem, "fit_gp")
        assert verdict.name == judge.RIGHT, (problem.name, verdict)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y_factor", "noise_factor", "expected"),
    [
        (1, 1, judge.RIGHT),
        (2, 1, judge.WRONG),
        (1, 0.2, judge.WRONG),
        (1, 10, judge.WRONG),
        (np.nan, 1, judge.REFUSED),
    ],
)
def test_the_judge_sees_a_spoilt_method(monkeypatch, y_factor, noise_factor, expected):
    def spoilt(K, y, noise):
        # Round-off spoils float32 alone.
        factor = noise_factor if K.dtype == np.float32 else 1
        P = sp.vecchia(K, factor * noise, key=jax.random.key(0))
        return sp.gp_regression(P, y_factor * y)

    monkeypatch.setitem(judge.POSTERIORS, "vecchia", spoilt)
    assert judge.judge(Problem(0, 0, SMOOTH), "vecchia").name == expected
