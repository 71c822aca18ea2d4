"""Spectral clustering of every pixel of a photograph: a 273,280 x 273,280 kernel."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import jaxspsd as sp


def main(stride: int = 1, rank: int = 200, picture: str = "segments.png") -> float:
    """Returns the share of the colours' variance that the segments explain."""
    photo = load_sample_image("china.jpg")[::stride, ::stride]
    height, width, _ = photo.shape
    colours = photo.reshape(-1, 3) / 255
    places = np.indices((height, width)).reshape(2, -1).T / width
    kernel = sp.RBF(lengthscale=[0.2, 0.2, 0.2, 0.4, 0.4])
    K = sp.KernelMatrix(kernel, np.hstack([colours, places]).astype(np.float32))

    fit_key, cluster_key = jax.random.split(jax.random.key(0))
    A = sp.approximate(K, rank, key=fit_key)
    labels = np.asarray(sp.spectral_clustering(A, 6, key=cluster_key).labels)

    painted = np.stack([colours[labels == c].mean(axis=0) for c in range(6)])[labels]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
    for panel, image in zip(axes, (photo, painted.reshape(photo.shape)), strict=True):
        panel.imshow(image)
        panel.set_axis_off()
    figure.savefig(picture, dpi=80)
    return 1 - np.mean((colours - painted) ** 2) / colours.var(axis=0).mean()


if __name__ == "__main__":
    print(f"The segments explain {main():.0%} of the colours' variance.")
