"""`fit_gp` on labels, counts and heavy tails, beside GPBoost and gradient boosting."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats
from sklearn.ensemble import HistGradientBoostingClassifier as Classifier
from sklearn.ensemble import HistGradientBoostingRegressor as Regressor

import jaxspsd as sp

from .data import arrays
from .measure import in_new_process, timed, with_patience
from .report import Run, main

# Each data set's likelihood: ours, and GPBoost's if it has one.
SETTINGS = {
    "hemlock": (sp.Bernoulli, "bernoulli_logit"),
    "magic": (sp.Bernoulli, "bernoulli_logit"),
    "trees": (sp.Poisson, "poisson"),
    "letters_labelled": (lambda: sp.Categorical(26), None),
    "flight_delays": (sp.StudentT, "t_fix_df"),
}
_BOOSTING = {"learning_rate": 0.05, "max_iter": 2000, "early_stopping": True}
# GPBoost is stopped at this many times our time.
_PATIENCE = 6


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray


def load(run: Run, name: str) -> tuple[Rows, Rows]:
    """80% of the rows train, and the next 4000 test."""
    data = arrays(run.folder, name)
    x, y = data["x"].astype(float), data["y"].astype(float)
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).astype(np.float32)
    columns = x, y, np.log(data.get("exposure", np.ones(len(y)))).astype(float)
    order, cut = np.random.default_rng(0).permutation(len(y)), int(0.8 * len(y))
    train, test = order[: cut : 10 if run.quick else 1], order[cut:][:4000]
    return Rows(*(c[train] for c in columns)), Rows(*(c[test] for c in columns))


def _of_labels(probabilities: np.ndarray, y: np.ndarray) -> list[str]:
    if probabilities.ndim == 1:
        probabilities = np.c_[1 - probabilities, probabilities]
    own = probabilities[np.arange(len(y)), y.astype(int)]
    return [_nll(np.log(own)), f"{np.mean(probabilities.argmax(axis=1) == y):.1%}"]


def _nll(logs: Any) -> str:
    return f"{-np.mean(np.asarray(logs, float)):.4f}"


def ours(run: Run, name: str, is_gaussian: bool = False) -> list[object]:
    train, test = load(run, name)
    likelihood = None if is_gaussian else SETTINGS[name][0]()
    offsets = (train.offset, test.offset) if train.offset.any() else (0.0, 0.0)

    def job() -> list[str]:
        kernel, key = sp.Matern(1.5, np.ones(train.x.shape[1])), jax.random.key(0)
        gp = sp.fit_gp(
            kernel, train.x, train.y, key=key, likelihood=likelihood, offset=offsets[0]
        )
        if isinstance(likelihood, sp.Bernoulli | sp.Categorical):
            return _of_labels(np.asarray(gp.expected(test.x)), test.y)
        return [_nll(gp.log_density(test.x, test.y, offset=offsets[1])), ""]

    (scores, first), (_, warm) = timed(job), timed(job)
    return [*scores, first, warm]


def by_boosting(run: Run, name: str) -> list[object]:
    (train, test), likelihood = load(run, name), SETTINGS[name][0]()

    def job() -> list[str]:
        if isinstance(likelihood, sp.Poisson):
            model = Regressor(loss="poisson", random_state=0, **_BOOSTING)
            exposure = np.exp(train.offset)
            rates = model.fit(train.x, train.y / exposure, exposure).predict(test.x)
            return [_nll(stats.poisson.logpmf(test.y, rates * np.exp(test.offset))), ""]
        if isinstance(likelihood, sp.StudentT):
            model = Regressor(loss="absolute_error", random_state=0, **_BOOSTING)
            errors = train.y - model.fit(train.x, train.y).predict(train.x)
            scale = stats.t.fit(errors, fdf=4, floc=0)[2]
            return [_nll(stats.t.logpdf(test.y, 4, model.predict(test.x), scale)), ""]
        model = Classifier(random_state=0, **_BOOSTING).fit(train.x, train.y)
        return _of_labels(model.predict_proba(test.x), test.y)

    return [*(found := timed(job))[0], found[1], ""]


def _by_gpboost(run: Run, name: str, pipe: Any) -> None:
    import gpboost

    (train, test), kind = load(run, name), SETTINGS[name][1]

    def job() -> list[str]:
        model = gpboost.GPModel(
            gp_coords=train.x,
            cov_function="matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            likelihood=kind,
            likelihood_additional_param=4.0 if kind == "t_fix_df" else None,
        )
        model.fit(y=train.y, X=np.ones((len(train.y), 1)), offset=train.offset)
        found = model.predict(
            gp_coords_pred=test.x,
            X_pred=np.ones((len(test.y), 1)),
            offset=train.offset,
            offset_pred=test.offset,
            predict_var=True,
            predict_response=False,
        )
        nodes, weights = np.polynomial.hermite_e.hermegauss(100)
        f = found["mu"][:, None] + np.sqrt(found["var"])[:, None] * nodes
        if kind == "bernoulli_logit":
            return _of_labels(special.expit(f) @ weights / weights.sum(), test.y)
        if kind == "poisson":
            chances = stats.poisson.pmf(test.y[:, None], np.exp(f))
        else:
            scale = np.ravel(model.get_aux_pars())[0]
            chances = stats.t.pdf(test.y[:, None], 4, f, scale)
        return [_nll(np.log(chances @ weights / weights.sum())), ""]

    pipe.send("started")
    pipe.send([*(found := timed(job))[0], found[1], ""])


def by_gpboost(run: Run, name: str, limit: float) -> list[object]:
    return with_patience(_by_gpboost, limit, run, name) or [
        "",
        "",
        f"over {limit:.0f}",
        "",
    ]


def likelihoods(run: Run) -> None:
    rows = []
    for name in run.present(SETTINGS):
        likelihood = SETTINGS[name][0]()
        label = f"`{type(likelihood).__name__}`"
        found = {label: in_new_process(ours, run, name)[0]}
        if isinstance(likelihood, sp.StudentT):
            found["Gaussian noise"] = in_new_process(ours, run, name, True)[0]
        if SETTINGS[name][1]:
            found["GPBoost"] = by_gpboost(run, name, _PATIENCE * found[label][2])
        found["boosting"] = in_new_process(by_boosting, run, name)[0]
        print(name, found, flush=True)
        rows += [[name * (method == label), method, *found[method]] for method in found]
    header = ["data", "method", "NLL", "accuracy", "first call, s", "warm, s"]
    run.table("likelihoods", header, rows)


if __name__ == "__main__":
    main(__doc__, likelihoods=likelihoods)
