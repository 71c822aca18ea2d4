"""What can be shown about accelerators without one."""

import re

import jax
import pytest
from reference import COUNT, cloud, key, lazy

import jaxspsd as sp


def use(A, x):
    values, vectors = A.eigenpairs(2)
    results = [A @ x, A.solve(x, 0.1), A.logdet(0.1), A.trace(), values, vectors]
    return sum(r.sum() for r in [*results, A.features(x), A.sample(key=key())])


def paper(K, x):
    shift = sp.estimate_shift(K, 2, key=key())
    columns = sp.uniform_adaptive2(K.shifted(-shift), COUNT, key=key())
    A = sp.spectral_shift(K, columns, initial_shift=shift)
    return use(A, x) + sp.relative_error(K, A)


def plain(K, x):
    columns = sp.uniform_adaptive(K, COUNT, key=key(), probes=None)
    return use(sp.nystrom(K, columns), x) + sp.prototype(K, columns).trace()


PROGRAMS = [paper, plain]


@pytest.mark.parametrize("program", PROGRAMS)
def test_it_lowers_at_full_precision_with_no_callback_or_float64(program):
    def loss(scale, x):
        return program(lazy(x, scale), x)

    step = jax.jit(jax.value_and_grad(loss, (0, 1)))
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(1.0, cloud())
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"custom_call @\w*callback|f64>", text)
