import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, COUNT, N, assert_close, cloud, key, lazy, normal, rbf

import jaxspsd as sp


def test_lineaxs_cg_takes_the_preconditioner_at_200_000_rows():
    x = normal(200_000, 2, dtype=np.float32)
    A, y = sp.nystrom(sp.KernelMatrix(sp.RBF(), x), np.arange(5)), np.sin(x[:, 0])
    operator, inverse = sp.as_operator(A, 100.0), sp.as_preconditioner(A, 100.0)
    options, expected = {"preconditioner": inverse}, A.solve(y, 100.0)
    solved = lx.linear_solve(operator, y, lx.CG(1e-3, 1e-3), options=options)
    assert solved.stats["num_steps"] < 5
    assert_close(solved.value, expected, 1e-3)
    # It is still the inverse itself, in products and as a system's own operator.
    assert_close(inverse.mv(y), expected, 1e-5)
    solved = lx.linear_solve(inverse, expected, lx.GMRES(1e-3, 1e-4, restart=8))
    assert_close(solved.value, y, 0.05)


def test_a_linearised_preconditioner_is_the_inverse_in_and_out_of_jit():
    # From about 420 rows in float32, a solver is given a multiple of it.
    x, y = cloud(n=600), normal(600, dtype=np.float32)
    A = sp.nystrom(sp.KernelMatrix(sp.RBF(), x), COLUMNS)
    expected = np.linalg.solve(np.asarray(A.to_dense(), float) + np.eye(600), y)
    linear = lx.linearise(sp.as_preconditioner(A, 1.0))
    assert_close(linear.mv(y), expected, 1e-4)
    assert_close(linear.as_matrix() @ y, expected, 1e-4)
    assert_close(eqx.filter_jit(lambda op: op.mv(y))(linear), expected, 1e-4)


X, Y = cloud(np.float64), normal(N, seed=5)


def test_lineax_solves_and_differentiates_with_our_operators(x64):
    def loss(scale):
        K = lazy(X, scale)
        options = {"preconditioner": sp.as_preconditioner(sp.nystrom(K, COLUMNS), 0.1)}
        solver = lx.CG(rtol=1e-11, atol=1e-11)
        return (
            Y
            @ lx.linear_solve(sp.as_operator(K, 0.1), Y, solver, options=options).value
        )

    def dense(scale):
        return Y @ np.linalg.solve(rbf(X, X, scale) + 0.1 * np.eye(N), Y)

    value, gradient = jax.jit(jax.value_and_grad(loss))(1.5)
    assert_close(value, dense(1.5), 1e-9)
    assert_close(gradient, ref.slope(dense, 1.5), 1e-6)


def test_an_approximation_is_an_operator_with_an_inverse():
    A, noise = sp.diagonal_nystrom(lazy(cloud()), COLUMNS), np.linspace(0.1, 1, N)
    dense, operator = A.to_dense() + np.diag(noise), sp.as_operator(A, noise)
    assert_close(operator.as_matrix(), dense, 1e-5)
    assert_close(lx.diagonal(operator), np.diag(dense), 1e-5)
    expected = np.linalg.solve(dense, Y)
    assert_close(lx.linear_solve(operator, jnp.asarray(Y)).value, expected, 2e-5)
    inverse = sp.as_preconditioner(A, noise)
    assert_close(inverse.mv(Y), expected, 2e-5)
    assert sp.pcg(sp.as_operator(A), Y, noise, preconditioner=inverse).steps == 1


def test_an_operator_on_a_pytree_serves_the_methods_that_need_only_products():
    K = ref.low_rank(4, np.float32)

    def product(tree):
        flat = jnp.asarray(K) @ jnp.append(tree["a"], tree["b"])
        return {"a": flat[:60].reshape(6, 10), "b": flat[60]}

    operator = lx.FunctionLinearOperator(
        product, {"a": jnp.zeros((6, 10)), "b": jnp.zeros(())}
    )
    for model in (sp.nystrom, sp.prototype):
        A = sp.approximate(
            operator, COUNT, key=key(), sampler=sp.gaussian_projection, model=model
        )
        assert A.rank == 4 and ref.error(K, A) < 1e-5
    for name in ("rpcholesky", "uniform_adaptive2", "meka"):
        with pytest.raises(TypeError, match=f"`{name}` needs entries.*lineax operator"):
            getattr(sp, name)(operator, COUNT, key=key())
