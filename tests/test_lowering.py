"""What can be shown about accelerators without one."""

import math
import re

import jax
import jax.numpy as jnp
import pytest
from marks import cases
from reference import COUNT, cloud, key

import jaxspsd as sp
from jaxspsd.tiles.tiling import tile_for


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


def linear(K, x):
    A = sp.approximate(K, COUNT, key=key(), tolerance=1e-3)
    samplers = (sp.rpcholesky, sp.pivoted_cholesky, sp.incomplete_uniform_adaptive2)
    columns = jnp.concatenate([sampler(K, 4, key=key()) for sampler in samplers])
    fitted = [
        model(K, columns, key=key()) for model in (sp.faster, sp.faster_spectral_shift)
    ]
    errors = sp.estimate_error(K, A, key=key(), samples=8)
    return use(A, x) + sum(errors) + sum(B.trace() for B in fitted)


def rest_of_the_paper(K, x):
    samplers = (
        sp.adaptive,
        sp.adaptive_partial,
        sp.near_optimal,
        sp.near_optimal_adaptive,
    )
    columns = jnp.concatenate([sampler(K, 4, key=key()) for sampler in samplers])
    fitted = [
        sp.inexact_spectral_shift(K, columns, initial_shift=0.1),
        sp.ensemble(
            K, 4, 2, key=key(), sampler=sp.gaussian_projection, weights="ridge"
        ),
        sp.best_of(K, 4, 2, key=key(), sampler=sp.uniform),
    ]
    sparse = sp.meka(K, COUNT, key=key(), clusters=3, links=0.5)
    return use(sparse, x) + sum(A.trace() for A in fitted)


def applications(K, x):
    A, y = sp.diagonal_nystrom(K, sp.Landmarks(x[:4])), x[:, 0]
    clustering = sp.spectral_clustering(A, 2, key=key())
    results = [
        *sp.gp_regression(A, y, 0.1).predict(x),
        sp.gp_elbo(K, sp.Landmarks(x[:4]), y, 0.1),
        sp.kernel_ridge(K, y, 0.1, preconditioner=A).predict(x),
        sp.kernel_pca(A, 2).transform(x),
        clustering.embedding * clustering.predict(x)[:, None],
        sp.as_operator(K, 0.1).mv(sp.as_preconditioner(A, 0.1).mv(y)),
    ]
    return sum(result.sum() for result in results)


def kernels(K, x):
    scale = sp.median_lengthscale(x, key=key())
    kernel = (
        sp.Matern(2.5, scale) * sp.Laplacian(scale) + sp.Linear() + sp.Polynomial(2)
    )
    K = sp.KernelMatrix(kernel + (lambda a, b: a @ b), x)
    return K.columns([0, 1]).sum() + (K.cross(x) @ K.diagonal()).sum()


def local(K, x):
    A, y = sp.approximate(K, COUNT, key=key(), model=sp.block_nystrom), x[:, 0]
    P = sp.vecchia(K, 0.1, key=key(), rank=COUNT, neighbours=32)
    results = [P.solve(y), P.sample(key=key()), A.sample(key=key()), A @ y]
    for gp in (sp.gp_regression(A, y, 0.1), sp.gp_regression(P, y)):
        results += [gp.log_marginal_likelihood, *gp.predict(x)]
    return sum(result.sum() for result in results)


def posterior(K, x):
    y, P = x[:, 0], sp.vecchia(K, 0.1, key=key(), rank=0, neighbours=32)
    K = sp.KernelMatrix(
        K.kernel * sp.Periodic(3.0).on(0) + sp.RationalQuadratic(2.0) + 1, x
    )
    A = sp.diagonal_nystrom(K, jnp.arange(COUNT))
    results = [
        *sp.leave_one_out(A, y, 0.1),
        *sp.log_likelihood(K, y, 0.1, preconditioner=A, key=key()),
    ]
    for gp in (
        sp.gp_regression(A, y, 0.1),
        sp.gp_regression(P, y, prior_mean="constant"),
    ):
        gp = gp.update(x[:9], y[:9])
        results += [gp.covariance(x[:9]), gp.sample(x[:3000], key=key())]
    return sum(result.sum() for result in results)


def refinement(K, x):
    A, options = sp.diagonal_nystrom(K, jnp.arange(COUNT)), {"refine": K}
    gp = sp.gp_regression(A, x[:, 0], 0.1, prior_mean="constant", **options)
    pca = sp.kernel_pca(A, 2, key=key(), **options)
    return gp.mean(x).sum() + pca.transform(x).sum()


def learning(K, x):
    gp = sp.fit_gp(K.kernel, x, x[:, 0], key=key(), rank=COUNT, neighbours=32)
    return gp.log_marginal_likelihood


def steering(K, x):
    y, options = x[:, :2], {"key": key(), "rank": COUNT, "neighbours": 32}
    gp = sp.fit_gp(
        K.kernel, x, y, trend=[2], scale_outputs=True, directions=True, **options
    )
    globe = K.kernel.on_sphere(0, 1) + sp.Group().on(2) + K.kernel.along(x[:5, :2])
    P = sp.vecchia(sp.KernelMatrix(globe, x), 0.1, **options)
    return sum(part.sum() for part in (*gp.predict(x), gp.standard_errors, P.logdet()))


def latent(K, x):
    y, options = x[:, 0], {"key": key(), "rank": COUNT, "neighbours": 32}
    gp = sp.latent_gp(K, y > 0, sp.Bernoulli(), **options)
    P = sp.vecchia(K, 0.1, **options)
    density = P.log_prob(P.colour(jnp.ones(P.noise_size)))
    return gp.log_marginal_likelihood + gp.expected(x).sum() + density


def learning_with_a_likelihood(K, x):
    y, options = x[:, 0], {"key": key(), "rank": COUNT, "neighbours": 32}
    gp = sp.fit_gp(K.kernel, x, y, likelihood=sp.StudentT(), passes=0, **options)
    classes = sp.latent_gp(K, y > 0, sp.Categorical(3), **options)
    return gp.log_density(x, y).sum() + classes.expected(x)[:, 0].sum()


PROGRAMS = [
    latent,
    learning_with_a_likelihood,
    steering,
    posterior,
    refinement,
    learning,
    local,
    paper,
    plain,
    linear,
    rest_of_the_paper,
    applications,
    kernels,
]


@pytest.mark.usefixtures("accelerators_tiles")
@pytest.mark.parametrize("program", cases(PROGRAMS, quick=[local, kernels]))
def test_it_lowers_at_full_precision_with_no_callback_float64_or_square_array(program):
    def loss(scale, x):
        return program(sp.KernelMatrix(sp.RBF(scale), x), x)

    x = jax.ShapeDtypeStruct((400_003, 5), jnp.float32)
    step = jax.jit(jax.value_and_grad(loss, (0, 1)))
    exported = jax.export.export(step, platforms=["cuda", "tpu"])(1.0, x)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert not re.search(r"custom_call @\w*callback|f64>", text)
    shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", text))
    assert max(math.prod(map(int, s.split("x"))) for s in shapes) < 200 * len(x)


def test_an_accelerators_tile_follows_its_memory():
    assert [tile_for(gb * 2**30) for gb in (0, 4, 16, 80, 1000)] == [
        1024,
        2048,
        4096,
        8192,
        8192,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 4])
def test_progress_draws_bars_and_changes_no_result(devices, capsys):
    mesh = jax.make_mesh((4,), ("rows",)) if devices > 1 else None

    def fit(progress):
        K = sp.KernelMatrix(
            sp.RBF(1.5), cloud(), block_size=8, mesh=mesh, progress=progress
        )
        trace = sp.approximate(K, COUNT, key=key(), model=sp.prototype).trace()
        return jax.block_until_ready(trace)

    quiet = fit(False)
    assert capsys.readouterr().err == ""
    assert abs(fit(True) - quiet) < 1e-5 * quiet
    jax.effects_barrier()
    drawn = capsys.readouterr().err
    # The sampler, the columns, and the pass over K.
    assert drawn.count("100%\n") == 3 and "\rapproximate [#" in drawn


def test_nothing_that_is_not_finite_enters_an_eigendecomposition(monkeypatch):
    # A TPU's routine would never end on it.
    seen, eigh = [], jnp.linalg.eigh

    def watched(matrix):
        jax.debug.callback(lambda ok: seen.append(ok.all()), jnp.isfinite(matrix))
        return eigh(matrix)

    @jax.jit
    def run(x):
        K = sp.KernelMatrix(sp.RBF(), x)
        A = sp.nystrom(K, sp.near_optimal(K, 4, key=key()))
        return A.eigenpairs(2)[0], sp.kernel_pca(A, 2).eigenvalues

    monkeypatch.setattr(jnp.linalg, "eigh", watched)
    assert jnp.isnan(jnp.array(run(jnp.full((19, 2), jnp.nan)))).all()
    jax.effects_barrier()
    assert len(seen) > 3 and all(seen)


def test_a_gpu_cannot_skip_the_rounding_that_a_remainder_relies_on(x64):
    K = sp.KernelMatrix(sp.RBF(), cloud())
    cross = jax.jit(lambda new: K.cross(new).to_dense())
    text = cross.lower(cloud("f8")).as_text()
    assert re.search(r"convert.*f64>\) -> .*f32>\n.*optimization_barrier", text)
