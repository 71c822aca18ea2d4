import jax
import numpy as np
import pytest
import reference as ref
from reference import COLUMNS, N, assert_close, cloud, key, lazy, normal, tolerance
from sklearn.decomposition import KernelPCA

import jaxspsd as sp

Y, NOISE = normal(N, 2, seed=5), np.geomspace(0.05, 2, N)
GAMMA = 1 / (2 * ref.LENGTHSCALE**2)


def test_at_full_rank_pca_is_scikit_learns(dtype):
    x, new = cloud(dtype), cloud(dtype, 7, seed=1)
    peer = KernelPCA(4, kernel="rbf", gamma=GAMMA).fit(x.astype(np.float64))
    pca = sp.kernel_pca(sp.nystrom(lazy(x), np.arange(N)), 4)
    assert_close(pca.eigenvalues, peer.eigenvalues_, tolerance(dtype))
    assert_close(pca.embedding, peer.transform(x), 10 * tolerance(dtype))
    assert_close(pca.transform(new), peer.transform(new), 10 * tolerance(dtype))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(
    "kind", ["spectral_shift", pytest.param("meka", marks=pytest.mark.slow)]
)
def test_pca_uses_the_low_rank_part(kind, center):
    x = cloud()
    A = (
        sp.meka(lazy(x), 12, key=key(), clusters=3)
        if kind == "meka"
        else sp.spectral_shift(lazy(x), COLUMNS)
    )
    features = np.asarray(A.features(x), np.float64)
    features -= center * features.mean(axis=0)
    pca = sp.kernel_pca(A, 3, center=center)
    assert_close(pca.eigenvalues, np.linalg.svd(features)[1][:3] ** 2, 2e-5)
    assert_close(pca.transform(x), pca.embedding, 2e-5)


def test_pca_and_clustering_have_gradients_with_dead_columns(x64):
    x = cloud(np.float64)[np.arange(N) % 7]

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        kernel = sp.Matern(0.5, scale) + sp.Matern(1.5, scale) * sp.Matern(2.5, scale)
        A = sp.nystrom(sp.KernelMatrix(kernel, x), np.arange(12))
        pca, rows = (
            sp.kernel_pca(A, 2),
            sp.spectral_clustering(A, 2, key=key()).embedding,
        )
        return pca.eigenvalues[0] + np.sum(Y * (pca.embedding + rows**2))

    assert_close(loss(1.5)[1], ref.slope(lambda scale: loss(scale)[0], 1.5), 1e-6)
    # Here the distinct points are unrelated, and the eigenvalues are repeated.
    assert loss(1e-4)[1] == 0
