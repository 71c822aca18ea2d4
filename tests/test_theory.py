"""The theorems of Wang, Luo and Zhang (2016)."""

import jax
import numpy as np
import pytest
import reference as ref
from reference import COUNT, N, assert_close, cloud, error, key, lazy, planted
from scipy.linalg import block_diag

import jaxspsd as sp

pytestmark = pytest.mark.usefixtures("x64")


def squared_error(K, A):
    return (error(K, A) * np.linalg.norm(K)) ** 2


def test_recovery_is_exact_only_if_rank_w_is_rank_k():
    K = ref.low_rank(COUNT + 1)
    for model in (sp.nystrom, sp.prototype):
        assert error(K, model(K, np.arange(COUNT))) > 1e-2
        assert (
            error(ref.low_rank(COUNT), model(ref.low_rank(COUNT), np.arange(COUNT)))
            < 1e-10
        )


def test_prototype_meets_the_lower_bound_on_the_block_diagonal_matrix():
    k, p, c, alpha = 4, 25, 12, 1 - 1e-5
    n = k * p
    K = np.kron(np.eye(k), (1 - alpha) * np.eye(p) + alpha)
    bound = (n - c) / (n - k) * (1 + 2 * k / c) * (1 - alpha) ** 2 * (n - k)
    # An even spread over the blocks is the best choice, and attains the bound.
    even = (np.arange(k)[:, None] * p + np.arange(c // k)).ravel()
    assert 0.99 * bound < squared_error(K, sp.prototype(K, even)) < 1.01 * bound
    for seed in range(5):
        columns = sp.uniform_adaptive2(K, c, key=key(seed))
        assert squared_error(K, sp.prototype(K, columns)) > 0.99 * bound


@pytest.mark.parametrize("lengthscale", [0.3, 1.5, 8.0])
def test_spectral_shift_is_psd_and_never_worse_than_the_prototype(lengthscale):
    K = lazy(cloud(np.float64), lengthscale)
    for seed in range(3):
        columns = sp.uniform(K, COUNT, key=key(seed))
        shifted, plain = sp.spectral_shift(K, columns), sp.prototype(K, columns)
        assert sp.relative_error(K, shifted) <= sp.relative_error(K, plain)
        assert sp.relative_error(K, plain) <= sp.relative_error(
            K, sp.nystrom(K, columns)
        )
        for A in (shifted, sp.spectral_shift(K, columns, initial_shift=0.7)):
            assert np.linalg.eigvalsh(A.to_dense()).min() > 0


def uniform_columns(K, count, *, key, split):
    return sp.uniform(K, count, key=key)


def blind_to_the_residual(K, count, *, key, split):
    """A uniform round, and then draws by the squared column norms of K itself."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    first = random.choice(len(K), split[0], replace=False)
    norms = np.sum(np.square(K), axis=0)
    norms[first] = 0
    rest = random.choice(len(K), count - split[0], replace=False, p=norms / norms.sum())
    return np.append(first, rest).astype(np.int32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "decay"),
    [
        ("spiked", "slow"),
        ("hidden", "fast"),
        ("spiked", "fast"),
        ("hidden", "slow"),
    ],
)
def test_upper_bounds_of_uniform_adaptive2_and_spectral_shift(top, decay):
    n, k, epsilon, trials = 600, 2, 0.5, 10
    tail = (
        0.7 ** np.arange(n - k) if decay == "fast" else np.arange(1, n - k + 1) ** -0.1
    )
    # An eigenvector that lies on one row shows in no other column, so uniform columns
    # miss it. Hidden behind a larger eigenvalue, it shows only in the residual.
    spike = 3 * np.linalg.norm(tail)
    if top == "spiked":
        K = block_diag(2 * spike, spike, planted(tail))
        broken = [uniform_columns]
    else:
        K = block_diag(spike, planted(np.append(1000 * spike, tail)))
        broken = [uniform_columns, blind_to_the_residual]
    # The budget is that for incoherent eigenvectors. The theorem's, for these, is more
    # than n, so this asks more of the adaptive rounds than the theorem does.
    split, shift = sp.column_budget(k, epsilon), tail.mean()
    shifted = K - shift * np.eye(n)
    bounds = (1 + epsilon) ** 2 * np.array(
        [np.sum(tail**2), np.sum((tail - shift) ** 2)]
    )

    def share_within_each_bound(sampler):
        errors = []
        for seed in range(trials):
            columns = sampler(K, sum(split), key=key(seed), split=split)
            plain = sp.prototype(K, columns)
            columns = sampler(shifted, sum(split), key=key(seed), split=split)
            A = sp.spectral_shift(K, columns, initial_shift=shift)
            errors.append([squared_error(K, plain), squared_error(K, A)])
        return np.mean(np.array(errors) <= bounds, axis=0)

    assert share_within_each_bound(sp.uniform_adaptive2).min() >= 0.7
    for sampler in broken:
        assert share_within_each_bound(sampler).max() < 0.7


def test_estimated_shift_meets_its_bound():
    spectrum, k, probes = 1 / np.arange(1.0, 201), 2, 40
    K, exact = planted(spectrum), spectrum[k:].mean()
    estimates = jax.vmap(lambda key: sp.estimate_shift(K, k, key=key, probes=probes))(
        jax.random.split(key(), 20)
    )
    assert (estimates >= exact).all()
    assert np.mean(estimates - exact) / exact < min(k / probes**0.5, 0.01)


def test_the_toy_spectrum_has_the_papers_shift():
    spectrum = 1.05 ** -np.arange(1.0, 101)
    estimate = sp.estimate_shift(planted(spectrum), 30, key=key())
    assert round(float(estimate), 3) == 0.064
    assert_close(estimate, spectrum[30:].mean(), 1e-10)


def test_a_flat_tail_is_recovered_exactly(dtype):
    theta = 2.0
    K = planted(np.array([30, 20, 10] + [theta] * (N - 3))).astype(dtype)
    columns = sp.uniform_adaptive2(K - theta * np.eye(N, dtype=dtype), COUNT, key=key())
    A = sp.spectral_shift(K, columns, initial_shift=theta)
    assert error(K, A) < ref.tolerance(dtype)
    assert_close(A.shift, theta, ref.tolerance(dtype))
    assert squared_error(K, sp.prototype(K, columns)) >= (N - COUNT) * theta**2


@pytest.mark.slow
@pytest.mark.parametrize("probes", [32, None])
def test_near_optimal_adaptive_meets_its_error_bound(probes):
    k, epsilon = 3, 0.25
    # Coherent eigenvectors, on which uniform columns are far from the bound.
    weights = np.where(np.arange(200) < k, 30.0, 1.0)
    K = planted(0.97 ** np.arange(200.0)) * np.outer(weights, weights)
    bound = (1 + epsilon) * np.sum(np.linalg.eigvalsh(K)[:-k] ** 2)

    def mean_error(sampler, **options):
        draws = [
            sampler(K, int(2 * k / epsilon), key=key(i), **options) for i in range(8)
        ]
        return np.mean(
            [squared_error(K, sp.prototype(K, columns)) for columns in draws]
        )

    assert mean_error(sp.near_optimal_adaptive, target_rank=k, probes=probes) <= bound
    assert mean_error(sp.uniform) > 2 * bound


@pytest.mark.parametrize("shift", [0.05, 0.3, 0.9])
def test_inexact_spectral_shift_is_its_formula_and_never_better(shift):
    x = cloud(np.float64)
    K = ref.rbf(x, x)
    inexact = sp.inexact_spectral_shift(lazy(x), ref.COLUMNS, initial_shift=shift)
    C = (K - shift * np.eye(N))[:, ref.COLUMNS]
    assert_close(inexact.to_dense(), ref.inexact_spectral_shift(K, C, shift), 1e-11)
    exact = sp.spectral_shift(lazy(x), ref.COLUMNS, initial_shift=shift)
    assert error(K, exact) <= error(K, inexact)
