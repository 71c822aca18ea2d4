"""Every model, differentiable argument and scalar result, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import key, normal

import jaxspsd as sp

pytestmark = pytest.mark.usefixtures("x64")

N, COLUMNS = 23, np.arange(6, dtype=np.int32) * 4
X, NEW, Y = normal(N, 2), normal(3, 2, seed=1), normal(N, seed=2)
ARGUMENTS = ["x", "lengthscale", "variance", "sketch", "shift", "y", "noise", "x_new"]


def moved(array, step):
    return array + step * normal(*np.shape(array), seed=7)


def matrix(kind, t):
    kernel = sp.Matern(2.5, 1.0 + t["lengthscale"], 1.3 + t["variance"])
    K = sp.KernelMatrix(kernel, moved(X, t["x"]), block_size=12)
    new = moved(NEW, t["x_new"])
    return (K.to_dense(), K.cross(new).to_dense()) if kind == "array" else (K, new)


def sketch(kind, t):
    if kind == "landmarks":
        return sp.Landmarks(moved(X[COLUMNS] + 0.1, t["sketch"]))
    if kind == "projection":
        return sp.Projection(moved(normal(N, 6, seed=3), t["sketch"]))
    return COLUMNS


def by_model(model, shifts=False):
    def build(K, kind, t):
        shifted = shifts and kind != "landmarks"
        options = (
            {"initial_shift": 0.05 + t["shift"] if shifted else 0.0} if shifts else {}
        )
        return model(K, sketch(kind, t), key=key(), **options)

    return build


BUILDERS = {
    "nystrom": by_model(sp.nystrom),
    "diagonal_nystrom": by_model(sp.diagonal_nystrom),
    "block_nystrom": by_model(sp.block_nystrom),
    "prototype": by_model(sp.prototype),
    "faster": by_model(functools.partial(sp.faster, samples=14)),
    "spectral_shift": by_model(sp.spectral_shift, True),
    "inexact_spectral_shift": by_model(sp.inexact_spectral_shift, True),
    "faster_spectral_shift": by_model(
        functools.partial(sp.faster_spectral_shift, samples=14), True
    ),
}
COMPOSITES = {
    "approximate": lambda K, *_: sp.approximate(K, 6, key=key()),
    "ensemble": lambda K, *_: sp.ensemble(
        K, 3, 2, key=key(), model=sp.spectral_shift, weights="exponential"
    ),
    "best_of": lambda K, *_: sp.best_of(K, 6, 2, key=key(), sampler=sp.uniform),
    "meka": lambda K, _, t: sp.meka(
        K,
        9,
        key=key(),
        clusters=3,
        links=0.5,
        model=sp.spectral_shift,
        initial_shift=0.05 + t["shift"],
    ),
}


def of_the_matrix(K, A, new, t):
    """The results that depend on how a model was built."""
    return {
        "relative_error": sp.relative_error(K, A),
        "logdet": A.logdet(0.1 + t["noise"]),
        "features": jnp.sum(jnp.sin(A.features(new))),
    }


def every_result(K, A, new, t):
    y, noise = moved(Y, t["y"]), np.linspace(0.1, 0.3, N) * (1 + t["noise"])
    gp, pca = sp.gp_regression(A, y, noise), sp.kernel_pca(A, 2)
    (mean, variance), (values, vectors) = gp.predict(new), A.eigenpairs(2)
    ridge = sp.kernel_ridge(K, y, noise, preconditioner=A, rtol=1e-13)
    estimate = sp.estimate_error(K, A, key=key(), samples=8)
    return of_the_matrix(K, A, new, t) | {
        "product": y @ (A @ y),
        "diagonal": Y @ A.diagonal() + A.trace() + A.shift.sum(),
        "solve": Y @ A.solve(y, noise),
        "eigenpairs": values @ (Y @ vectors) ** 2,
        "estimate": estimate[0],
        "standard error": estimate[1],
        "likelihood": gp.log_marginal_likelihood,
        "mean": mean.sum() + gp.mean(new)[0],
        "variance": variance.sum(),
        "ridge": ridge.predict(new).sum(),
        "pca": pca.eigenvalues.sum() + pca.transform(new).sum(),
        "clustering": (Y @ sp.spectral_clustering(A, 2, key=key()).embedding).sum(),
        "sample": Y @ A.sample(key=key()),
        "estimate_shift": sp.estimate_shift(K, 2, key=key()),
        "elbo": sp.gp_elbo(K, COLUMNS, y, noise),
    }


def check(name, kind, results):
    def evaluate(steps):
        t = dict(zip(ARGUMENTS, steps, strict=True))
        K, new = matrix(kind, t)
        return results(K, (BUILDERS | COMPOSITES)[name](K, kind, t), new, t)

    names = []

    @jax.jit
    def values_and_gradient(steps, which):
        def stacked(steps):
            found = evaluate(steps)
            names[:] = found
            return jnp.stack(list(found.values()))

        values, pullback = jax.vjp(stacked, steps)
        return values, pullback(jax.nn.one_hot(which, len(values)))[0]

    def values(steps):
        return np.asarray(values_and_gradient(steps, 0)[0])

    h, axes = 2e-5, np.eye(len(ARGUMENTS))
    expected = np.transpose([values(h * e) - values(-h * e) for e in axes]) / (2 * h)
    assert np.isfinite(expected).all()
    # Eigenpairs are iterated to 4e-11, which the differences divide by h.
    wrong = {
        (result, argument): (float(actual), float(slope))
        for which, result in enumerate(names)
        for argument, actual, slope in zip(
            ARGUMENTS,
            values_and_gradient(0 * axes[0], which)[1],
            expected[which],
            strict=True,
        )
        if not abs(actual - slope)
        < (1e-4 if result == "eigenpairs" else 1e-5) * max(abs(slope), 1)
    }
    if name == "meka":
        # Its repaired core is singular, so its root, which these two use, is known only to
        # √eps, which finite differences cannot resolve.
        wrong = {
            at: pair
            for at, pair in wrong.items()
            if at[0] not in ("sample", "features") or not np.isfinite(pair[0])
        }
    assert wrong == {}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param("inexact_spectral_shift", "columns", marks=pytest.mark.slow),
        ("nystrom", "array"),
        ("block_nystrom", "columns"),
        pytest.param("faster", "landmarks", marks=pytest.mark.slow),
        pytest.param("faster_spectral_shift", "projection", marks=pytest.mark.slow),
    ],
)
def test_a_models_gradients_equal_finite_differences(name, kind):
    check(name, kind, of_the_matrix)


@pytest.mark.slow
def test_every_results_gradients_equal_finite_differences():
    check("diagonal_nystrom", "landmarks", every_result)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*BUILDERS, *COMPOSITES])
def test_the_grid_of_models_and_results(name):
    check(name, "columns", every_result)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("kind", ["array", "landmarks", "projection"])
def test_the_grid_of_models_and_sketches(name, kind):
    check(name, kind, of_the_matrix)
