"""What a fit says of itself: its summary, its `repr`, and its warnings at an edge."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from reference import key, normal
from sklearn.gaussian_process import kernels as peer

import jaxspsd as sp

X = pd.DataFrame(normal(150, 2), columns=["east", "north"])
FIELD = np.sin(2 * X.east) + 0.5 * X.north
Y = FIELD + 0.2 * normal(150, seed=1)
fit = functools.partial(sp.fit_gp, key=key())


def numbers_after(label, text):
    (line,) = re.findall(rf"{label}  +([-\d].*)", text)
    return [float(number) for number in line.split()]


def test_the_summary_has_each_value_by_name_and_true_leave_one_out_figures():
    gp = fit(sp.Matern(1.5, np.ones(2)), X, Y)
    text, scales = gp.summary(), np.asarray(gp.kernel.lengthscale, float)
    kernel = float(gp.kernel.variance) * peer.Matern(scales, nu=1.5)
    inverse = np.linalg.inv(kernel(X) + float(gp.noise) * np.eye(150))
    errors = inverse @ (Y - float(gp.prior_mean)) / inverse.diagonal()
    expected = {
        "east": scales[0],
        "north": scales[1],
        "Noise +variance": gp.noise,
        "RMSE, at the fit": np.sqrt(np.mean(errors**2)),
        "intervals, %": 100 * np.mean(errors**2 * inverse.diagonal() < 1.96**2),
    }
    for label, value in expected.items():
        assert numbers_after(label, text) == pytest.approx([float(value)], 5e-3)
    assert "the exact GP on 150 rows, in float32" in text and "converged in" in text
    assert repr(text) == str(text) and max(map(len, text.splitlines())) <= 88


def test_the_summary_has_the_trend_the_sphere_and_the_refinement():
    x = (10 * X).assign(height=normal(150, seed=2), site=np.arange(150) % 5)
    kernel = sp.RBF(900.0).on_sphere("east", "north") + sp.Group(0.3).on("site")
    K = sp.KernelMatrix(kernel, x)
    P = sp.vecchia(K, 0.1, key=key(), rank=10, neighbours=20)
    gp = sp.gp_regression(P, Y, trend=["height"], refine=K)
    text, expected = gp.summary(), [gp.coefficients[1], gp.standard_errors[1]]
    assert numbers_after("height", text) == pytest.approx(np.array(expected), 0.05)
    assert numbers_after("chord of east, north", text) == [900]
    assert numbers_after(r"\+ Group +variance +site", text) == [0.3]
    assert "rank 10, 20 neighbours" in text and f"{gp.refinement.passes} pass" in text
    assert gp.refinement.converged and "To come closer" not in text
    short = sp.gp_regression(P, Y, refine=K, passes=1, tolerance=1e-6)
    assert "enable float64, or raise `passes`" in short.summary()


def test_the_summary_of_along_has_how_far_each_column_may_move():
    kernel = sp.RBF(2.0).along([[3.0, 4.0], [-0.1, 0.0]])
    text = fit(kernel, X, Y, noise=0.1, steps=0).summary()
    assert numbers_after("east", text) == [0.4] and numbers_after("north", text) == [20]
    assert re.search("direction 0 +\\+north -east\n", text)


def test_every_result_prints_in_a_few_lines_under_a_trace_too():
    K = sp.KernelMatrix(sp.RBF(0.7), X)
    A, y = sp.approximate(K, 20, key=key()), Y.to_numpy()

    def results(y):
        return [
            sp.gp_regression(A, y, 0.25),
            sp.pcg(K, y, 0.25, preconditioner=A),
            sp.kernel_ridge(K, y, 0.25, preconditioner=A),
        ]

    texts = [*map(repr, results(y)), *map(repr, jax.vmap(results)(np.stack([y, y])))]
    jax.eval_shape(lambda y: texts.extend(map(repr, results(y))), y)
    texts += map(
        repr, [K, sp.kernel_pca(A, 2), sp.spectral_clustering(A, 2, key=key())]
    )
    assert all(len(text) < 300 and text.count("\n") < 8 for text in texts)
    assert "RBF(lengthscale=0.7, variance=1)" in texts[0] and "noise=0.25" in texts[0]


def test_a_summary_under_a_trace_is_refused():
    A = sp.approximate(sp.KernelMatrix(sp.RBF(0.7), X), 20, key=key())
    with pytest.raises(TypeError, match="`summary` needs values"):
        jax.jit(lambda y: sp.gp_regression(A, y, 0.1).summary())(Y.to_numpy())


def test_exact_values_get_a_warning_of_the_noises_floor():
    with pytest.warns(RuntimeWarning, match="noise stopped at its floor"):
        assert fit(sp.Matern(1.5, np.ones(2)), X, FIELD).converged


def test_a_length_scale_below_the_spacing_gets_a_warning():
    t, held = np.arange(150.0), {"fixed": lambda k: k.lengthscale}
    with pytest.warns(RuntimeWarning, match="below the data's spacing.* is 5 of them"):
        fit(sp.RBF(0.2), t, Y, noise=0.1, learn_noise=False, **held)
    assert fit(sp.RBF(0.6), t, Y, noise=0.1, learn_noise=False, **held).converged
