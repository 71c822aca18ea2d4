"""Any entry that a method reads is evidence of whether K is PSD."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from marks import cases
from methods import COMPOSITES, MODELS, build
from reference import COUNT, N, assert_close, cloud, key, rbf

import jaxspsd as sp

X = cloud()
NUMBERED = np.arange(N, dtype=np.float32)
CHOLESKY = [sp.pivoted_cholesky, sp.rpcholesky, sp.screened_cholesky]
REFUSAL = "`K` must be positive semi-definite.*diagonal was zeroed"


def entry(a, b, table):
    return table[a[0].astype(int), b[0].astype(int)]


def looked_up(table):
    """A lazy matrix with these entries, which a method sees only if it reads them."""
    kernel = functools.partial(entry, table=jnp.asarray(table, jnp.float32))
    return sp.KernelMatrix(kernel, NUMBERED, block_size=25)


def with_entry(i, j, value):
    table = np.eye(N)
    table[i, j] = table[j, i] = value
    return table


AFFINITY = rbf(X, X) - np.eye(N)


@pytest.mark.parametrize("name", cases([*MODELS, *COMPOSITES], slow=["meka"]))
def test_an_affinity_with_no_diagonal_is_refused_at_any_scale(name):
    for scale in (1e-12, 1.0):
        with pytest.raises(ValueError, match=REFUSAL):
            build(name, (scale * AFFINITY).astype(np.float32))
    # One entry, outside the columns: an array is read whole.
    with pytest.raises(ValueError, match=r"exceed √.*by 0\.5"):
        build(name, with_entry(1, 2, 1.5).astype(np.float32))


@pytest.mark.parametrize("sampler", CHOLESKY, ids=lambda sampler: sampler.__name__)
def test_a_cholesky_sampler_sees_evidence_even_with_nothing_to_pivot_on(sampler):
    with pytest.raises(ValueError, match=REFUSAL):
        sampler(looked_up(AFFINITY), COUNT, key=key())
    ref.assert_distinct(sampler(looked_up(rbf(X, X)), COUNT, key=key()), COUNT)


@pytest.mark.parametrize("name", ["nystrom", "faster", "spectral_shift"])
def test_a_model_sees_evidence_in_a_column_that_it_drops(name):
    table = with_entry(0, 2, 0.5)
    table[0, 0] = 0
    with pytest.raises(ValueError, match=REFUSAL):
        build(name, looked_up(table))
    # Round-off passes, and gives the clean matrix's result.
    noisy = ref.low_rank(3) * (1 + 1e-7 * np.cos(np.outer(NUMBERED, NUMBERED)))
    assert_close(build(name, looked_up(noisy)).to_dense(), ref.low_rank(3), 1e-4)


def test_a_pass_over_the_matrix_sees_every_entry():
    with pytest.raises(ValueError, match=REFUSAL):
        build("spectral_shift", looked_up(with_entry(1, 58, -1.5)))


def test_meka_sees_the_entries_between_clusters():
    halves = np.arange(N) < 31
    with pytest.raises(ValueError, match=REFUSAL):
        build("meka", looked_up(np.where(halves[:, None] == halves, 1, 3)))
