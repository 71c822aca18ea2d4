"""`refine=K` on eigenpairs, PCA and clustering, against NumPy's eigenvectors."""

import jax
import lineax as lx
import numpy as np
import pytest
import reference as ref
from reference import assert_close, key, normal, rbf

import jaxspsd as sp

N, SCALE = 300, 0.7
X, NEW = (
    normal(N, 3, dtype="f4") * np.float32([1.5, 1, 0.7]),
    normal(9, 3, seed=1, dtype="f4"),
)
COLUMNS, DENSE = np.arange(20, dtype=np.int32), rbf(X, X, SCALE)


def pair(x=X, scale=SCALE, **options):
    K = sp.KernelMatrix(sp.RBF(scale), x, **options)
    return sp.diagonal_nystrom(K, COLUMNS), K


def leading(matrix, k):
    values, vectors = (part[..., ::-1][..., :k] for part in np.linalg.eigh(matrix))
    return values, vectors * np.sign(vectors.max(axis=0) + vectors.min(axis=0))


def residual(matrix, values, vectors):
    values, vectors = (np.asarray(part, float) for part in (values, vectors))
    return np.linalg.norm(matrix @ vectors - values * vectors, axis=0).max() / values[0]


def test_eigenpairs_reach_their_tolerance_or_are_refused(dtype):
    (A, K), tolerance = pair(X.astype(dtype)), 1e-5 if dtype == np.float32 else 1e-11
    options = {"refine": K, "key": key(), "tolerance": tolerance}
    values, vectors = A.eigenpairs(4, passes=32, **options)
    assert vectors.dtype == dtype and residual(DENSE, values, vectors) < tolerance
    assert_close(values, leading(DENSE, 4)[0], tolerance)
    assert_close(vectors, leading(DENSE, 4)[1], 100 * tolerance)
    assert_close(vectors.T @ vectors, np.eye(4), ref.tolerance(dtype))
    with pytest.raises(ValueError, match="did not reach `tolerance`.* by pass 2:"):
        A.eigenpairs(4, passes=2, **options)
    with pytest.raises(ValueError, match="did not reach `tolerance`"):
        A.eigenpairs(4, passes=32, **options | {"tolerance": 1e-20})


def test_an_eigenvector_that_the_columns_miss_is_found():
    # The columns give exact eigenvectors of the first block, so their residuals are zero.
    K = np.zeros((N, N), "f4")
    K[:20, :20] = ref.planted(np.linspace(1, 0.5, 20))
    K[20:, 20:] = ref.planted(np.r_[1.2, np.linspace(0.3, 0, N - 21)])
    A = sp.nystrom(K, COLUMNS)
    for matrix in (K, lx.MatrixLinearOperator(K)):
        values, _ = A.eigenpairs(2, refine=matrix, key=key())
        assert_close(values, [1.2, 1], 1e-4)


@pytest.mark.slow
def test_more_pairs_than_the_rank_or_the_columns_are_still_orthonormal():
    K = ref.low_rank(3, "f4", 30)
    values, vectors = sp.nystrom(K, COLUMNS[:2]).eigenpairs(30, refine=K, key=key())
    assert residual(K, values, vectors) < 1e-5
    assert_close(vectors.T @ vectors, np.eye(30), 1e-5)


def test_pca_is_the_exact_one_at_new_points_too(tmp_path):
    (A, K), centring = pair(), np.eye(N) - 1 / N
    values, vectors = leading(centring @ DENSE @ centring, 3)
    pca = sp.kernel_pca(A, 3, refine=K, key=key(), tolerance=1e-5, passes=32)
    assert pca.refinement.converged and sp.kernel_pca(A, 3).refinement is None
    assert_close(pca.eigenvalues, values, 1e-5)
    assert_close(pca.embedding, vectors * values**0.5, 1e-3)
    expected = (rbf(NEW, X, SCALE) - DENSE.mean(axis=0)) @ vectors / values**0.5
    sp.save(tmp_path / "pca.npz", pca)
    for found in (pca, sp.load(tmp_path / "pca.npz")):
        assert_close(found.transform(NEW), expected, 1e-3)
        assert found.refinement.passes == pca.refinement.passes
    short = sp.kernel_pca(A, 3, refine=K, key=key(), tolerance=1e-5, passes=2)
    units = short.embedding / np.linalg.norm(short.embedding, axis=0)[None]
    error = residual(centring @ DENSE @ centring, short.eigenvalues, units)
    assert not short.refinement.converged and 1e-4 < error < short.refinement.error


def test_pca_admits_the_round_off_that_centring_lays_bare():
    x, centring = X[np.argsort(X[:, 0])], np.eye(N) - 1 / N
    A, K = pair(x, 50.0)
    pca = sp.kernel_pca(A, 3, refine=K, key=key(), tolerance=1e-3, passes=32)
    units = pca.embedding / np.linalg.norm(pca.embedding, axis=0)[None]
    dense = rbf(x, x, 50.0)
    centred = centring @ dense @ centring
    assert residual(centred, pca.eigenvalues, units) < pca.refinement.error
    # The round-off itself varies with the CPU, so the estimate is held to its formula:
    # half an eps of the eigenvalue that centring removes.
    removed = dense.sum() / N / np.linalg.eigvalsh(centred)[-1]
    assert_close(pca.refinement.error / removed / np.finfo("f4").eps, 0.5, 1e-3)
    # The rows' own transform has no offset, beside its round-off in each row.
    offsets = np.asarray(pca.transform(x), float) - np.asarray(pca.embedding, float)
    assert (np.abs(offsets.mean(axis=0)) < offsets.std(axis=0) / 10).all()


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 4])
def test_clustering_embeds_by_the_exact_affinities(devices):
    A, K = pair(mesh=jax.make_mesh((4,), ("rows",)) if devices > 1 else None)
    scales = DENSE.sum(axis=1) ** -0.5
    vectors = leading(scales[:, None] * DENSE * scales, 3)[1]
    clustering = sp.spectral_clustering(A, 3, key=key(), refine=K, tolerance=1e-5)
    assert clustering.refinement.converged
    expected = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    assert_close(clustering.embedding, expected, 3e-3)
    assert (clustering.predict(X) == clustering.labels).all()


@pytest.mark.slow
def test_gradients_are_the_exact_ones_in_a_sweep(x64):
    x, weights = X.astype(float), normal(N, 2, seed=4)

    def loss(scale):
        (A, K), options = pair(x, scale), {"key": key(), "tolerance": 1e-10}
        pca = sp.kernel_pca(A, 2, refine=K, **options)
        return (weights * pca.embedding).sum() + pca.transform(NEW).sum()

    def dense(scale):
        K, centring = rbf(x, x, scale), np.eye(N) - 1 / N
        values, vectors = leading(centring @ K @ centring, 2)
        new = (rbf(NEW, x, scale) - K.mean(axis=0)) @ vectors / values**0.5
        return (weights * vectors * values**0.5).sum() + new.sum()

    found = jax.jit(jax.vmap(jax.grad(loss)))(np.array([0.7, 1.1]))
    np.testing.assert_allclose(found, [ref.slope(dense, s) for s in (0.7, 1.1)], 1e-6)


def test_a_key_and_the_same_matrix_are_needed():
    A, K = pair()
    with pytest.raises(TypeError, match="`refine` needs a `key`"):
        A.eigenpairs(2, refine=K)
    with pytest.raises(ValueError, match="kernel is another"):
        sp.kernel_pca(
            A, 3, refine=pair(scale=0.8)[1], key=key(), tolerance=0.1, passes=2
        )
