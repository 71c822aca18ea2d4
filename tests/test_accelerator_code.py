"""The code that a GPU or a TPU would run in place of a CPU's: its loops, and its values."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, key, normal, rbf

import jaxspsd as sp


def is_counted(condition, body):
    """Whether it compares with a constant a counter, to which each turn adds a constant."""
    counter = re.fullmatch(
        r".*compare +LT, (%iterArg\w*), %c\w*,.*\n.*return.*", condition
    )
    steps = (
        re.findall(rf"(%\w+) = stablehlo.add {counter[1]}, %c", body) if counter else []
    )
    return bool(set(steps) & set(re.findall(r"%\w+", body.splitlines()[-1])))


def loops_that_wait(function, platform, *arguments):
    """Those whose number of turns XLA cannot know: a GPU waits for the host at each."""
    exported = jax.export.export(jax.jit(function), platforms=[platform])(*arguments)
    loop = r"(?=\n( +)cond \{\n(.*?)\n\1\} do \{\n(.*?)\n\1\})"
    loops = re.findall(loop, exported.mlir_module(), re.S)
    assert loops
    return sum(not is_counted(condition, body) for _, condition, body in loops)


def matrix(x):
    return sp.KernelMatrix(sp.RBF(), x)


def posterior(x):
    return sp.gp_regression(sp.vecchia(matrix(x), 0.1, key=key()), x[:, 0])


def refined(x):
    P = sp.vecchia(matrix(x), 0.1, key=key())
    return sp.gp_regression(P, x[:, 0], refine=matrix(x))


# Each job, and its loops that wait for the host. Every turn of these does a tile's work or
# more: they are over the sampler's rounds, the rounds of pooling, a factor's panels,
# the passes, and a triangle of tiles.
JOBS = {
    "product": (lambda x: matrix(x) @ x, 1),
    "approximate": (lambda x: sp.approximate(matrix(x), 100, key=key()).trace(), 3),
    "vecchia": (lambda x: posterior(x).predict(x), 4),
    "draws": (lambda x: posterior(x).sample(x[:500], key=key()), 4),
    "refinement": (lambda x: refined(x).mean(x), 6),
}


@pytest.mark.usefixtures("accelerators_tiles")
@pytest.mark.parametrize("name", JOBS)
def test_few_loops_wait_for_the_host(name):
    (job, expected), x = JOBS[name], jax.ShapeDtypeStruct((20_000, 9), jnp.float32)
    assert loops_that_wait(job, "cuda", x) == expected
    assert loops_that_wait(job, "cpu", x) > expected


@pytest.fixture
def as_if_on_an_accelerator(monkeypatch):
    def default_branch(*arguments, default, **_):
        return default(*arguments)

    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", default_branch)
    yield
    jax.clear_caches()


def test_an_accelerators_branches_give_the_right_values(as_if_on_an_accelerator):
    x = normal(90, 6, dtype="f4")
    x[45:] += np.float32(3000)  # Distances by a product would lose every digit here.
    K, exact = sp.KernelMatrix(sp.RBF(2.0), x), rbf(x, x, 2.0)
    assert_close(K.to_dense(), exact, 1e-5)
    # Ten distinct points leave most of the pivots dead.
    few = sp.KernelMatrix(sp.RBF(2.0), x[np.arange(90) % 10])
    for A in (sp.approximate(few, 30, key=key()), sp.nystrom(few, np.arange(30))):
        assert A.rank == 10
        assert_close(A.to_dense(), few.to_dense(), 1e-5)
    gp = sp.gp_regression(sp.block_nystrom(K, np.arange(9), block=90), x[:, 0], 0.1)
    expected = exact[:9, :9] - exact[:9] @ np.linalg.solve(
        exact + 0.1 * np.eye(90), exact[:, :9]
    )
    assert_close(gp.covariance(x[:9]), expected, 1e-3)


def test_a_draw_from_vecchia_takes_a_step_for_each_run_of_blocks():
    x = jax.ShapeDtypeStruct((2**16, 2), jnp.float32)
    P = jax.eval_shape(lambda x: sp.vecchia(matrix(x), 0.1, key=key()), x)
    leaves, structure = jax.tree.flatten(P)
    draw = jax.jit(lambda leaves: structure.unflatten(leaves).sample(key=key()))

    def most_steps(platform):
        text = jax.export.export(draw, platforms=[platform])(leaves).mlir_module()
        steps = []
        for loop in re.finditer(r"cond \{\n.*compare +LT, %\w+, (%c\w*),", text):
            limit = rf"{loop[1]} = stablehlo.constant dense<(\d+)> : tensor<i32>"
            steps.append(int(re.findall(limit, text[: loop.start()])[-1]))
        return max(steps)

    assert most_steps("cpu") >= 1024 and most_steps("cuda") < 100


@pytest.mark.slow
def test_an_accelerators_draw_from_vecchia_and_its_gradient_are_the_cpus(request):
    x = normal(2500, 2, dtype="f4")
    x[-100:] = x[:100]  # Pooled rows leave gaps in the blocks.
    P = sp.vecchia(sp.KernelMatrix(sp.Matern(0.5), x), 0.1, key=key(), rank=8)
    assert len(P.pattern.members) > 32 and len(P.pattern.members) % 32

    def draw(rows):
        moved = eqx.tree_at(lambda P: P._system.sparse.rows, P, rows)
        return moved.sample(3, key=key())

    def draw_and_gradient():
        drawn, pull_back = jax.vjp(draw, P._system.sparse.rows)
        # B's entries above its diagonal are zero, and are not read.
        return drawn, pull_back(drawn)[0] * (P._system.sparse.rows != 0)

    expected = draw_and_gradient()
    request.getfixturevalue("as_if_on_an_accelerator")
    for found, cpus in zip(draw_and_gradient(), expected, strict=True):
        assert_close(found, cpus, 1e-4)
