"""`gp_regression(..., refine=K)`, against the dense posterior in float64."""

import jax
import lineax as lx
import methods
import numpy as np
import pytest
import reference as ref
from marks import cases
from reference import assert_close, key, normal, rbf

import jaxspsd as sp
from jaxspsd.gp.learning.job import affordable_passes

N, SCALE, NOISE = 450, 0.8, 0.02
X, NEW = normal(N, 3, dtype="f4"), normal(60, 3, seed=1, dtype="f4")
Y = np.sin(2 * X[:, 0]) * X[:, 1] + NOISE**0.5 * normal(N, seed=2)
COLUMNS = np.arange(60, dtype=np.int32) * 7


def matrix(scale=SCALE, x=X, **options):
    return sp.KernelMatrix(sp.RBF(scale), x, **options)


def approximation(K=None):
    return sp.diagonal_nystrom(matrix() if K is None else K, COLUMNS)


def by_vecchia(K=None):
    return sp.vecchia(
        matrix() if K is None else K, NOISE, key=key(), rank=8, neighbours=16
    )


def exact(y=Y, noise=NOISE, scale=SCALE, x=X, new=NEW):
    """The mean and the standard deviation."""
    cross = rbf(new, x, scale)
    weights = np.linalg.solve(rbf(x, x, scale) + noise * np.eye(len(x)), cross.T)
    return weights.T @ y, np.sqrt(1 - np.sum(cross * weights.T, axis=1))


def deviations(mean, **problem):
    expected, deviation = exact(**problem)
    errors = (np.asarray(mean, float) - expected).T / deviation
    return np.sqrt(np.mean(errors**2, axis=-1)).max()


def test_each_pass_comes_closer_and_the_estimate_does_not_flatter(dtype):
    K = matrix(x=X.astype(dtype))
    A, new = approximation(K), NEW.astype(dtype)
    plain = sp.gp_regression(A, Y, NOISE)
    assert plain.refinement is None
    errors = [deviations(plain.mean(new))]
    for passes in (2, 4, 8, 32):
        gp = sp.gp_regression(A, Y, NOISE, refine=K, passes=passes)
        errors.append(deviations(gp.mean(new)))
        assert errors[-1] < 2 * gp.refinement.error
        # The estimate lags a pass behind, and the last ones gain the most.
        assert gp.refinement.converged or gp.refinement.error < 20 * errors[-1]
        assert gp.refinement.converged == (passes == 32)
        assert gp.refinement.passes == passes or passes == 32
    assert errors == sorted(errors, reverse=True) and errors[0] > 0.9 > 0.1 > errors[-1]
    assert gp.refinement.passes < 32 and gp.refinement.error.dtype == dtype
    assert_close(gp.predict(new)[0], gp.mean(new), 1e-5)
    assert_close(gp.predict(new)[1], plain.predict(new)[1], 1e-5)
    assert_close(gp.log_marginal_likelihood, plain.log_marginal_likelihood, 1e-5)
    assert repr(gp.refinement).startswith("Refinement(passes=")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nystrom", "block_nystrom", "spectral_shift", "meka"])
def test_any_model_serves(name):
    x, y = ref.cloud(), normal(ref.N, 2, seed=5)
    K, new = ref.lazy(x), ref.cloud(n=20, seed=1)
    gp = sp.gp_regression(methods.build(name, K), y, 0.05, refine=K, tolerance=0.01)
    problem = {"y": y, "noise": 0.05, "scale": ref.LENGTHSCALE, "x": x, "new": new}
    assert gp.refinement.converged and deviations(gp.mean(new), **problem) < 0.01


def test_a_stored_array_with_a_noise_for_each_row_gets_its_own_constant_mean(x64):
    K, noise = rbf(X, X, SCALE), np.geomspace(0.02, 0.5, N)
    y = np.c_[Y + 5, 3 * Y]
    weights = np.linalg.solve(K + np.diag(noise), np.ones(N))
    level = weights @ y / weights.sum()
    A, options = sp.nystrom(K, COLUMNS), {"prior_mean": "constant"}
    gp = sp.gp_regression(A, y, noise, refine=K, tolerance=1e-6, **options)
    assert abs(sp.gp_regression(A, y, noise, **options).prior_mean - level).max() > 0.01
    assert_close(gp.prior_mean, level, 1e-9)
    expected = level + exact(y - level, noise)[0]
    assert_close(gp.mean(rbf(NEW, X, SCALE)), expected, 1e-6)


@pytest.mark.precision
@pytest.mark.parametrize("noise", [1e-2, 3e-5])
def test_round_off_is_admitted_and_never_makes_the_answer_worse(noise):
    K, y = matrix(8.0), np.sin(X[:, 0] / 4) + noise**0.5 * normal(N, seed=2)
    A, problem = approximation(K), {"y": y, "noise": noise, "scale": 8.0}
    before = deviations(sp.gp_regression(A, y, noise).mean(NEW), **problem)
    gp = sp.gp_regression(A, y, noise, refine=K, tolerance=1e-9)
    after = deviations(gp.mean(NEW), **problem)
    assert not gp.refinement.converged and gp.refinement.passes < 10
    assert after <= 1.01 * before and after < 2 * gp.refinement.error


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(unit):
    K = sp.KernelMatrix(sp.RBF(SCALE, unit**2), X)
    gp = sp.gp_regression(
        approximation(K), unit * Y, NOISE * unit**2, refine=K, passes=32
    )
    assert gp.refinement.converged and deviations(gp.mean(NEW) / unit) < 0.1
    zero = sp.gp_regression(
        approximation(K), 0 * Y, NOISE * unit**2, refine=K, passes=32
    )
    assert zero.refinement.converged and not np.any(zero.mean(NEW))


@pytest.mark.slow
def test_an_update_and_a_file_keep_the_refinement(tmp_path):
    gp = sp.gp_regression(by_vecchia(), Y, refine=matrix(), tolerance=0.01)
    x, y = NEW[:10] + 0.05, np.sin(2 * NEW[:10, 0]) * NEW[:10, 1]
    grown, problem = gp.update(x, y), {"x": np.r_[X, x], "y": np.r_[Y, y]}
    unrefined = sp.gp_regression(by_vecchia(), Y).update(x, y)
    error = deviations(grown.mean(NEW), **problem)
    assert error < deviations(unrefined.mean(NEW), **problem) / 3
    for saved in (gp, grown):
        sp.save(tmp_path / "gp.npz", saved)
        loaded = sp.load(tmp_path / "gp.npz")
        assert repr(loaded.refinement) == repr(gp.refinement)
        assert_close(loaded.mean(NEW), saved.mean(NEW), 1e-5)


@pytest.mark.slow
def test_a_sweep_equals_a_loop_and_isolates_a_bad_member():
    def run(scale):
        K = matrix(scale)
        gp = sp.gp_regression(approximation(K), Y, NOISE, refine=K)
        return gp.mean(NEW), gp.refinement

    means, reports = jax.jit(jax.vmap(run))(np.float32([SCALE, -1, 2]))
    assert (
        reports.converged.tolist() == [True, False, True] and np.isnan(means[1]).all()
    )
    assert reports.passes[2] < reports.passes[0]
    assert deviations(means[0]) < 0.1 and deviations(means[2], scale=2.0) < 0.1


@pytest.mark.slow
def test_gradients_are_the_exact_gps(x64):
    x, new = X.astype(float), NEW[:5].astype(float)

    def loss(t):
        K, noise = matrix(SCALE + t[0], x), NOISE * (1 + t[1])
        y = Y + t[2] * x[:, 2] ** 2
        gp = sp.gp_regression(
            approximation(K), y, noise, refine=K, tolerance=1e-7, passes=99
        )
        return gp.mean(new + t[3]).sum()

    def dense(t):
        y, noise = Y + t[2] * x[:, 2] ** 2, NOISE * (1 + t[1])
        return exact(y, noise, SCALE + t[0], new=new + t[3])[0].sum()

    found = jax.jit(jax.grad(loss))(np.zeros(4))
    np.testing.assert_allclose(found, ref.gradient(dense, 4), 1e-5)


def swapped(x):
    return x[np.r_[:100, 101, 100, 102:N]]


OTHERS = {
    "size": (lambda: matrix(x=X[1:]), "shape"),
    "kernel": (lambda: matrix(1.01 * SCALE), "kernel is another"),
    "one point": (lambda: matrix(x=X + (np.arange(N) == 77)[:, None] * X), "points"),
    "order": (lambda: matrix(x=swapped(X)), "another order"),
    "columns": (lambda: matrix(x=X[:, :2]), "points' shape"),
    "shifted": (lambda: matrix().shifted(NOISE), "shifted"),
    "array": (lambda: rbf(X, X, SCALE), "kind"),
}


@pytest.mark.parametrize("case", cases(OTHERS, slow=["shifted"]))
def test_another_matrix_is_refused(case):
    with pytest.raises(ValueError, match=f"`refine`.*{case[1]}"):
        sp.gp_regression(approximation(), Y, NOISE, refine=case[0](), passes=32)


@pytest.mark.slow
def test_a_vecchia_and_an_array_know_their_own_too():
    with pytest.raises(ValueError, match="another order"):
        sp.gp_regression(by_vecchia(), Y, refine=matrix(x=swapped(X)), tolerance=0.01)
    K = rbf(X, X, SCALE).astype("f4")
    with pytest.raises(ValueError, match="entries are others"):
        sp.gp_regression(approximation(K), Y, NOISE, refine=K**1.01)
    operator = lx.MatrixLinearOperator(K)
    with pytest.raises(TypeError, match="operator only gives products"):
        sp.gp_regression(approximation(K), Y, NOISE, refine=operator)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"refine": None, "passes": 3}, TypeError, "needs `refine=K`"),
        ({"refine": True}, TypeError, "the matrix itself"),
        ({"refine": X}, ValueError, "`refine` must be a square matrix"),
        ({"refine": sp.RBF()}, TypeError, "`refine` must be a `KernelMatrix`"),
        ({"passes": 0}, ValueError, "`passes` must be at least 1"),
        ({"passes": 2.5}, TypeError, "`passes` must be an integer"),
        ({"tolerance": -1.0}, ValueError, "`tolerance` must be positive"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        sp.gp_regression(approximation(), Y, NOISE, **{"refine": matrix(), **options})


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 4])
def test_the_same_matrix_may_be_laid_out_anew_and_shows_its_passes(devices, capsys):
    mesh = jax.make_mesh((4,), ("rows",)) if devices > 1 else None
    K = matrix(x=np.nextafter(X, 9), block_size=50, mesh=mesh, progress=True)
    gp = sp.gp_regression(approximation(K if mesh else None), Y, NOISE, refine=K)
    assert deviations(gp.mean(NEW)) < 0.1
    jax.effects_barrier()
    last = f"gp_regression pass {gp.refinement.passes}: error {gp.refinement.error:.2g}"
    assert last in capsys.readouterr().err


@pytest.mark.slow
def test_fit_gp_refines_above_2048_rows_within_its_budget():
    assert [affordable_passes(n) for n in (9999, 10**5, 141_422)] == [32, 2, 0]
    x = normal(2100, 3, dtype="f4")
    y, options = (
        np.sin(2 * x[:, 0]) * x[:, 1],
        {"rank": 8, "neighbours": 16, "steps": 0},
    )
    errors = []
    for passes in (None, 0):
        gp = sp.fit_gp(
            sp.RBF(SCALE), x, y, key=key(), noise=0.1, passes=passes, **options
        )
        assert gp.refinement is None if passes == 0 else gp.refinement.converged
        level = float(gp.prior_mean)
        errors.append(deviations(gp.mean(NEW) - level, x=x, y=y - level, noise=0.1))
    assert errors[0] < 0.15 and errors[1] > 2 * errors[0]


def test_a_bad_array_to_refine_by_is_called_by_its_own_name():
    A = sp.nystrom(np.eye(4), np.arange(2))
    with pytest.raises(ValueError, match="`refine` must be symmetric"):
        sp.gp_regression(A, np.ones(4), 0.1, refine=np.tri(4))
