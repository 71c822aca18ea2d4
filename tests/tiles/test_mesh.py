"""Four simulated devices, and two real processes."""

import contextlib
import json
import math
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference as ref
from children import run_as_a_user
from jax.sharding import AxisType
from reference import COLUMNS, COUNT, N, assert_close, cloud, key, normal

import jaxspsd as sp
from examples import several_processes

NEW = normal(7, 2, seed=3, dtype="f4")


def make_mesh(kind=AxisType.Explicit, shape=(4,)):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], (kind,) * len(shape))


def by_rows(mesh):
    return jax.NamedSharding(mesh, jax.P(mesh.axis_names))


def matrix(x, mesh, scale=1.5):
    return sp.KernelMatrix(sp.RBF(scale), x, block_size=9, mesh=mesh)


def applications(K, y, new):
    A = sp.diagonal_nystrom(K, COLUMNS)
    gp, pca = sp.gp_regression(A, y, 0.1), sp.kernel_pca(A, 2)
    ridge = sp.kernel_ridge(K, y, 0.5, preconditioner=A, rtol=1e-6)
    return [
        *(K @ y, A @ y, A.solve(y, 0.1) - y, A.logdet(0.1), A.shift, A.features(new)),
        *(*gp.predict(new), pca.embedding, ridge.predict(new), sp.relative_error(K, A)),
        *(sp.as_operator(A, 0.1).mv(y), A.sample((2,), key=key())),
    ]


def models(K, y, new):
    shifted = sp.spectral_shift(K, COLUMNS, initial_shift=0.2)
    return [
        *shifted.eigenpairs(2),
        sp.diagonal_nystrom(K, COLUMNS).shift,
        sp.diagonal_nystrom(K, COLUMNS).eigenpairs(2)[0],
        sp.faster(K, sp.Landmarks(new), key=key(), samples=30) @ y,
        sp.nystrom(K, sp.gaussian_projection(K, 5, key=key())).features(new),
        *sp.gp_regression(sp.block_nystrom(K, COLUMNS), y, 0.1).predict(new),
        sp.relative_error(K, sp.block_nystrom(K, COLUMNS)),
        sp.ensemble(K, 4, 2, key=key(), weights="ridge") @ y,
        sp.spectral_clustering(shifted, 2, key=key()).embedding ** 2,
    ]


@pytest.mark.parametrize(
    ("program", "kind", "shape", "n"),
    [
        pytest.param(applications, AxisType.Explicit, (4,), 64, marks=pytest.mark.slow),
        (applications, AxisType.Auto, (2, 2), N),
        pytest.param(models, AxisType.Explicit, (2, 2), N, marks=pytest.mark.slow),
    ],
)
def test_a_mesh_gives_one_devices_results(program, kind, shape, n):
    mesh, x, y = make_mesh(kind, shape), cloud(n=n), normal(n, dtype=np.float32)
    new = cloud(n=7, seed=1)
    expected = program(matrix(x, None), y, new)
    if n % 4 == 0:
        # The mesh is then read off `x`.
        x, y, mesh = *jax.device_put((x, y), by_rows(mesh)), None
    for result, single in zip(program(matrix(x, mesh), y, new), expected, strict=True):
        assert_close(result, single, 1e-4)
        assert len(result.sharding.device_set) == 4
        assert result.sharding.is_fully_replicated == (
            n % 4 != 0 or n not in result.shape
        )


@pytest.mark.parametrize(
    "sampler",
    [
        sp.screened_cholesky,
        sp.rpcholesky,
        pytest.param(sp.pivoted_cholesky, marks=pytest.mark.slow),
        sp.uniform_adaptive2,
        pytest.param(sp.incomplete_uniform_adaptive2, marks=pytest.mark.slow),
        pytest.param(sp.adaptive_partial, marks=pytest.mark.slow),
        pytest.param(sp.near_optimal, marks=pytest.mark.slow),
    ],
    ids=lambda sampler: sampler.__name__,
)
def test_a_mesh_draws_one_devices_columns(sampler):
    expected = sampler(ref.lazy(cloud()), COUNT, key=key())
    np.testing.assert_array_equal(
        sampler(matrix(cloud(), make_mesh()), COUNT, key=key()), expected
    )


def test_on_a_mesh_the_tile_size_changes_no_draw():
    x, found = normal(301, 3, dtype=np.float32), []
    for block_size in (7, 100):
        K = sp.KernelMatrix(sp.RBF(0.8), x, block_size=block_size, mesh=make_mesh())
        found.append(sp.rpcholesky(K, COUNT, key=key()))
    np.testing.assert_array_equal(*found)


@pytest.mark.slow
def test_rpcholesky_on_a_mesh_is_as_accurate_and_its_error_is_estimated():
    x, errors = normal(1001, 3, dtype=np.float32), []
    for mesh in (None, make_mesh()):
        K = sp.KernelMatrix(sp.RBF(0.8), x, mesh=mesh)
        fits = [
            sp.approximate(K, 60, key=key(i), sampler=sp.rpcholesky) for i in range(10)
        ]
        errors.append([float(sp.relative_error(K, A)) for A in fits])
    assert 0.85 < np.mean(errors[0]) / np.mean(errors[1]) < 1.15
    value, spread = sp.estimate_error(K, fits[0], key=key())
    assert abs(value - errors[1][0]) < 3 * spread
    shares = [
        shard.data.shape
        for shard in fits[0]._decomposition.low_rank.basis.addressable_shards
    ]
    assert shares == [(251, 60)] * 4


@pytest.mark.slow
@pytest.mark.parametrize("in_context", [False, True])
def test_gradients_on_a_mesh_are_one_devices(in_context):
    mesh, x, y = make_mesh(), cloud(n=64), normal(64, dtype=np.float32)
    model = sp.prototype if in_context else sp.diagonal_nystrom

    @jax.jit
    @jax.grad
    def gradient(scale_and_x):
        scale, x = scale_and_x
        A = sp.approximate(matrix(x, None, scale), COUNT, key=key(), model=model)
        return sp.gp_regression(A, y, 0.1).log_marginal_likelihood

    expected = gradient((1.5, x))
    with jax.set_mesh(mesh) if in_context else contextlib.nullcontext():
        actual = gradient((1.5, jax.device_put(x, by_rows(mesh))))
    assert not actual[1].sharding.is_fully_replicated
    for result, single in zip(actual, expected, strict=True):
        assert_close(result, single, 1e-4)


@pytest.mark.parametrize(
    "model",
    [sp.diagonal_nystrom, pytest.param(sp.spectral_shift, marks=pytest.mark.slow)],
)
def test_no_device_holds_or_receives_the_whole_factor(model):
    n, rank, mesh = 400_003, 200, make_mesh()

    def loss(scale, x):
        K = sp.KernelMatrix(sp.RBF(scale), x, mesh=mesh)
        A = sp.approximate(K, rank, key=key(), model=model)
        return sp.gp_regression(A, x[:, 0], 0.1).log_marginal_likelihood

    x = jax.ShapeDtypeStruct((n, 3), np.float32)
    text = jax.jit(jax.value_and_grad(loss)).lower(1.0, x).compile().as_text()

    def largest(lines):
        shapes = re.findall(r"f32\[([\d,]+)\]", "".join(lines))
        return max(math.prod(map(int, shape.split(","))) for shape in shapes)

    assert largest(text) < 1.02 * n * rank / 4
    messages = re.findall(
        r"= (.*) (?:all-\w+|all-to-all|collective-permute)(?:-start)?\(", text
    )
    if model is sp.diagonal_nystrom:
        assert largest(messages) < n * rank / 40
    else:
        assert "collective-permute" in text


def test_meka_and_a_wrong_mesh_are_refused_by_name():
    with pytest.raises(NotImplementedError, match="`meka` does not run on a `mesh`"):
        sp.meka(matrix(cloud(), make_mesh()), 20, key=key())
    with pytest.raises(TypeError, match="`mesh` must be a `jax.sharding.Mesh`"):
        matrix(cloud(), 4)


@pytest.mark.slow
def test_two_processes_give_one_devices_results():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, several_processes.__file__, address, "2"]
    workers = [
        subprocess.Popen([*command, i], stdout=subprocess.PIPE, text=True) for i in "01"
    ]
    try:
        expected = several_processes.run(
            *several_processes.load(0, several_processes.ROWS)
        )
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        result = json.loads(output.splitlines()[-1])
        assert result["error"] < 1.1 * expected["error"]
        for name in ("logdet", "fit"):
            assert_close(result[name], expected[name], 1e-4)


@pytest.mark.slow
def test_a_callable_kernels_parameters_are_differentiable_on_a_mesh():
    # Points so wide that a tile is evaluated in several batches.
    x = normal(64, 2**14, dtype=np.float32) / 128

    def loss(scale, mesh):
        kernel = jax.tree_util.Partial(lambda s, a, b: jax.numpy.exp(s * a @ b), scale)
        return sp.gp_elbo(sp.KernelMatrix(kernel, x, mesh=mesh), COLUMNS, x[:, 0], 0.1)

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_close(gradient(1.5, make_mesh()), gradient(1.5, None), 1e-4)


def test_an_axis_that_only_happens_to_have_n_entries_is_not_split():
    A = sp.nystrom(matrix(cloud(n=8), make_mesh()), np.arange(8))
    assert A.indices.sharding.is_fully_replicated
    assert A.sample((8,), key=key()).sharding.spec[0] is None


def fit(x, y):
    kernel = sp.Matern(1.5, np.ones(2))
    return sp.fit_gp(kernel, x, y, key=key(), rank=8, neighbours=16, steps=2)


def table(n):
    x = normal(n, 2, dtype="f4")
    return x, np.sin(3 * x[:, 0]) + 0.1 * normal(n, seed=1, dtype="f4")


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_fit_of_split_rows_takes_split_points_before_and_after_an_update(wrap):
    def results(x, y, new):
        gp = fit(x, y)
        grown = gp.update(new, jax.numpy.sin(3 * new[:, 0]))
        return gp.mean(new), *grown.predict(new), grown.mean(NEW), grown.covariance(NEW)

    given = *table(2100), normal(40, 2, seed=2, dtype="f4")
    found = wrap(results)(*jax.device_put(given, by_rows(make_mesh())))
    for result, single in zip(found, results(*given), strict=True):
        assert_close(result, single, 1e-2)


@pytest.mark.slow
def test_a_model_on_one_device_takes_split_points():
    x, y = table(300)
    gp = sp.gp_regression(sp.nystrom(matrix(x, None), COLUMNS), y, 0.1)

    def results(new, targets):
        grown = gp.update(new, targets)
        return *grown.predict(new), gp.covariance(new), gp.sample(new, 2, key=key())

    found = results(*jax.device_put(table(40), by_rows(make_mesh())))
    for result, single in zip(found, results(*table(40)), strict=True):
        assert_close(result, single, 1e-3)


# XLA has a thread for each core or each device, whichever are more. On one core it has none
# to spare, and the devices fall out of step.
REPEATED_FITS = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax
jax.config.update("jax_num_cpu_devices", 4)
from test_mesh import by_rows, fit, make_mesh, table
split = jax.device_put(table(2100), by_rows(make_mesh()))
assert len({float(fit(*split).noise) for _ in range(20)}) == 1
"""


@pytest.mark.slow
def test_simulated_devices_do_not_wait_for_each_other_for_ever():
    run_as_a_user(REPEATED_FITS)
