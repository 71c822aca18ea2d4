"""A new kind of system or posterior is checked, and what it lacks is refused by name."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, normal, rbf

import jaxspsd as sp
from jaxspsd.approximations.system import AbstractPosterior, AbstractSystem
from jaxspsd.matrices.sources import AbstractSource
from jaxspsd.systems.vecchia.result import system_of


class Bare(AbstractPosterior):
    _source: AbstractSource

    @property
    def source(self):
        return self._source

    def predict(self, points, prior):
        raise NotImplementedError

    def leftovers(self, kernel, a, b):
        raise NotImplementedError


def test_update_and_save_name_the_posterior(tmp_path):
    x = normal(20, 1)
    K = sp.KernelMatrix(sp.RBF(), x)
    gp = sp.gp_regression(sp.vecchia(K, 0.1, rank=0), x[:, 0])
    gp = eqx.tree_at(lambda gp: gp._posterior, gp, Bare(K.source()))
    with pytest.raises(TypeError, match="`Bare` has no `update`"):
        gp.update(x, x[:, 0])
    with pytest.raises(TypeError, match="no format for a GP on `Bare`"):
        sp.save(tmp_path / "gp.npz", gp)


class Wrapper(AbstractSystem):
    """The library's dense system, as a kind that it does not know."""

    inner: AbstractSystem
    noise: jax.Array

    tiling = property(lambda self: self.inner.tiling)
    schema = property(lambda self: self.inner.schema)

    def solve(self, y):
        return self.inner.solve(y)

    def logdet(self):
        return self.inner.logdet()

    def inverse_diagonal(self):
        return self.inner.inverse_diagonal()

    def sample(self, count, key):
        return self.inner.sample(count, key)

    def condition(self, y):
        return self.inner.condition(y)


class Refinable(Wrapper):
    def matrix(self):
        return self.inner.matrix()


@pytest.mark.slow
def test_a_new_system_is_refined_by_its_own_matrix_only():
    x, y = normal(20, 1), normal(20, seed=1)
    K = sp.KernelMatrix(sp.RBF(), x)
    inner = system_of(sp.vecchia(K, 0.1, rank=0), "A")
    system, dense = Refinable(inner, inner.noise), rbf(x, x, 1.0)
    solved = np.linalg.solve(dense + 0.1 * np.eye(20), y)
    assert_close(sp.gp_regression(system, y, refine=K).mean(x), dense @ solved, 1e-4)
    assert_close(sp.as_preconditioner(system).mv(jnp.asarray(y)), solved, 1e-4)
    with pytest.raises(ValueError, match="in another order"):
        sp.gp_regression(system, y, refine=sp.KernelMatrix(sp.RBF(), x[::-1]))
    with pytest.raises(TypeError, match="`Wrapper`, which has no `matrix` method"):
        sp.gp_regression(Wrapper(inner, inner.noise), y, refine=K)
    with pytest.raises(ValueError, match="padded by `tiling.pad`"):
        sp.gp_regression(Wrapper(inner, jnp.full(20, 0.1)), y)
