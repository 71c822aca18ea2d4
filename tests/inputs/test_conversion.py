"""An input's type may say more than its numbers. That is honoured, or refused by name."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, rbf

import jaxspsd as sp

X, Y = cloud(), normal(N, dtype=np.float32)
FRAME = pd.DataFrame(X, columns=list("abcde"))
SHUFFLE = np.random.default_rng(0).permutation(N)


def on_new_points(K):
    """Everything that takes new points."""
    A = sp.nystrom(K, COLUMNS)
    gp = sp.gp_regression(A, Y, 0.1)
    return {
        "features": A.features,
        "variance": lambda x: gp.predict(x)[1],
        "mean": gp.mean,
        "ridge": sp.kernel_ridge(K, Y, 0.1, preconditioner=None).predict,
        "pca": sp.kernel_pca(A, 2).transform,
        "clustering": sp.spectral_clustering(A, 2, key=key()).predict,
        "cross": lambda x: K.cross(x) @ Y,
        "block": lambda x: K.cross(x).to_dense(),
    }


def test_new_points_are_matched_by_column_name():
    for use in on_new_points(lazy(FRAME)).values():
        np.testing.assert_array_equal(use(FRAME[list("cedab")]), use(X))
        np.testing.assert_array_equal(use(pd.DataFrame(X)), use(X))
        difference = r"`x_new` must have the columns.*lacks \['b'\] and has \['z'\]"
        with pytest.raises(ValueError, match=difference):
            use(FRAME.rename(columns={"b": "z"}))


def test_an_empty_frame_of_mixed_columns_is_refused_with_its_own_shape():
    with pytest.raises(ValueError, match=r"at least one point.*\(0, 6\)"):
        lazy(FRAME.assign(f=True)[:0])


def test_no_new_points_give_empty_results():
    for use in on_new_points(lazy(FRAME)).values():
        assert use(X[:0]).shape == use([]).shape == (0, *use(X).shape[1:])


def test_landmarks_are_matched_by_column_name():
    A = sp.nystrom(lazy(FRAME), sp.Landmarks(FRAME.iloc[COLUMNS, ::-1]))
    assert_close(A.to_dense(), sp.nystrom(lazy(FRAME), COLUMNS).to_dense(), 1e-5)


def test_rows_in_another_order_are_refused():
    K, y = lazy(FRAME), pd.Series(Y)
    A, shuffled = sp.nystrom(K, COLUMNS), y.iloc[SHUFFLE]
    for name, call in [
        ("y", lambda: sp.gp_regression(A, shuffled, 0.1)),
        ("noise", lambda: A.logdet(shuffled**2)),
        ("other", lambda: K @ shuffled),
        ("noise", lambda: sp.nystrom(lazy(X), COLUMNS).solve(y, shuffled**2)),
        ("y", lambda: sp.RBF()(FRAME.iloc[0], FRAME.iloc[1, ::-1])),
    ]:
        with pytest.raises(ValueError, match=f"index of `{name}`.*in another order"):
            call()
    for labels in (y.index, y.index + 1000):
        assert_close(K @ y.set_axis(labels), rbf(X, X) @ Y, 1e-5)
    assert np.isnan(jax.jit(lambda K: K @ shuffled)(K)).all()


def test_a_frame_as_the_matrix_keeps_its_labels():
    K = pd.DataFrame(rbf(X, X).astype(np.float32))
    A = sp.nystrom(K, COLUMNS)
    assert_close(A.features(K), sp.nystrom(K.to_numpy(), COLUMNS).features(K), 1e-6)
    for call in [
        lambda: sp.nystrom(K.iloc[:, SHUFFLE], COLUMNS),
        lambda: A.features(K.iloc[:, SHUFFLE]),
        lambda: A.solve(pd.Series(Y).iloc[SHUFFLE], 0.1),
    ]:
        with pytest.raises(ValueError, match="in another order"):
            call()


class Quantity(np.ndarray):
    unit = "metre"


CARRIERS = {
    "masked array, and 1 of": lambda a: np.ma.masked_equal(a, a.flat[0]),
    "sparse BCOO": sparse.BCOO.fromdense,
    "sparse coo_array": scipy.sparse.coo_array,
    "physical unit": lambda a: a.view(Quantity),
    "datetime64": lambda a: np.zeros(a.shape, "datetime64[s]"),
}


@pytest.mark.parametrize("message", CARRIERS)
def test_what_cannot_be_honoured_is_refused_in_every_argument(message):
    wrap, A = CARRIERS[message], sp.nystrom(lazy(X), COLUMNS)
    for name, call in {
        "x": lambda: lazy(wrap(X)),
        "K": lambda: sp.nystrom(wrap(X @ X.T), COLUMNS),
        "y": lambda: A.solve(wrap(Y), 0.1),
        "noise": lambda: A.logdet(wrap(Y**2)),
        "x_new": lambda: A.features(wrap(X)),
        "z": lambda: sp.Landmarks(wrap(X)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=f"`{name}`.*{message}"):
            call()


def test_harmless_containers_give_the_plain_result():
    for x in (np.ma.array(X), FRAME.rename(columns={"a": "units"}).astype("Float32")):
        assert_close(lazy(x).to_dense(), rbf(X, X), 1e-5)


def test_durations_keep_their_unit():
    t = np.arange(N).astype("timedelta64[s]")
    K = lazy(t)
    assert_close(K.cross(t).to_dense(), rbf(np.arange(N), np.arange(N)), 1e-5)
    with pytest.raises(TypeError, match=r"timedelta64\[ms\], but `x` had.*\[s\]"):
        K.cross(t.astype("timedelta64[ms]"))
    with pytest.raises(ValueError, match="`x` must be finite.*NaT"):
        lazy(np.append(t, np.timedelta64("NaT", "s")))


def equal(a, b):
    return (a == b).all() * 1.0


def divides_the_difference(a, b):
    return jnp.exp(-jnp.sum(((a - b) / 1.5) ** 2) / 2)


def squares_the_difference(a, b, scale=1.5):
    return jnp.exp(-jnp.sum((a - b) ** 2) / (2 * scale**2))


STEPS = np.arange(4)


@pytest.mark.precision
def test_wide_integers_stay_exact_for_a_callable():
    x = 10**8 + STEPS
    for kernel, expected in [
        (equal, np.eye(4)),
        (divides_the_difference, rbf(STEPS, STEPS)),
        (sp.RBF(1.5) * equal, np.eye(4)),
    ]:
        K = sp.KernelMatrix(kernel, x)
        assert_close(K.to_dense(), expected, 1e-6)
        assert_close(K.cross(x[::-1]).to_dense(), expected[::-1], 1e-6)
    traced = jax.jit(lambda x: sp.KernelMatrix(equal, x).to_dense())
    np.testing.assert_array_equal(traced(x.astype(np.int32)), np.eye(4))
    with pytest.raises(ValueError, match="`x_new` has more digits"):
        sp.KernelMatrix(equal, x).cross(x + 0.5).to_dense()


@pytest.mark.parametrize(
    ("x", "scale"),
    [
        (np.array([0, 100, 200, 255], np.uint8), 100.0),
        (np.array([False, True, True, False]), 1.0),
        (100_000 * STEPS, 1e5),
        (10**8 * STEPS + 1, 1e8),
    ],
)
def test_arithmetic_on_integers_never_wraps_around(x, scale):
    K = sp.KernelMatrix(functools.partial(squares_the_difference, scale=scale), x)
    assert_close(K.to_dense(), rbf(x, x, scale), 1e-6)


@pytest.mark.parametrize(
    ("kernel", "x"),
    [
        (squares_the_difference, 10**8 + STEPS),
        (squares_the_difference, 1e9 + STEPS),
        (squares_the_difference, 1e6 + 0.7 * STEPS),
        (lambda a, b: squares_the_difference(a / 1, b / 1), 10**8 + STEPS),
        (equal, 10**12 + STEPS),
        (sp.RBF(), 2**60 + 2**30 + STEPS),
    ],
)
def test_digits_that_a_kernel_needs_and_cannot_get_are_refused(kernel, x):
    with pytest.raises(ValueError, match="`x` has more digits.*Centre.*float64"):
        sp.KernelMatrix(kernel, x)


def test_rounding_that_the_kernel_does_not_feel_passes():
    x = 1e9 + 77.7 * STEPS
    wide = functools.partial(squares_the_difference, scale=1e7)
    assert_close(sp.KernelMatrix(wide, x).to_dense(), rbf(x, x, 1e7), 1e-6)
    assert_close(sp.KernelMatrix(jnp.dot, x).to_dense(), np.outer(x, x), 1e-6)
    assert_close(sp.KernelMatrix(equal, 1e9 + 999 * STEPS).to_dense(), np.eye(4), 0)


@pytest.mark.precision
def test_the_library_kernels_keep_digits_wherever_points_enter():
    expected, x = rbf(STEPS, STEPS), (10**9 + STEPS).astype(np.int32)
    assert_close(jax.jit(lambda x: lazy(x).to_dense())(x), expected, 1e-6)
    assert_close(sp.RBF(1.5)(1e9, 1e9 + 1), expected[0, 1], 1e-6)


@pytest.mark.precision
def test_digits_beyond_float64_are_kept(x64):
    wide = 2**60 + STEPS
    inputs = [wide, wide.tolist()]
    if np.finfo(np.longdouble).nmant > 60:
        inputs += [wide.astype(np.longdouble), pd.DataFrame({"t": wide, "u": 0.5})]
    for x in inputs:
        assert_close(lazy(x).to_dense(), rbf(STEPS, STEPS), 1e-14)


def test_a_float64_model_is_refused_once_x64_is_off():
    with jax.enable_x64(True):
        K = lazy(X.astype(np.float64))
        A = sp.nystrom(K, COLUMNS)
        gp, operator = sp.gp_regression(A, Y, 0.1), sp.as_operator(A)
        pickled = pickle.dumps(gp)
    for call in [
        lambda: gp.predict(X),
        lambda: pickle.loads(pickled).predict(X),
        lambda: jax.jit(lambda gp: gp.mean(X))(gp),
        lambda: A.logdet(0.1),
        lambda: K @ Y,
        lambda: operator.mv(Y),
    ]:
        with pytest.raises(ValueError, match="built in float64.*`jax_enable_x64`"):
            call()


def test_a_float32_model_and_its_arguments_survive_a_change_of_x64():
    gp, y = sp.gp_regression(sp.nystrom(lazy(X), COLUMNS), Y, 0.1), normal(N)
    expected, _ = gp.mean(X), lazy(X) @ y
    with jax.enable_x64(True):
        assert_close(gp.mean(X), expected, 1e-6)
        assert_close(lazy(X.astype(np.float64)) @ y, rbf(X, X) @ y, 1e-13)


def test_noise_may_be_a_column_or_a_single_entry():
    A, noise = sp.nystrom(lazy(X), COLUMNS), np.linspace(0.1, 1, N)
    assert A.logdet(noise[:, None]) == A.logdet(noise)
    assert A.logdet([0.1]) == A.logdet(0.1)


def test_a_lazy_matrix_does_not_pass_for_an_array():
    for matrix in (lazy(X), lazy(X).cross(X), sp.nystrom(lazy(X), COLUMNS)):
        with pytest.raises(TypeError, match=r"is lazy.*`.to_dense\(\)`"):
            np.asarray(matrix)


def test_an_operator_is_held_to_what_an_array_is():
    def solve(matrix, *tags):
        operator = lx.MatrixLinearOperator(jnp.array(matrix), tags)
        return sp.pcg(operator, np.ones(2), 0.0, preconditioner=None).value

    assert_close(solve([[2.0, 1], [1, 2]]), [1 / 3, 1 / 3], 1e-6)
    with pytest.raises(TypeError, match="`K` must be real"):
        solve([[2, 1j], [-1j, 2]])
    with pytest.raises(ValueError, match="`K` must be symmetric"):
        solve([[2.0, 1], [0, 2]], lx.symmetric_tag)
    with pytest.raises(ValueError, match="`K` must be symmetric"):
        sp.as_operator(lx.MatrixLinearOperator(jnp.array([[2.0, 1], [0, 2]])))


def test_a_breakdown_blames_the_noise_and_a_bad_kernel_the_kernel():
    with pytest.raises(ValueError, match=r"singular or indefinite.*Raise `noise`"):
        sp.pcg(np.diag([1.0, 0.0]), np.ones(2), 0.0, preconditioner=None)
    K = sp.KernelMatrix(lambda a, b: jnp.sqrt(a @ b), X)
    with pytest.raises(ValueError, match="`K` must be finite.*`kernel`"):
        sp.pcg(K, Y, 0.1, preconditioner=None)


class Branching(eqx.Module):
    nu: float
    scale: float

    def __call__(self, a, b):
        return branching(a, b, self.nu, self.scale)


def branching(a, b, nu, scale):
    r = jnp.abs(a - b).sum() / scale
    return jnp.exp(-r) if nu == 0.5 else jnp.exp(-(r**2) / 2)


@pytest.mark.parametrize(
    "bind", [Branching, functools.partial(functools.partial, branching)]
)
def test_a_kernel_may_branch_on_a_parameter_and_the_others_stay_traced(bind):
    def dense(nu, scale):
        return sp.KernelMatrix(bind(nu=nu, scale=scale), STEPS).to_dense()

    assert_close(dense(0.5, 2.0), np.exp(-abs(STEPS - STEPS[:, None]) / 2), 1e-6)
    assert_close(dense(9.0, 2.0), rbf(STEPS, STEPS, 2), 1e-6)
    first, second = (sp.KernelMatrix(bind(nu=9.0, scale=s), STEPS) for s in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)


def test_a_kernel_that_branches_on_its_points_is_named():
    with pytest.raises(TypeError, match="`kernel` must be traceable"):
        sp.KernelMatrix(lambda a, b: 1.0 if a[0] > b[0] else 0.0, STEPS).to_dense()
