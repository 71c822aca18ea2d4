"""What a posterior of a new kind does not implement is refused by its name."""

import equinox as eqx
import pytest
from reference import normal

import jaxspsd as sp
from jaxspsd.approximations.system import AbstractPosterior
from jaxspsd.matrices.sources import AbstractSource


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
