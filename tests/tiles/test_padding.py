"""Programs that pad a product, which can end the process with a segmentation fault.

Whether one does depends on the CPU and its cores, so each is inspected before it is run.
"""

import equinox as eqx
import jax
import numpy as np
import pytest
import reference as ref
from fusions import padded_products
from marks import cases
from reference import assert_close, cloud, normal, rbf

import jaxspsd as sp
from jaxspsd.tiles.tiling import Tiling


def run_if_safe(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    jitted = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest)))
    program = jitted.lower(arrays).compile()
    assert padded_products(program.as_text()) == []
    return program(arrays)


@pytest.mark.parametrize("n", cases([701, 200], quick=[701]))
def test_an_arrays_approximation_is_measured_against_a_kernel_matrix(n):
    x = cloud(n=n)
    A = sp.spectral_shift(rbf(x, x).astype("f4"), np.arange(60))
    K = sp.KernelMatrix(sp.RBF(ref.LENGTHSCALE), x)
    assert_close(run_if_safe(sp.relative_error, K, A), ref.error(rbf(x, x), A), 1e-3)
    assert_close(sp.relative_error(K, A), ref.error(rbf(x, x), A), 1e-3)


def test_a_users_product_may_be_padded_on_the_way_in_or_in_a_gradient():
    tiling = Tiling(600, role="rows")
    rows, left = normal(600, 40, dtype="f4"), normal(40, 40, dtype="f4")
    right = normal(40, 900, dtype="f4")

    def lengths(padded, right):
        return ((padded @ right) ** 2).sum(axis=1)

    def inward(rows, left, right):
        return lengths(tiling.pad(rows @ left), right)

    def backward(rows, left, right):
        zeros = np.zeros((tiling.padded, 40), "f4")
        return lengths(*jax.vjp(tiling.unpad, zeros)[1](rows @ left), right)

    expected = lengths(np.pad(rows @ left, [(0, tiling.padded - 600), (0, 0)]), right)
    for function in (inward, backward):
        assert_close(run_if_safe(function, rows, left, right), expected, 1e-5)
