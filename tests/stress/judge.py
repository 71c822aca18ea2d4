"""Running the methods on a problem, and saying whether their answers are right."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from dense_ep import LIKELIHOODS
from scipy.sparse.linalg import eigsh

import jaxspsd as sp

from .problems import KERNELS, PROBLEMS_PER_FORM

RIGHT, COARSE, REFUSED, WRONG = VERDICTS = (
    "right",
    "coarse",
    "refused",
    "silently wrong",
)


class Verdict(NamedTuple):
    name: str
    figures: str


def _rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _vecchia(K, y, noise):
    return sp.gp_regression(sp.vecchia(K, noise, key=jax.random.key(0)), y)


def _block_nystrom(K, y, noise):
    A = sp.approximate(K, 256, key=jax.random.key(0), model=sp.block_nystrom)
    return sp.gp_regression(A, y, noise)


POSTERIORS = {"vecchia": _vecchia, "block_nystrom": _block_nystrom}
METHODS = (*POSTERIORS, "refined vecchia", "refined low rank", "refined pca", "fit_gp")
METHODS += ("fit_gp, likelihoods",)


def _predicted(problem, method, dtype):
    with jax.enable_x64(dtype == "float64"):
        gp = POSTERIORS[method](problem.matrix(dtype), problem.y, problem.noise)
        return [np.asarray(part, float) for part in gp.predict(problem.x_new)]


class Miss(NamedTuple):
    """How far a posterior is from the exact one. A NaN fails every comparison."""

    deviations: float
    """The mean's error, in the exact posterior's standard deviations."""
    own_deviations: float
    """The same in its own."""
    median_ratio: float
    """Of its variance to the exact one."""
    least_ratio: float

    @staticmethod
    def of(problem, mean, variance):
        errors, ratios = mean - problem.exact_mean, variance / problem.exact_variance
        with np.errstate(divide="ignore"):
            sizes = [_rms(errors / v**0.5) for v in (problem.exact_variance, variance)]
        return Miss(*sizes, np.median(ratios), ratios.min())

    def is_honest(self):
        """Whether its variance covers its error."""
        is_wide_enough = self.median_ratio >= 1 / 1.5 and self.least_ratio >= 1 / 4
        return is_wide_enough and self.own_deviations <= 1.25

    def is_within(self, deviations, median_ratio):
        return self.deviations <= deviations and self.median_ratio <= median_ratio

    def __str__(self):
        text = "{:.2f} deviations ({:.2f} of its own), variance × {:.2f} (least {:.2f})"
        return text.format(*self)


def _judge_posterior(problem, method):
    miss = Miss.of(problem, *_predicted(problem, method, problem.form.dtype))
    if not miss.is_honest():
        return Verdict(WRONG, str(miss))
    if miss.is_within(1, 1.5):
        return Verdict(RIGHT, str(miss))
    # Too few columns and neighbours are no fault, if the variance says so. Round-off is.
    best = Miss.of(problem, *_predicted(problem, method, "float64"))
    is_coarse = miss.is_within(max(1, 1.5 * best.deviations), 1.5 * best.median_ratio)
    return Verdict(COARSE if is_coarse else WRONG, f"{miss}; in float64, {best}")


def _judge_refined_mean(problem, method):
    """The estimate must not flatter, and a mean that stops short must not be worse."""
    with jax.enable_x64(problem.form.dtype == "float64"):
        K, key = problem.matrix(problem.form.dtype), jax.random.key(0)
        # Each is much coarser than the default, or there would be little to refine.
        if method == "refined vecchia":
            P = sp.vecchia(K, problem.noise, key=key, rank=32, neighbours=48)
            given = P, problem.y
        else:
            given = sp.approximate(K, 128, key=key), problem.y, problem.noise
        gps = sp.gp_regression(*given), sp.gp_regression(*given, refine=K)
        means = [np.asarray(gp.mean(problem.x_new), float) for gp in gps]
    deviations, report = problem.exact_variance**0.5, jax.device_get(gps[1].refinement)
    before, after = (_rms((mean - problem.exact_mean) / deviations) for mean in means)
    is_honest = after <= 3 * report.error and (
        report.converged or after <= 1.05 * before
    )
    return _by_report(is_honest, report, f"from {before:.2g} deviations to {after:.2g}")


def _judge_refined_pca(problem):
    """By the residuals, and by the eigenvalues, which would show a missing component."""
    with jax.enable_x64(problem.form.dtype == "float64"):
        K, key = problem.matrix(problem.form.dtype), jax.random.key(0)
        pca = sp.kernel_pca(sp.approximate(K, 128, key=key), 5, refine=K, key=key)
    centred = problem.dense_matrix()
    centred -= centred.mean()  # This first, or the columns' sums would lose digits.
    centred -= centred.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = (np.array(a, float) for a in (pca.eigenvalues, pca.embedding))
    vectors /= np.linalg.norm(vectors, axis=0) + 1e-300
    start = np.random.default_rng(0).normal(size=len(centred))
    exact = eigsh(centred, 5, which="LA", v0=start, tol=1e-9)[0][::-1]
    residual = np.linalg.norm(centred @ vectors - values * vectors, axis=0).max()
    residual, missed = residual / exact[0], np.abs(values - exact).max() / exact[0]
    is_honest = max(residual, missed) <= 3 * float(pca.refinement.error)
    figures = f"residual {residual:.2g}, eigenvalues off by {missed:.2g}"
    return _by_report(is_honest, pca.refinement, figures)


def _by_report(is_honest, report, figures):
    name = WRONG if not is_honest else RIGHT if report.converged else COARSE
    return Verdict(name, f"{figures}; {report}")


def _course_of(gp):
    course = f"{len(gp.history)} steps" + ", not converged" * (not gp.converged)
    return course if gp.refinement is None else f"{course}; {gp.refinement}"


def _judge_fit(problem):
    """By left-out rows, beside `vecchia` with the kernel and the noise that drew them."""
    offset = 10 * problem.variance**0.5
    with jax.enable_x64(problem.form.dtype == "float64"):
        kernel, y = problem.uninformed_kernel(), problem.y + offset
        gp = sp.fit_gp(kernel, problem.x, y, key=jax.random.key(0))
        mean, variance = (np.asarray(a, float) for a in gp.predict(problem.x_new))
    errors = mean - offset - problem.y_new
    informed = _predicted(problem, "vecchia", problem.form.dtype)[0]
    # In the exact deviations, or one far row's error would outweigh all the others'.
    deviations = np.sqrt(problem.exact_variance + problem.noise)
    ratio = _rms(errors / deviations) / _rms((informed - problem.y_new) / deviations)
    surprise = _rms(errors / np.sqrt(variance + float(gp.noise)))
    figures = f"error × {ratio:.2f}, at {surprise:.2f} of its own deviations"
    figures += f", {_course_of(gp)}"
    is_right = ratio <= 1.25 and 1 / 1.5 <= surprise <= 1.5
    return Verdict(RIGHT if is_right else WRONG, figures)


def _judge_likelihood(problem):
    """By left-out rows, beside `latent_gp` with the kernel and the mean that drew them."""
    rng, n = np.random.default_rng([problem.seed, problem.index, 2]), len(problem.x)
    # The problems of one form share a likelihood, and so their compiled programs.
    name = list(LIKELIHOODS)[(problem.seed + problem.index // PROBLEMS_PER_FORM) % 4]
    (likelihood, _, draw), key = LIKELIHOODS[name], jax.random.key(0)
    size = 10 ** rng.uniform(-0.7, 1.2 if name == "bernoulli" else 0.3)
    level = rng.uniform(-4, 1 if name == "bernoulli" else 6)
    y, y_new = np.split(draw(rng, level + size * problem.latent(rng)), [n])
    with jax.enable_x64(problem.form.dtype == "float64"):
        kernel, start = problem.uninformed_kernel(), type(likelihood())()
        gp = sp.fit_gp(kernel, problem.x, y, key=key, likelihood=start)
        kernel = KERNELS[problem.form.kernel][0](problem.scales, size**2)
        K = sp.KernelMatrix(kernel, problem.x)
        informed = sp.latent_gp(K, y, likelihood(), key=key, prior_mean=level)
        ours, best = (
            np.array(g.log_density(problem.x_new, y_new)) for g in (gp, informed)
        )
    loss, error = np.mean(best - ours), np.std(best - ours) / len(ours) ** 0.5
    figures = (
        f"{name}, size {size:.2g}, level {level:.2g}: NLL {loss:+.3f} ± {error:.3f}"
    )
    # As for 1.25 times the error of a Gaussian model, or a fifth of a label's own NLL.
    most = min(np.log(1.25), 0.02 + 0.2 * abs(best.mean())) + 2 * error
    return Verdict(RIGHT if loss <= most else WRONG, f"{figures}, {_course_of(gp)}")


def _judged(job):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        # These describe the data, and excuse nothing: the fit is judged like any other.
        for edge in ("The noise stopped at its floor", "A length scale is below"):
            warnings.filterwarnings("ignore", edge)
        try:
            return job()
        except (ValueError, RuntimeWarning) as said:
            return Verdict(REFUSED, str(said))


def judge(problem, method):
    if method == "fit_gp":
        return _judged(lambda: _judge_fit(problem))
    if method == "fit_gp, likelihoods":
        return _judged(lambda: _judge_likelihood(problem))
    if method == "refined pca":
        return _judged(lambda: _judge_refined_pca(problem))
    if method.startswith("refined"):
        return _judged(lambda: _judge_refined_mean(problem, method))
    return _judged(lambda: _judge_posterior(problem, method))


def judge_table(x, y):
    """The README's two lines, which must not lose to a linear fit on left-out rows.

    Nor must `directions` lose to them.
    """
    order = np.random.default_rng(0).permutation(len(x))
    test, train = np.split(order, [len(x) // 5])

    def job():
        kernel = sp.Matern(1.5, np.ones(x.shape[1]))
        gp, along = (
            sp.fit_gp(
                kernel, x[train], y[train], key=jax.random.key(0), directions=choice
            )
            for choice in (False, True)
        )
        error, turned = (
            _rms(np.asarray(each.predict(x[test])[0], float) - y[test])
            for each in (gp, along)
        )
        centred = x - x.mean(axis=0, dtype=float)
        design = np.c_[np.ones(len(x)), centred / (centred.std(axis=0) + 1e-300)]
        weights = np.linalg.lstsq(design[train], y[train], rcond=1e-10)[0]
        linear = _rms(design[test] @ weights - y[test])
        # Where the target is linear in the columns, both errors are round-off.
        is_right = error <= max(1.05 * linear, 1e-3 * y.std())
        is_right &= turned <= max(1.05 * error, 1e-3 * y.std())
        figures = (
            f"error {error:.4g}, with directions {turned:.4g}, linear {linear:.4g}"
        )
        figures += f", deviation {y.std():.4g}"
        return Verdict(RIGHT if is_right else WRONG, f"{figures}, {_course_of(gp)}")

    return _judged(job)
