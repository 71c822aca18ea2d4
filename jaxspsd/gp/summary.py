"""A Gaussian process in words: its `repr`, and the table of `summary`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..inputs.checks import is_concrete
from ..inputs.display import described, shown
from ..kernels.base import arrays_described, vectorised
from ..kernels.columns import column_labels
from ..likelihoods.categorical import Categorical
from ..likelihoods.own import Own
from ..matrices.sources import KernelSource
from .trend.posterior import TrendPosterior

if TYPE_CHECKING:
    from .process import GaussianProcess


class Text(str):
    """A string that a prompt or a notebook shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def representation(gp: "GaussianProcess") -> str:
    facts: dict[str, Any] = {}
    if isinstance(source := gp._posterior.source, KernelSource):
        facts["kernel"] = source.kernel
    if gp._likelihood is not None:
        facts["likelihood"] = Text(repr(gp._likelihood))
    else:
        facts["noise"] = (
            gp.noise if gp.noise is not None else Text("<one for each row>")
        )
    if isinstance(gp._posterior, TrendPosterior):
        facts["trend"] = _trend_labels(gp)[1:]
    else:
        facts["prior_mean"] = _squeezed(gp, gp._outputs.mean)
    facts["log_marginal_likelihood"] = gp.log_marginal_likelihood
    if gp._learning is not None:
        facts["converged"] = gp._learning.converged
    return described("GaussianProcess", **facts, refinement=gp.refinement)


def _squeezed(gp: "GaussianProcess", values: Any) -> Any:
    is_known = eqx.is_array(values) and is_concrete(values)
    return np.asarray(values)[..., 0] if gp._outputs.is_vector and is_known else values


def summary(gp: "GaussianProcess") -> Text:
    tables = [_parameters(gp), *_trend(gp), _checks(gp)]
    return Text("\n\n".join(map(_aligned, tables)))


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])


def _labels(gp: "GaussianProcess") -> tuple[str, ...]:
    source = gp._posterior.source
    return column_labels(source.schema.columns.names, int(np.prod(source.point_shape)))


def _parameters(gp: "GaussianProcess") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("Part", "Parameter", "Columns", "Value")]
    if isinstance(source := gp._posterior.source, KernelSource):
        for name, values in vectorised(source.kernel)._described(_labels(gp)):
            rows += _part(name, values)
    likelihood, scales = gp._likelihood, gp._outputs.scales
    if scales is not None and likelihood is None:
        names = ", ".join(map(str, gp._outputs.names or ()))
        rows += _part("Outputs", [("scale", names, scales)])
    if isinstance(likelihood, Own):
        ((name, values),) = arrays_described(likelihood._public())
        rows += _part(f"Likelihood {name}", values)
    elif isinstance(likelihood, Categorical) and scales is not None:
        values = [(repr(likelihood), "", ""), ("temperature", "", scales[0])]
        rows += _part("Likelihood", values)
    elif likelihood is not None:
        rows.append(("Likelihood", repr(likelihood), "", ""))
    elif gp.noise is not None:
        rows += _part("Noise", [("variance", "", gp.noise)])
    elif gp._learning is not None and gp._learning.noise_factor is not None:
        rows += _part("Noise", [("factor on variances", "", gp._learning.noise_factor)])
    else:
        rows.append(("Noise", "variance", "", "one for each row"))
    if not isinstance(gp._posterior, TrendPosterior):
        rows += _part("Mean", [("constant", "", _squeezed(gp, gp._outputs.mean))])
    return rows


def _part(
    name: str, values: Sequence[tuple[str, str, Any]]
) -> Iterator[tuple[str, ...]]:
    """A name that repeats the one above it is left blank."""
    above = None
    for parameter, columns, value in values:
        heads = name if above is None else "", "" if parameter == above else parameter
        yield *heads, columns, value if isinstance(value, str) else shown(value)
        above = parameter


def _trend_labels(gp: "GaussianProcess") -> list[str]:
    assert isinstance(gp._posterior, TrendPosterior)
    labels = _labels(gp)
    return ["constant", *(labels[place] for place in gp._posterior.basis.places)]


def _trend(gp: "GaussianProcess") -> Iterator[list[tuple[str, ...]]]:
    if isinstance(gp._posterior, TrendPosterior):
        columns = (
            _trend_labels(gp),
            *map(np.asarray, (gp.coefficients, gp.standard_errors)),
        )
        rows = [
            (name, shown(a, 5), shown(b, 2))
            for name, a, b in zip(*columns, strict=True)
        ]
        yield [("Trend", "Coefficient", "Standard error"), *rows]


def _checks(gp: "GaussianProcess") -> list[tuple[str, str]]:
    rows, learning = [("Fit", "")], gp._learning
    if learning is not None and learning.left_out is not None:
        error, coverage = (_squeezed(gp, part) for part in learning.left_out)
        rows.append(("Leave-one-out RMSE, at the fit", shown(error, 3)))
        rows.append(("Inside 95% intervals, %", shown(100 * np.asarray(coverage), 3)))
    if learning is not None and learning.score is not None:
        rows.append(("Leave-one-out NLL", shown(-np.asarray(learning.score), 4)))
    rows.append(("Log marginal likelihood", shown(gp.log_marginal_likelihood, 6)))
    if learning is not None and (steps := int(learning.steps)):
        verdict = "converged" if learning.converged else "did not converge"
        is_in_steps = isinstance(gp._likelihood, Categorical | None)
        unit = "steps" if is_in_steps else "rounds"
        rows.append(("Learning", f"{verdict} in {steps} {unit}"))
    elif learning is not None and gp._likelihood is not None:
        rows.append(("Converged", "yes" if learning.converged else "no"))
    method, dtype = gp._posterior.method(), gp._outputs.mean.dtype
    rows.append(("Computed by", f"{method}, in {dtype}"))
    if (found := gp.refinement) is not None:
        verdict = "converged" if found.converged else "not converged"
        passes = f"{found.passes} pass{'es' * (int(found.passes) != 1)}"
        facts = f"{passes}, {verdict}: about {found.error:.2g} deviations"
        rows.append(("Mean refined by", f"{facts} from exact"))
        if not found.converged:
            remedy = "enable float64, or " * (dtype == np.float32) + "raise `passes`"
            rows.append(("", f"To come closer, {remedy}"))
    return rows
