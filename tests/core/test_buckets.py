"""What compiles, how often, and how large it is."""

import chex
import jax
import numpy as np
import pytest
from reference import (
    COUNT,
    assert_close,
    cloud,
    counting_programs,
    key,
    lazy,
    normal,
    rbf,
)

import jaxspsd as sp
from jaxspsd.core import programs
from jaxspsd.core.buckets import bucket_of


def job(x, y, scale, noise, key):
    K = lazy(x, scale)
    A = sp.approximate(K, COUNT, key=key)
    gp, ridge = (
        sp.gp_regression(A, y, noise),
        sp.kernel_ridge(K, y, noise, preconditioner=A, rtol=1e-6),
    )
    return [
        *(
            A.indices,
            A.shift,
            A.solve(y, noise),
            gp.log_marginal_likelihood,
            *gp.predict(x),
        ),
        *(
            K @ y,
            ridge.predict(x),
            sp.kernel_pca(A, 2).embedding,
            sp.relative_error(K, A),
        ),
    ]


def inputs(n):
    return (
        cloud(n=n),
        normal(n, 2, dtype="f4"),
        1 + n / 100,
        np.linspace(9, n, n) / 50,
        key(n),
    )


def test_nearby_sizes_and_new_values_compile_nothing_and_padding_changes_no_result():
    job(*inputs(61))
    for n in (33, 64, 50):
        arguments = inputs(n)
        with counting_programs() as seen:
            found = job(*arguments)
        assert seen == []
    # Under `jit` the size is static, and one tile here holds exactly the rows.
    chex.assert_trees_all_close(found, jax.jit(job)(*arguments), atol=1e-4)
    x, y = arguments[:2]
    assert_close(found[6], rbf(x, x, 1.5) @ y, 1e-5)
    stored = sp.approximate(rbf(x, x, 1.5).astype("f4"), COUNT, key=arguments[-1])
    np.testing.assert_array_equal(found[0], stored.indices)


def test_batches_of_any_size_share_four_programs():
    gp = sp.gp_regression(sp.nystrom(lazy(cloud()), np.arange(7)), normal(61), 0.1)
    new = cloud(n=500, seed=1)
    batches = [jax.device_put(new[:m]) for m in (500, *range(1, 500, 10))]
    with counting_programs() as seen:
        whole, *parts = (np.asarray(gp.predict(batch)[0]) for batch in batches)
    assert len(seen) == 4
    for part in parts:
        assert_close(part, whole[: len(part)], 1e-5)


@pytest.mark.parametrize("how", ["shape", "rows"])
def test_a_sampler_that_needs_the_exact_size_gets_it(how):
    def last(K, count, key):
        n = K.shape[0] if how == "shape" else len(K.diagonal())
        return n - 1 - np.arange(count)

    for n in (61, 60):
        A = sp.approximate(lazy(cloud(n=n)), 1, key=key(), sampler=last)
        assert A.indices.tolist() == [n - 1]


MISTAKES = {
    "integer column indices": lambda K: sp.nystrom(K, np.arange(9.0)),
    "column indices from 0 to": lambda K: sp.nystrom(K, np.arange(9) + 60),
    "`count` must be an integer": lambda K: sp.uniform(K, 9.0, key=key()),
    "`key` must be one PRNG key": lambda K: sp.uniform(K, 9, key=np.zeros((), "f4")),
}


def test_a_mistake_does_not_stop_later_calls_from_sharing_programs():
    def fit(K):
        return sp.nystrom(K, sp.uniform(K, 9, key=key()))

    first, *others = (lazy(cloud(n=n), variance=3.0) for n in (61, 60, 59))
    for message, mistake in MISTAKES.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake(first)
    fit(first)
    with counting_programs() as seen:
        assert [fit(K).shape for K in others] == [(60, 60), (59, 59)]
    assert seen == []


def test_an_argument_as_long_as_the_padding_is_still_refused():
    K = lazy(cloud())
    y = normal(K.tiling.padded)
    with pytest.raises(ValueError, match=r"`other` must have shape \(61,\)"):
        K @ y
    with pytest.raises(ValueError, match=r"`P` must have shape \(61,\)"):
        sp.nystrom(K, sp.Projection(y[:, None]))


def test_padding_is_at_most_a_sixteenth_of_a_large_job():
    for n in np.geomspace(4096, 2e9, 500).astype(int).tolist():
        bucket = bucket_of(n)
        assert (
            n in bucket and bucket[-1] <= 17 / 16 * n and bucket_of(bucket[0]) == bucket
        )


def test_a_compiler_option_that_xla_lacks_is_dropped(monkeypatch):
    options = {**programs._CPU_OPTIONS, "xla_no_such_option": True}
    monkeypatch.setattr(programs, "_CPU_OPTIONS", options)
    assert lazy(cloud(), variance=2.0).diagonal().tolist() == [2] * 61
    assert "xla_no_such_option" not in options


def test_the_defaults_program_stays_small():
    def fit(x):
        return sp.approximate(sp.KernelMatrix(sp.RBF(), x), 500, key=key())

    text = jax.jit(fit).lower(jax.ShapeDtypeStruct((20_000, 16), "f4")).as_text()
    # The kernel twice, and one scalar.
    assert text.count("stablehlo.exponential ") == 3
    assert text.count("stablehlo.") < 1800
    # No LAPACK: its threads would hold the cores that the products need.
    assert "lapack" not in text
