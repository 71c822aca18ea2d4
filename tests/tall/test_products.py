import jax
import pytest
from reference import assert_close, normal

from jaxspsd.tall.products import gram
from jaxspsd.tiles.tiling import Tiling


@pytest.mark.parametrize("width", [100, 700])
def test_a_gram_matrix_in_panels_and_its_gradient_are_the_plain_ones(width, x64):
    rows, weights = normal(40, width), normal(width, width, seed=1)

    def weighted(rows):
        product = gram(Tiling(40, 20), rows)
        return (weights * product).sum(), product

    slope, product = jax.jit(jax.grad(weighted, has_aux=True))(rows)
    assert_close(product, rows.T @ rows, 1e-13)
    assert_close(slope, rows @ (weights + weights.T), 1e-13)
