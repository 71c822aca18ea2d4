"""`directions=True`, and GPs on `along`, against dense algebra on `x @ matrix`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import cases
from reference import assert_close, counting_programs, key, normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp
from jaxspsd.core.entry import entry
from jaxspsd.gp.learning.data import read_table
from jaxspsd.gp.learning.directions import _is_better, _judges
from jaxspsd.gp.learning.job import Job

N, AXIS = 400, np.array([1.0, -1.0, 0.5, 1.0]) / 1.8
X, NEW, ERRORS = normal(N, 4), 0.7 * normal(300, 4, seed=1), 0.1 * normal(N, seed=2)
fit = functools.partial(sp.fit_gp, sp.Matern(1.5, np.ones(4)), key=key())


def ridge(x):
    return np.sin(2 * x[:, :4] @ AXIS)


Y = ridge(X) + ERRORS


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values, float))))


def scaled(kernel):
    return np.asarray(kernel.matrix, float) / np.asarray(kernel.kernel.lengthscale)


def entries(kernel, a, b):
    a, b = (np.asarray(points) @ scaled(kernel) for points in (a, b))
    return float(kernel.kernel.variance) * peer.Matern(nu=1.5)(a, b)


def exact(gp, x, y, new):
    noisy = entries(gp.kernel, x, x) + float(gp.noise) * np.eye(len(x))
    cross, level = entries(gp.kernel, new, x), float(gp.prior_mean)
    weights = np.linalg.solve(noisy, cross.T).T
    return level + weights @ (y - level), entries(
        gp.kernel, new, new
    ) - weights @ cross.T


def test_it_finds_the_direction_and_is_the_exact_gp_along_it():
    gp = fit(X, Y, directions=True)
    leading = np.linalg.svd(scaled(gp.kernel))[0][:, 0]
    assert gp.converged and abs(leading @ AXIS) > 0.999 * np.linalg.norm(AXIS)
    assert rms(gp.mean(NEW) - ridge(NEW)) < 0.3 * rms(fit(X, Y).mean(NEW) - ridge(NEW))
    mean, joint = exact(gp, X, Y, NEW[:30])
    assert_close(gp.predict(NEW[:30])[0], mean, 1e-3)
    assert_close(gp.covariance(NEW[:30]), joint, 1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_where_the_columns_are_the_directions_it_is_the_fit_without(seed):
    x = normal(N, 4, seed=seed + 3)
    y = np.sin(2 * x[:, 0]) * np.cos(3 * x[:, 1]) + 3 * ERRORS
    gp, plain = fit(x, y, directions=True), fit(x, y)
    assert np.array_equal(gp.kernel.matrix, np.eye(4))
    assert eqx.tree_equal((gp.kernel.kernel, gp.noise), (plain.kernel, plain.noise))
    assert_close(gp.mean(NEW), plain.mean(NEW), 1e-3)


def test_raw_units_and_one_length_scale_change_nothing():
    units, offsets = np.array([1e-3, 1e3, 1, 60]), np.array([5, 1.7e9, 0, -300])
    raw, new = (pd.DataFrame(x * units + offsets, columns=[*"abcd"]) for x in (X, NEW))
    gp = sp.fit_gp(sp.Matern(1.5), raw, Y, key=key(), directions=True)
    assert rms(gp.mean(new[[*"dcba"]]) - ridge(NEW)) < 0.04
    again = sp.gp_regression(
        sp.vecchia(sp.KernelMatrix(gp.kernel, raw), gp.noise, key=key(), neighbours=N),
        Y,
        prior_mean="constant",
    )
    assert_close(again.mean(new), gp.mean(new), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_points_of_any_type_and_shape_are_turned(dtype):
    x, new = ((1000 * a).astype(dtype).reshape(-1, 2, 2) for a in (X, NEW))
    assert rms(fit(x, Y, directions=True).mean(new) - ridge(NEW)) < 0.04


def test_the_second_fit_and_a_new_table_compile_nothing_more():
    fit(X, Y, directions=True)
    with counting_programs() as programs:
        fit(NEW.repeat(2, axis=0)[:N] + X, Y + X[:, 0], directions=True)
    assert not programs


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [True, False])
def test_on_hundreds_of_columns_it_helps_or_does_no_harm(is_mixed):
    x, new = normal(700, 150), normal(500, 150, seed=1)

    def f(x):
        return ridge(x) if is_mixed else np.sin(2 * x[:, 0]) + np.tanh(2 * x[:, 1])

    y = f(x) + 0.1 * normal(700, seed=2)
    with pytest.warns(
        RuntimeWarning, match="floor"
    ):  # Idle columns stand in for noise.
        before, after = (
            sp.fit_gp(sp.Matern(1.5, np.ones(150)), x, y, key=key(), directions=choice)
            for choice in (False, True)
        )
    ratio = rms(after.mean(new) - f(new)) / rms(before.mean(new) - f(new))
    assert ratio < (0.8 if is_mixed else 1.03)


@pytest.mark.slow
def test_on_many_rows_it_is_refined_saved_updated_and_drawn_from(tmp_path):
    x = normal(2700, 4)
    y = ridge(x) + 0.1 * normal(2700, seed=2)
    first = fit(x[:2500], y[:2500], directions=True, rank=32, neighbours=32)
    assert first.refinement.converged and rms(first.mean(NEW) - ridge(NEW)) < 0.02
    sp.save(tmp_path / "gp.npz", first)
    gp = sp.load(tmp_path / "gp.npz", kernel=first.kernel).update(x[2500:], y[2500:])
    mean, joint = exact(gp, x, y, NEW[:20])
    assert rms((gp.mean(NEW[:20]) - mean) / joint.diagonal() ** 0.5) < 0.2
    draws = gp.sample(NEW[:20], 2000, key=key())
    np.testing.assert_allclose(draws.var(axis=0), gp.predict(NEW[:20])[1], 0.15)
    other = eqx.tree_at(lambda k: k.matrix, first.kernel, replace_fn=lambda m: 2 * m)
    with pytest.raises(ValueError, match="lacks the `matrix`"):
        sp.load(tmp_path / "gp.npz", kernel=other)


def test_it_combines_with_a_trend_error_bars_outputs_and_a_held_variance():
    x = pd.DataFrame(X + [0, 0, 0, 2000], columns=["a", "b", "c", "year"])
    bars = 0.01 * (1 + np.arange(N) % 3)
    y = np.c_[Y + 0.5 * X[:, 3], 1e3 * (Y - 0.5 * X[:, 3])]
    options = {"trend": ["year"], "noise": bars, "fixed": lambda k: k.variance}
    gp = fit(x, y, directions=True, scale_outputs=True, **options)
    assert gp.kernel.kernel.variance == 1 and not np.allclose(
        gp.kernel.matrix, np.eye(4)
    )
    noisy = entries(gp.kernel, X, X) + np.diag(float(gp.noise_factor) * bars)
    for output in range(2):
        gls = sm.GLS(y[:, output], sm.add_constant(x.year.to_numpy()), noisy).fit()
        assert (np.abs(gp.coefficients[:, output] - gls.params) < 0.02 * gls.bse).all()


@pytest.mark.slow
def test_a_sum_of_kernels_and_an_earlier_result_can_be_the_start():
    kernel = sp.RBF() + 0.5 * sp.Matern(2.5, 3.0)
    gp = sp.fit_gp(kernel, X, Y, key=key(), directions=True)
    again = sp.fit_gp(gp.kernel, X, Y, key=key(), directions=True)
    assert max(rms(each.mean(NEW) - ridge(NEW)) for each in (gp, again)) < 0.04


@pytest.mark.slow
def test_each_member_of_a_sweep_makes_its_own_choice():
    ys = jnp.array(
        np.stack([Y, np.sin(2 * X[:, 0]) * np.cos(3 * X[:, 1]) + 3 * ERRORS])
    )
    ys = jnp.vstack([ys, jnp.nan * ys[:1]])
    gps = jax.jit(jax.vmap(lambda y: fit(X, y, directions=True)))(ys)
    means = jax.vmap(lambda gp: gp.mean(NEW))(gps)
    assert rms(means[0] - ridge(NEW)) < 0.04 and np.isnan(means[2]).all()
    assert np.array_equal(gps.kernel.matrix[1], np.eye(4))


@pytest.mark.slow
def test_a_prediction_has_its_gradient_in_the_new_point():
    gp = fit(X, Y, directions=True)
    slope = jax.grad(lambda point: gp.mean(point[None])[0])(jnp.zeros(4))
    assert_close(slope, 2 * AXIS, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 2100])
def test_a_mesh_finds_it_too(n):
    x, mesh = normal(n, 4, dtype="f4"), jax.make_mesh((4,), ("rows",))
    y = np.float32(ridge(x) + 0.1 * normal(n, seed=2))
    split = jax.device_put((x, y), jax.NamedSharding(mesh, jax.P("rows")))
    gp = fit(*split, directions=True, rank=16, neighbours=32, trend=[0])
    assert rms(gp.mean(NEW) - ridge(NEW)) < 0.05


@pytest.mark.filterwarnings("ignore:The noise stopped", "ignore:A length scale")
@pytest.mark.parametrize("shape", cases([(1, 4), (3, 4), (20, 1)], quick=[(3, 4)]))
def test_a_tiny_table_gets_a_model(shape):
    x = normal(*shape)
    gp = sp.fit_gp(sp.RBF(), x, Y[: len(x)], key=key(), directions=True)
    assert np.isfinite(gp.predict(x)).all()


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (sp.RBF().on([0, 1]), {}, r"mixes all the columns.*\.on\(\[0, 1\]\)"),
        (sp.RBF() + sp.Linear(), {}, "mixes all the columns.*use `trend`"),
        (sp.RBF() * sp.Periodic(1.0), {}, "mixes all the columns"),
        (sp.RBF(), {"fixed": lambda k: k.lengthscale}, "`fixed` cannot hold one"),
        (sp.RBF(), {"log_prior": lambda k, noise: 0.0}, "cannot take a `log_prior`"),
        (sp.RBF(), {"directions": 2}, "`directions` must be"),
        (sp.RBF(np.ones(3)), {}, "`lengthscale` must be a scalar or one per"),
    ],
)
def test_what_it_cannot_combine_with_is_refused_by_name(kernel, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sp.fit_gp(kernel, X, Y, key=key(), **{"directions": True} | options)


def test_a_small_difference_of_like_columns_gets_its_own_axis():
    def table(hidden):
        a, b, c, d = hidden.T
        y = np.sin(2 * a) * np.cos(c) + 0.5 * np.sin(d) + 0.3 * np.sin(2 * b)
        return np.c_[a, a + 0.02 * b, c, d], y

    def error_beside_a_fit_that_is_told(hidden):
        (x, y), (new, truth) = table(hidden), table(NEW)
        found, told = fit(x, y + ERRORS, directions=True), fit(hidden, y + ERRORS)
        return rms(found.mean(new) - truth) / rms(told.mean(NEW) - truth)

    tables = (normal(N, 4, seed=seed) for seed in range(3, 8))
    assert np.median([*map(error_beside_a_fit_that_is_told, tables)]) < 1.2


@pytest.mark.slow
def test_constant_copied_and_idle_columns_do_not_spoil_the_axes():
    def widened(x):
        return np.c_[x, np.ones(len(x)), x[:, 0], normal(len(x), seed=9)]

    gp = sp.fit_gp(sp.Matern(1.5), widened(X), Y, key=key(), directions=True)
    assert rms(gp.mean(widened(NEW)) - ridge(NEW)) < 0.04


@pytest.mark.parametrize(("judges", "others"), [(1, 1), (1, -1), (-1, 1)])
def test_both_the_judges_and_the_whole_table_must_gain(judges, others):
    job = Job.of(sp.Matern(1.5), X, key())
    data = read_table(job.K, Y, 0.0, job.plan, "constant")
    gains = jnp.where(entry(_judges)(data), judges, others).astype(job.K.dtype)
    assert bool(_is_better(data, gains)) == (judges == others)
