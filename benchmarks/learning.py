"""`fit_gp` from nothing but a kernel's form, beside GPBoost's `fit`."""

import jax
import numpy as np

import jaxspsd as sp

from .measure import in_new_process, timed, with_patience
from .regression import SETTINGS, load, scores
from .report import Run, main

# GPBoost is stopped at this many times our time.
_PATIENCE = 4


def ours(run: Run, name: str) -> list[object]:
    task = load(run.folder, name, run.quick)
    kernel = sp.Matern(1.5, np.ones(task.x.shape[1]))
    if len(task.terms) > 1:
        kernel = sp.Matern(1.5, 0.1) + sp.Matern(1.5, 1.0)
    gp, seconds = timed(
        lambda: sp.fit_gp(kernel, task.x, task.y, key=jax.random.key(0))
    )
    mean, variance = gp.predict(task.x_test)
    steps = f"{len(gp.history)}{'' if gp.converged else ', unconverged'}"
    return [*scores(task, mean, variance + gp.noise), steps, seconds]


def _by_gpboost(run: Run, name: str, pipe) -> None:
    """It has no sums of kernels, so there it learns one term."""
    import gpboost

    task = load(run.folder, name, run.quick)

    def fit() -> None:
        gpboost.GPModel(
            gp_coords=task.x,
            cov_function="matern" if len(task.terms) > 1 else "matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vif",
            num_neighbors=30,
            num_ind_points=200,
        ).fit(y=task.y, X=np.ones((len(task.y), 1)))

    pipe.send("started")
    pipe.send(timed(fit)[1])


def theirs(run: Run, name: str, limit: float) -> str:
    seconds = with_patience(_by_gpboost, limit, run, name)
    return f"over {limit:.0f}" if seconds is None else f"{seconds:.0f}"


def learning(run: Run) -> None:
    rows = []
    for name in run.present(SETTINGS):
        found, peak = in_new_process(ours, run, name)
        rows.append([name, *found, peak, theirs(run, name, _PATIENCE * found[-1])])
        print(rows[-1], flush=True)
    header = ["data", "RMSE", "NLL", "within 95%", "steps", "first call, s", "GB"]
    run.table("learning", [*header, "GPBoost, s"], rows)


def _with_directions(run: Run, name: str, directions: bool) -> list[object]:
    task = load(run.folder, name, run.quick, setting=([], 0.0))
    kernel, key = sp.Matern(1.5, np.ones(task.x.shape[1])), jax.random.key(0)

    def job() -> sp.GaussianProcess:
        return sp.fit_gp(kernel, task.x, task.y, key=key, directions=directions)

    (gp, first), (_, warm) = timed(job), timed(job)
    mean, variance = gp.predict(task.x_test)
    return [*scores(task, mean, variance + gp.noise), first, warm]


def directions(run: Run) -> None:
    rows = []
    for name in run.present(["kin40k", "pol", "protein", "elevators"]):
        before, after = (
            in_new_process(_with_directions, run, name, choice)[0]
            for choice in (False, True)
        )
        ratios = (f"{after[i] / before[i]:.1f}×" for i in (-2, -1))
        rows.append([name, before[0], *after, *ratios])
    header = [
        "data",
        "RMSE without",
        "RMSE",
        "NLL",
        "within 95%",
        "first call, s",
        "warm, s",
    ]
    run.table(
        "directions", [*header, "first, beside without", "warm, beside without"], rows
    )


if __name__ == "__main__":
    main(__doc__, learning=learning, directions=directions)
