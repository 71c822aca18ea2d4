"""Expectation propagation as the textbook has it: dense, one row at a time, in float64."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxspsd as sp

# Each of ours, SciPy's equal, and a way to draw from it.
LIKELIHOODS = {
    "bernoulli": (
        sp.Bernoulli,
        lambda y, f: special.log_expit((2 * y - 1) * f),
        lambda random, f: 1.0 * (random.random(len(f)) < special.expit(f)),
    ),
    "poisson": (
        sp.Poisson,
        lambda y, f: stats.poisson.logpmf(y, np.exp(np.minimum(f, 600))),
        lambda random, f: 1.0 * random.poisson(np.exp(f)),
    ),
    "negative binomial": (
        lambda: sp.NegativeBinomial(0.25),
        lambda y, f: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(np.clip(f, -30, 600)))),
        lambda random, f: 1.0 * random.negative_binomial(4, 4 / (4 + np.exp(f))),
    ),
    "student's t": (
        lambda: sp.StudentT(4.0, 0.25),
        lambda y, f: stats.t.logpdf(y, 4, f, 0.25),
        lambda random, f: f + 0.25 * random.standard_t(4, len(f)),
    ),
}


def field(n, seed=0):
    x = np.random.default_rng(seed).random((n, 2))
    return x, 1.5 * np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])


def drawn(name, n, seed=0, offset=0.0):
    x, f = field(n, seed)
    return x, LIKELIHOODS[name][2](np.random.default_rng(seed + 100), f + offset)


def matern(a, b, lengthscale=0.4, variance=1.5):
    r = 3**0.5 * np.linalg.norm(a[:, None] - b[None], axis=2) / lengthscale
    return variance * (1 + r) * np.exp(-r)


def moments(log_prob, y, mean, variance, nodes=None):
    """The log mass, the mean and the variance of the product, by the trapezoid rule."""
    f = mean + variance**0.5 * np.linspace(-9, 9, 601) if nodes is None else nodes
    logs = log_prob(y, f) + stats.norm.logpdf(f, mean, variance**0.5)
    weights = np.exp(logs - logs.max()) * np.gradient(f)
    centre = np.average(f, weights=weights)
    spread = np.average((f - centre) ** 2, weights=weights)
    return logs.max() + np.log(weights.sum()), centre, spread


class Posterior(NamedTuple):
    noisy: np.ndarray
    values: np.ndarray
    evidence: float

    def predict(self, cross, prior):
        weights = np.linalg.solve(self.noisy, cross.T).T
        return weights @ self.values, prior - np.sum(weights * cross, axis=1)


def propagated(K, y, log_prob, offset=0.0):
    """A negative precision is raised to nearly zero, and then the mean alone matches."""
    n, offset = len(y), np.broadcast_to(offset, len(y))
    precision, shift, terms, covariance = *np.zeros((3, n)), K.copy()
    for i in np.tile(np.arange(n), 8):
        variance = 1 / (1 / covariance[i, i] - precision[i])
        mean = variance * (covariance[i] @ shift / covariance[i, i] - shift[i])
        mass, centre, spread = moments(log_prob, y[i], mean + offset[i], variance)
        new = max(1 / spread - 1 / variance, 1e-6)
        shift[i] = (centre - offset[i]) * (new + 1 / variance) - mean / variance
        change, column = new - precision[i], covariance[i].copy()
        covariance -= np.outer(column, column) * change / (1 + change * column[i])
        precision[i], total = new, variance + 1 / new
        terms[i] = mass - stats.norm.logpdf(shift[i] / new, mean, total**0.5)
    noisy, values = K + np.diag(1 / precision), shift / precision
    volume = np.linalg.slogdet(2 * np.pi * noisy)[1]
    gaussian = -(values @ np.linalg.solve(noisy, values) + volume) / 2
    return Posterior(noisy, values, gaussian + terms.sum())
