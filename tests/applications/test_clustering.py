import numpy as np
from reference import COLUMNS, cloud, key
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import jaxspsd as sp


def test_clustering_separates_rings_and_labels_new_points():
    x, truth = make_circles(600, noise=0.04, factor=0.4, random_state=0)
    A = sp.approximate(sp.KernelMatrix(sp.RBF(0.1), x[:500]), 150, key=key())
    clustering = sp.spectral_clustering(A, 2, key=key())
    labels = np.append(clustering.labels, clustering.predict(x[500:]))
    assert adjusted_rand_score(truth, labels) == 1


def test_clustering_survives_negative_and_zero_degrees():
    x = cloud()
    x[1] = 0
    K = x @ x.T
    assert K.sum(axis=1).min() < 0
    clustering = sp.spectral_clustering(sp.nystrom(K, COLUMNS), 3, key=key())
    assert np.isfinite(clustering.embedding).all()
    assert set(clustering.labels.tolist()) == {0, 1, 2}
    np.testing.assert_array_equal(clustering.predict(K), clustering.labels)
