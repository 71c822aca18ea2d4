"""The guard against jobs that cannot fit, and what compiled programs really hold."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import key

import jaxspsd as sp
from jaxspsd.core import devices
from jaxspsd.core.entry import entry
from jaxspsd.tiles.memory import require_memory
from jaxspsd.tiles.tiling import Tiling

GB = 10**9


def accelerator(statistics):
    def memory_stats():
        if isinstance(statistics, Exception):
            raise statistics
        return statistics

    return types.SimpleNamespace(platform="gpu", memory_stats=memory_stats)


@pytest.mark.parametrize(
    "statistics",
    [None, {}, {"bytes_limit": 0}, {"bytes_limit": -1}, RuntimeError("unimplemented")],
)
def test_with_no_known_limit_nothing_is_refused(statistics, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend: [accelerator(statistics)])
    job = entry(lambda: require_memory(10**9, 1000, np.float32) or jnp.ones(()))
    jax.jit(job).trace().lower(lowering_platforms=("cuda",))


def test_the_limit_is_that_of_the_jobs_smallest_device():
    assert devices.device_bytes([accelerator({"bytes_limit": n}) for n in (9, 7)]) == 7


def test_the_limit_is_that_of_the_platform_that_the_job_is_lowered_for(monkeypatch):
    small = accelerator({"bytes_limit": GB})
    job = entry(lambda: require_memory(10**6, 200, np.float32) or jnp.ones(()))
    assert job() == 1
    monkeypatch.setattr(jax, "local_devices", lambda backend: [small])
    with pytest.raises(MemoryError, match=r"estimated 2\.0 GB.*has 1\.0 GB"):
        jax.jit(job).trace().lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": GB}),
        ("0::/a/b/c", {"a/b/c/memory.max": "max", "a/memory.max": GB}),
        ("5:cpu:/\n4:memory:/job/7", {"memory/job/memory.limit_in_bytes": GB}),
        ("4:memory:/outside", {"memory/memory.limit_in_bytes": GB}),
    ],
)
def test_a_control_groups_limit_is_found(groups, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert devices.host_bytes(tmp_path) == GB


def test_a_cpus_devices_share_its_memory(monkeypatch):
    monkeypatch.setattr(devices, "host_bytes", lambda: GB)
    mesh = jax.make_mesh((4,), ("rows",))
    K = sp.KernelMatrix(sp.RBF(), np.zeros(400_000, np.float32), mesh=mesh)
    with pytest.raises(MemoryError, match=r"estimated 0\.5 GB.*has 0\.2 GB"):
        sp.nystrom(K, np.arange(500))


def test_a_dense_array_counts_twice_and_the_limit_can_be_overridden(monkeypatch):
    K = sp.KernelMatrix(sp.RBF(), np.zeros(999, np.float32))
    monkeypatch.setenv(devices.LIMIT_VARIABLE, "0.006")
    for call in (K.to_dense, sp.as_operator(K).as_matrix):
        with pytest.raises(MemoryError, match=devices.LIMIT_VARIABLE):
            call()
    monkeypatch.setenv(devices.LIMIT_VARIABLE, "lots")
    with pytest.raises(ValueError, match="must be a positive number or `inf`"):
        K.to_dense()
    monkeypatch.setenv(devices.LIMIT_VARIABLE, "inf")
    assert K.to_dense().sum() == 999**2


def test_a_job_too_large_for_this_machine_can_be_exported_but_not_run():
    def fit(x):
        return sp.nystrom(sp.KernelMatrix(sp.RBF(), x), np.arange(100)).trace()

    x = jax.ShapeDtypeStruct((10**9, 1), np.float32)
    for platform in ("tpu", "cpu"):
        exported = jax.export.export(jax.jit(fit), platforms=[platform])(x)
        assert "dot_general" in exported.mlir_module()
    with pytest.raises(MemoryError, match="Rank 100 on"):
        jax.jit(fit).lower(x)


def test_an_operators_matrix_takes_no_cubic_work():
    operator = sp.as_operator(sp.KernelMatrix(sp.RBF(), np.zeros(500, np.float32)), 0.5)
    program = jax.jit(lambda operator: operator.as_matrix()).lower(operator).compile()
    assert program.cost_analysis()["flops"] < 50 * 500**2
    np.testing.assert_array_equal(program(operator), 1 + 0.5 * np.eye(500))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "gradient"), [(sp.diagonal_nystrom, 4.3), (sp.faster, 5.1)]
)
def test_a_projection_takes_the_memory_that_the_manual_states(model, gradient):
    n, rank = 200_003, 200

    def fit(scale, x):
        K = sp.KernelMatrix(sp.RBF(scale), x)
        options = {"sampler": sp.gaussian_projection, "model": model}
        return sp.approximate(K, rank, key=key(), **options)

    def loss(scale, x):
        return sp.gp_regression(fit(scale, x), x[:, 0], 0.1).log_marginal_likelihood

    x = jax.ShapeDtypeStruct((n, 2), np.float32)
    for function, arrays in [(fit, 2.5), (jax.grad(loss), gradient)]:
        sizes = jax.jit(function).lower(1.0, x).compile().memory_analysis()
        total = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        # The manual counts padding among the rows.
        assert total < arrays * 4 * Tiling(n, role="rows").padded * rank


@pytest.mark.parametrize(
    "model", [sp.nystrom, pytest.param(sp.spectral_shift, marks=pytest.mark.slow)]
)
def test_no_n_by_n_array_hides_in_a_fit_or_its_gradient(model):
    n, rank = 200_000, 50

    def loss(scale, x):
        K = sp.KernelMatrix(sp.RBF(scale), x)
        A = model(K, sp.uniform_adaptive2(K, rank, key=key()))
        return A.logdet(0.1) + A.solve(x[:, 0], 0.1) @ x[:, 0]

    x = jax.ShapeDtypeStruct((n, 5), jnp.float32)
    program = jax.jit(jax.value_and_grad(loss)).lower(1.0, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * n * rank * 4


def test_a_dense_array_that_cannot_fit_is_refused_at_once():
    K = sp.KernelMatrix(sp.RBF(), np.zeros(1_000_000, np.float32))
    with pytest.raises(MemoryError, match="4000.0 GB"):
        K.to_dense()


def test_variances_at_many_points_hold_no_large_array():
    def variances(x, new):
        A = sp.approximate(sp.KernelMatrix(sp.RBF(), x), 50, key=key())
        return sp.gp_regression(A, x[:, 0], 0.1).predict(new)[1]

    x, new = (jax.ShapeDtypeStruct((n, 5), jnp.float32) for n in (200_000, 100_000))
    program = jax.jit(variances).lower(x, new).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2.5 * 200_000 * 50 * 4
