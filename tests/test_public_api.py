"""Released names and signatures. Add lines to the record; change or remove none."""

import dataclasses
import inspect
from pathlib import Path

import jaxspsd as sp
from jaxspsd import sklearn

RECORD = Path(__file__).with_name("public_api.txt")
BUILT_BY_THE_LIBRARY = (
    sp.Approximation,
    sp.Clustering,
    sp.GaussianProcess,
    sp.KernelPCA,
    sp.KernelRidge,
    sp.Refinement,
    sp.Solution,
    sp.Vecchia,
)
# The rest of a matrix's and a kernel's attributes serve the library itself.
ONLY = {
    sp.KernelMatrix: [
        "shape",
        "dtype",
        "diagonal",
        "columns",
        "to_dense",
        "shifted",
        "cross",
        "kernel",
    ],
    sklearn.Nystroem: ["fit", "transform"],
    sklearn.TableRegressor: ["feature_importances_", "fit", "predict"],
    sklearn.TableClassifier: [
        "feature_importances_",
        "fit",
        "predict",
        "predict_proba",
    ],
    # Their methods are those of scikit-learn's classes, which they subclass.
    sklearn.GaussianProcessClassifier: [],
    sklearn.GaussianProcessRegressor: [],
    sklearn.KernelPCA: [],
    sklearn.KernelRidge: [],
    sklearn.SpectralClustering: [],
    sp.Landmarks: ["z"],
}
INTERNAL = {"check", "correlation", "pairwise", "profile"}


def arguments(name, function):
    """One line for each argument, so that a new keyword only adds a line."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = getattr(parameter.default, "__name__", repr(parameter.default))
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        suffix = "" if default == "_empty" else f" = {default}"
        yield f"{name}({where}: {parameter.name}{suffix})"


def current():
    for name, value in [
        *((n, getattr(sp, n)) for n in sp.__all__),
        *((f"sklearn.{n}", getattr(sklearn, n)) for n in sklearn.__all__),
    ]:
        if not inspect.isclass(value):
            yield from arguments(name, value)
            continue
        if value not in BUILT_BY_THE_LIBRARY:
            yield from arguments(name, value.__init__)
        hidden = INTERNAL | ({"diagonal"} if hasattr(value, "pairwise") else set())
        members = (
            ONLY[value]
            if value in ONLY
            else {
                *dir(value),
                *(f.name for f in dataclasses.fields(value)),
            }
        )
        for member in sorted(m for m in set(members) - hidden if not m.startswith("_")):
            attribute = getattr(value, member, None)
            yield f"{name}.{member}"
            if callable(attribute):
                yield from arguments(f"{name}.{member}", attribute)


def test_the_public_api_is_the_recorded_one():
    assert (
        sorted(line for line in current() if ": self)" not in line)
        == RECORD.read_text().splitlines()
    )
