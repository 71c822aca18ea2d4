import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import COLUMNS, N, cloud, key, lazy, low_rank, normal

import jaxspsd as sp

X = cloud()
Y = normal(N, dtype=np.float32)
INDEFINITE = np.array([[1.0, 2.0], [2.0, 1.0]])


def K():
    return lazy(X)


def A():
    return sp.nystrom(K(), COLUMNS)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


def not_a_number(x, y):
    return jnp.sqrt(x @ y)


REFUSALS = {
    r"RBF\(\).*'gamma'.*takes \(lengthscale, variance\)": lambda: sp.RBF(gamma=1.0),
    r"`nu` must be.*comes first": lambda: sp.Matern(np.ones(5)),
    r"fit_gp\(\).*Pass `key=jax": lambda: sp.fit_gp(sp.RBF(), X, Y),
    r"`kernel` must be a kernel.*ndarray": lambda: sp.fit_gp(X, Y, sp.RBF(), key=key()),
    r"`y` must be finite.*Drop those rows": lambda: sp.fit_gp(
        sp.RBF(), X, spoiled(Y, np.nan), key=key()
    ),
    r"`x` must be a dense.*get_dummies": lambda: lazy(["a", "b"]),
    r"`x` must be an array of.*get_dummies": lambda: lazy(np.array([1, "b"], object)),
    r"`x_new`.*a table of one row": lambda: A().features(X[0]),
    r"got KernelMatrix. Pass `approximate": lambda: sp.kernel_pca(K(), 2),
    r"`path` must name a file.*got RBF": lambda: sp.save(sp.RBF(), "kernel.npz"),
    r"KernelMatrix is lazy, and has no `\+`.*shifted": lambda: 0.1 * np.eye(N) + K(),
    r"Approximation is lazy, and has no `\+`.*`solve`": lambda: A() + 0.1,
    r"is lazy.*`relative_error": lambda: K() - A(),
    r"cannot be indexed.*`K.columns": lambda: K()[:5, :5],
    r"`other` must be an array, but got a lazy KernelMatrix": lambda: A() @ K(),
    r"`x` must be finite.*nan": lambda: lazy(spoiled(X, np.nan)),
    r"`x` must be finite.*inf": lambda: lazy(jnp.asarray(spoiled(X, np.inf))),
    r"`x` in `float32` must be finite": lambda: lazy([1e300, 1.0]),
    r"`x` must hold at least one point": lambda: lazy(X[:0]),
    r"`x` must be a dense array of real.*complex": lambda: lazy(X * 1j),
    r"`x` must be an array of numbers": lambda: lazy([[1.0], [1.0, 2.0]]),
    r"`lengthscale` must be positive.*0": lambda: sp.RBF(0.0),
    r"`lengthscale`.*there are 5.*\(2,\)": lambda: lazy(X, [1.0, 2.0]).to_dense(),
    r"`variance` must not be negative.*-1": lambda: sp.Linear(-1),
    r"`nu` must be.*2": lambda: sp.Matern(2),
    r"`degree` must be an integer.*2.5": lambda: sp.Polynomial(2.5),
    r"`kernel` must be a kernel such as.*RBF": lambda: sp.KernelMatrix(sp.RBF, X),
    r"`kernel` must map.*shape \(5,\)": lambda: sp.KernelMatrix(jnp.add, X).diagonal(),
    r"`K` must be finite.*nan.*`kernel`": lambda: sp.nystrom(
        sp.KernelMatrix(not_a_number, X), COLUMNS
    ),
    r"`block_size` must be at least 1.*0": lambda: sp.KernelMatrix(
        sp.RBF(), X, block_size=0
    ),
    r"`K` must be a square matrix.*\(61, 5\)": lambda: sp.uniform(X, 3, key=key()),
    r"`K` must be symmetric.*by 1": lambda: sp.nystrom([[1, 1], [0, 1]], [0]),
    r"`K` must be finite.*inf": lambda: sp.nystrom([[1, 0], [0, np.inf]], [0]),
    r"`count` must be from 1 to 61.*62": lambda: sp.uniform(K(), 62, key=key()),
    r"`count` must be an integer.*2.0": lambda: sp.uniform(K(), 2.0, key=key()),
    r"`count` sets an array's shape": lambda: jax.jit(sp.uniform)(K(), 3, key=key()),
    r"`count` is 60, but `given` leaves only 59": lambda: sp.adaptive(
        K(), 60, key=key(), given=[0, 1]
    ),
    r"`key` must be one PRNG key.*0": lambda: sp.uniform(K(), 3, key=0),
    r"uniform\(\): missing.*'key'": lambda: sp.uniform(K(), 3),
    r"too many positional.*takes \(K, count, key=\.\.\.\)": lambda: sp.uniform(
        K(), 3, key()
    ),
    r"rpcholesky\(\):.*'candidates'": lambda: sp.approximate(
        K(), 3, key=key(), sampler=functools.partial(sp.rpcholesky, candidates=9)
    ),
    r"`sampler` must be.*`nystrom` is a model": lambda: sp.approximate(
        K(), 3, key=key(), sampler=sp.nystrom
    ),
    r"`model` must be.*`uniform` is a sampler": lambda: sp.meka(
        K(), 20, key=key(), model=sp.uniform
    ),
    r"`split` must add up to `count` = 6": lambda: sp.uniform_adaptive2(
        K(), 6, key=key(), split=[1, 2, 4]
    ),
    r"`epsilon` must be in": lambda: sp.column_budget(3, 0),
    r"`sketch`.*from 0 to 60.*61": lambda: sp.nystrom(K(), spoiled(COLUMNS, 61)),
    r"`sketch`.*from 0 to 60.*-1": lambda: sp.nystrom(K(), spoiled(COLUMNS, -1)),
    r"`sketch` must hold integer": lambda: sp.nystrom(K(), [0.0, 1.0]),
    r"`sketch` must hold integer column indices from": lambda: sp.nystrom(K(), [2**32]),
    r"`sketch` must be a vector": lambda: sp.nystrom(K(), X),
    r"`initial_shift` must not be negative.*-0.5": lambda: sp.spectral_shift(
        K(), COLUMNS, initial_shift=-0.5
    ),
    r"`probes` must be at least 5": lambda: sp.estimate_shift(
        K(), 5, key=key(), probes=2
    ),
    r"`y` must have shape \(61,\).*\(60,\)": lambda: A().solve(Y[1:], 0.1),
    r"`y` must be finite.*nan": lambda: A().solve(spoiled(Y, np.nan), 0.1),
    r"`noise` must not be negative.*-0.1": lambda: A().solve(Y, -0.1),
    r"`noise` must be a scalar or have shape": lambda: A().logdet([0.1, 0.1]),
    r"`noise` \+ shift must be positive.*is 0": lambda: A().solve(Y, 0.0),
    r"`noise` \+ shift must be positive.*singular": lambda: sp.spectral_shift(
        low_rank(3, np.float32), COLUMNS
    ).logdet(),
    r"`k` must be from 1 to 61": lambda: A().eigenpairs(62),
    r"`x_new` must be m points.*\(m, 5\).*\(61, 2\)": lambda: A().features(X[:, :2]),
    r"`x_new` .*\(m, 5\), but is one vector": lambda: A().features(X[0]),
    r"`x_new` must be finite": lambda: A().features(spoiled(X, np.nan)),
    r"`A` has shape \(61, 61\), but `K`": lambda: sp.relative_error(np.eye(3), A()),
    r"`A` must be an `Approximation`": lambda: sp.relative_error(K(), K()),
    r"`rank` must be at least 1.*0": lambda: sp.approximate(K(), 0, key=key()),
    r"`sampler` must be a function.*'uniform'": lambda: sp.approximate(
        K(), 3, key=key(), sampler="uniform"
    ),
    r"`tolerance` needs a `sampler`": lambda: sp.approximate(
        K(), 3, key=key(), sampler=sp.uniform, tolerance=0.1
    ),
    r"`tolerance` must be in \[0, 1\).*2": lambda: sp.approximate(
        K(), 3, key=key(), tolerance=2.0
    ),
    r"`K` must be positive semi-definite.*-3": lambda: sp.rpcholesky(
        np.diag([1.0, -3.0]), 1, key=key()
    ),
    r"`key` must be one PRNG key.*None": lambda: sp.faster(K(), COLUMNS),
    r"`samples` must be at least 12": lambda: sp.faster(
        K(), COLUMNS, key=key(), samples=5
    ),
    r"`initial_shift` must be a constant 0 with `Landmarks`": lambda: sp.spectral_shift(
        K(), sp.Landmarks(X), initial_shift=0.1
    ),
    r"`Landmarks` need a kernel": lambda: sp.nystrom(np.eye(3), sp.Landmarks(X)),
    r"`z` must be m points": lambda: sp.nystrom(K(), sp.Landmarks(X[:, :2])),
    r"`P` must have shape \(61,\)": lambda: sp.nystrom(K(), sp.Projection(X[1:])),
    r"`weights` must be one of": lambda: sp.ensemble(
        K(), 3, 2, key=key(), weights="best"
    ),
    r"`clusters` must be at most the `rank`, 5": lambda: sp.meka(K(), 5, key=key()),
    r"`links` must be a static number.*1.5": lambda: sp.meka(
        K(), 20, key=key(), links=1.5
    ),
    r"`components` must be from 1 to 12": lambda: sp.kernel_pca(A(), 13),
    r"`preconditioner` has shape \(61, 61\)": lambda: sp.pcg(
        np.eye(3), Y[:3], 0.1, preconditioner=A()
    ),
    r"`A` must be an `Approximation`.*KernelMatrix": lambda: sp.gp_regression(
        K(), Y, 0.1
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_the_error_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def by_default(K, columns):
    return sp.approximate(K, len(columns), key=key())


MODELS = [sp.nystrom, sp.prototype, sp.spectral_shift, by_default]


@pytest.mark.parametrize("model", MODELS)
def test_an_indefinite_matrix_is_named(model):
    points = np.linspace(-1, 2, 6)
    tanh = sp.KernelMatrix(lambda x, y: jnp.tanh(4 * x @ y), points)
    for matrix, columns in [(INDEFINITE, [0]), (tanh, np.arange(6))]:
        with pytest.raises(ValueError, match="`K` must be positive semi-definite"):
            model(matrix, columns)


@pytest.mark.parametrize("model", MODELS)
def test_round_off_negatives_pass_quietly(model, x64):
    matrix = low_rank(3, np.float32).astype(np.float64)
    assert np.linalg.eigvalsh(matrix).min() < -1e-8
    np.testing.assert_allclose(model(matrix, COLUMNS).to_dense(), matrix, atol=1e-4)


def test_the_default_takes_no_pivot_on_errors_in_the_matrix_itself(x64):
    matrix = low_rank(3, np.float32).astype(np.float64)
    A = by_default(matrix, COLUMNS)
    assert A.rank == 3 and np.abs(A.to_dense() - matrix).max() < 1e-5


def test_under_a_trace_bad_values_give_nan_and_a_nan_gradient():
    @jax.jit
    def run(columns, noise):
        A = sp.nystrom(K(), columns)
        return A.ok, *jax.value_and_grad(A.logdet)(noise)

    assert np.isfinite(run(COLUMNS, 0.1)[1:]).all()
    for columns, noise, ok in [
        (spoiled(COLUMNS, -1), 0.1, False),
        (COLUMNS, -1.0, True),
    ]:
        result = run(columns, noise)
        assert result[0] == ok and np.isnan(result[1:]).all()


def test_a_failed_approximation_is_refused_outside_the_trace():
    failed = jax.jit(sp.nystrom)(K(), spoiled(COLUMNS, 99))
    assert repr(failed).endswith("ok=False)")
    with pytest.raises(ValueError, match="`ok` is false"):
        failed.trace()


@pytest.mark.parametrize(
    "sampler", [sp.uniform, sp.screened_cholesky, sp.pivoted_cholesky]
)
def test_under_a_trace_a_sampler_gives_minus_one_for_bad_points(sampler):
    draw = jax.jit(lambda x: sampler(lazy(x), 5, key=key()))
    assert (draw(spoiled(X, np.nan)) == -1).all() and (draw(X) >= 0).all()


@pytest.mark.precision
def test_a_gram_matrix_that_float32_cannot_factor_is_reported():
    # Two members span one space, so their factors' Gram matrix is singular.
    x = normal(100_000, 2, dtype=np.float32)
    A = sp.ensemble(sp.KernelMatrix(sp.Linear(), x), 2, 2, key=key())
    with pytest.raises(ValueError, match="`noise` is too small.*float32"):
        A.solve(x, 1e-8)
