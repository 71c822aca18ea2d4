"""A new kernel's description of its parameters, when it is incomplete."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from reference import key, normal

import jaxspsd as sp
from jaxspsd.kernels.elementary import POSITIVE, AbstractElementary


class Scaled(AbstractElementary):
    amplitude: jax.Array = eqx.field(metadata=POSITIVE)
    centre: jax.Array | float

    def pairwise(self, a, b):
        return self.amplitude * (a.value - self.centre) @ (b.value - self.centre).T

    def diagonal(self, a):
        return self.amplitude * jnp.sum((a.value - self.centre) ** 2, axis=1)


def test_a_float_array_that_is_not_marked_is_refused():
    # Learnt on a log scale, it could never change its sign.
    with pytest.raises(TypeError, match=r"`Scaled.centre` is a float array"):
        Scaled(jnp.array(1.0), jnp.array(-0.2))


def test_fit_gp_names_a_missing_variance():
    x = normal(20, 1)
    with pytest.raises(TypeError, match="`Scaled` has no parameter `variance`"):
        sp.fit_gp(Scaled(jnp.array(1.0), 0.5), x, x[:, 0], key=key())
