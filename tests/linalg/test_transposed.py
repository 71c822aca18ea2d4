import jax
import numpy as np
import pytest
from reference import assert_close, normal

from jaxspsd.linalg.dense import transposed_times


@pytest.mark.parametrize("stack", [(), (3,)])
@pytest.mark.parametrize("count", [1, 7, 17])
def test_a_transposed_product_and_its_gradient_are_numpys(stack, count, x64):
    matrix, columns = normal(*stack, 7, 7), normal(*stack, 7, count, seed=1)
    found, back = jax.vjp(jax.jit(transposed_times), matrix, columns)
    assert_close(found, np.swapaxes(matrix, -1, -2) @ columns, 1e-12)
    assert_close(back(columns)[1], matrix @ columns, 1e-12)
