"""Kernel ridge classification, beside scikit-learn's `Nystroem` and `RidgeClassifier`."""

import collections

import jax
import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

import jaxspsd as sp

from .data import arrays, points
from .measure import in_new_process, timed
from .report import Run, main, panels

# Each data set's training rows, length scale and ridge.
SETTINGS = {"mnist": (55_000, 5.0, 0.01), "covtype": (100_000, 0.3, 0.1)}
RANKS = {
    "scikit-learn": (500, 2000, 4000),
    "`nystrom`": (500, 2000),
    "`diagonal_nystrom`": (500,),
    "`vecchia`": (256,),
}
TESTED = 5000


def measure(run: Run, name: str, method: str, rank: int) -> tuple[float, float]:
    """The time to fit and predict, compilation included, and the test accuracy."""
    (n, scale, ridge), labels = SETTINGS[name], arrays(run.folder, name)["y"]
    order = np.random.default_rng(0).permutation(len(labels))
    cut = 10 if run.quick else 1
    train, test, rank = order[TESTED:][: n // cut], order[: TESTED // cut], rank // cut
    x, new = np.split(points(run.folder, name)[np.r_[train, test]], [len(train)])

    def theirs() -> np.ndarray:
        features = Nystroem(gamma=0.5 / scale**2, n_components=rank, random_state=0)
        return (
            make_pipeline(features, RidgeClassifier(ridge))
            .fit(x, labels[train])
            .predict(new)
        )

    def ours() -> np.ndarray:
        classes, key = np.unique(labels[train]), jax.random.key(0)
        K, y = sp.KernelMatrix(sp.RBF(scale), x), labels[train, None] == classes
        if method == "`vecchia`":
            A, noise = sp.vecchia(K, ridge, key=key, rank=rank), None
        else:
            model = getattr(sp, method.strip("`"))
            A, noise = sp.approximate(K, rank, key=key, model=model), ridge
        gp = sp.gp_regression(A, y, noise, prior_mean="constant")
        return classes[np.argmax(np.asarray(gp.mean(new)), axis=1)]

    predicted, seconds = timed(theirs if method == "scikit-learn" else ours)
    return seconds, float(np.mean(predicted == labels[test]))


def classification(run: Run) -> None:
    rows, curves = [], {}
    for name in run.present(SETTINGS):
        curves[name] = collections.defaultdict(list)
        for method, ranks in RANKS.items():
            for rank in ranks:
                (seconds, accuracy), peak = in_new_process(
                    measure, run, name, method, rank
                )
                curves[name][method.replace("`", "")].append((seconds, accuracy))
                rows.append([name, method, rank, f"{accuracy:.1%}", seconds, peak])
                print(rows[-1], flush=True)
    run.table(
        "classification",
        ["data", "method", "rank", "accuracy", "first call, s", "GB"],
        rows,
    )
    run.figure(
        "classification-accuracy",
        panels(curves, "seconds", "test accuracy", "log linear"),
    )


if __name__ == "__main__":
    main(__doc__, classification=classification)
