"""Coefficients as time, hazard, odds or rate ratios.

A kind of ratio is a measure of a law, such as the logarithm of its cumulative hazard. A model has
such ratios if its main predictor shifts that measure by a constant multiple, at every time. That is
checked on the law itself, so it holds for any family and link, a user's own included.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._distribution import moments
from dlreg._exceptions import unknown_name, warn
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._law import Law
from dlreg.families._links import ForeignLink, Link
from dlreg.families._parameters import Integer

BASELINE = "baseline"
# The laws that are probed have their median near the middle time.
_TIMES, _LOG_ODDS = np.array([2.0, 5.0, 9.0]), np.array([-2.0, 0.0, 1.5])
_STEPS = np.array([0.0, 0.1, 0.3])[:, None]
_END_OF_SUPPORT = 30.0
_TOLERANCE = 1e-7


def _log_quantiles(law: Law) -> Number:
    return law.log_time(_LOG_ODDS) if law.has_lifetime else np.nan


def _log_odds_of_survival(law: Law) -> Number:
    below, above = law.log_tails(_TIMES)
    return above - below


_MEASURES: dict[str, Callable[[Law], Number]] = {
    "time": _log_quantiles,
    "rate": lambda law: np.log(moments.mean(law)),
    "odds": _log_odds_of_survival,
    "hazard": lambda law: np.log(-law.log_survival(_TIMES)),
}
_REMEDIES = {
    "time": "DW has them. For any family, use contrast(a, b, 'latent-quantile', kind='ratio').",
    "rate": "Poisson and NB have them. For any family, use contrast(a, b, kind='ratio').",
    "odds": "DLogLogistic has them, and so has Geometric with links={'p': 'logit'}.",
    "hazard": (
        "DW, DR and Geometric have them, under the scale or the loglog link. For the ratio at "
        "chosen times in any family, use contrast(a, b, 'hazard', kind='ratio', y_values=...)."
    ),
}
# What exp(coefficient) multiplies under each link, if it is none of the kinds above.
_OF_LINKS = {
    "log": "ratio of {}",
    "neglog": "ratio of 1 / {}",
    "logit": "odds ratio",
    "loglog": "ratio of -1 / log({})",
    "cloglog": "ratio of -log(1 - {})",
    "scale": "ratio of scales",
}


class LogRatios(NamedTuple):
    """Logarithms of ratios, their standard errors, and what each is a ratio of."""

    labels: list[str]
    values: Array
    errors: Array
    kinds: list[str]

    def table(self, z: float) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            ends = np.exp(self.values[:, None] + np.outer(self.errors, [0.0, -z, z]))
            ends[:, 0] = np.exp(self.values)
        columns = ["ratio", "ci_lower", "ci_upper"]
        return pd.DataFrame(ends, self.labels, columns).assign(kind=self.kinds)


@np.errstate(all="ignore")
def log_ratios(fit: Fit, kind: str | None) -> LogRatios:
    """Give the main formula's ratios of one kind, or by default every exp(coefficient)."""
    if kind is not None and not (isinstance(kind, str) and kind in _MEASURES):
        raise ValueError(unknown_name("kind of ratio", kind, _MEASURES))
    params, kinds = fit.estimate.params, _meanings(fit) if kind is None else _main_terms(fit, kind)
    gradient: Array = np.eye(len(params))[list(kinds)]
    values: Array = gradient @ params
    if kind is not None:
        multiple, slopes = _multiple(fit, kind)
        values, gradient = multiple * values, multiple * gradient + np.outer(values, slopes)
    is_unknown = delta.runs_away(fit, gradient)
    errors = np.where(is_unknown, np.nan, fit.standard_errors(gradient))
    return LogRatios([fit.labels[j] for j in kinds], values, errors, list(kinds.values()))


def has_covariates(fit: Fit) -> bool:
    """Tell whether the main formula has a coefficient that is no baseline."""
    main = fit.structure.main
    return main in fit.structure.links and not all(_coefficients(fit, main).values())


def _meanings(fit: Fit) -> dict[int, str]:
    """Say what exp(coefficient) is, for each coefficient under a link that gives it a meaning."""
    found: dict[int, str] = {}
    for name, link in fit.structure.links.items():
        is_main = name == fit.structure.main
        meaning = _main_meaning(fit, link) if is_main else None
        if meaning is None and (isinstance(link, ForeignLink) or link.name not in _OF_LINKS):
            continue
        of_link = _OF_LINKS.get(link.name, "ratio of exp({})").format(name)
        own = (meaning or of_link) + _condition(fit) * is_main
        shared = _shared_with_shapes(fit) if is_main else {}
        for j, is_baseline in _coefficients(fit, name).items():
            found[j] = BASELINE if is_baseline else of_link if j in shared else own
        if shared:
            warn(_why_shared(fit, shared))
    if not found:
        raise ValueError(
            "No coefficient of this model is the logarithm of a ratio. That needs a link such as "
            "scale, log or logit. Use contrast(a, b, kind='ratio')."
        )
    return found


def _main_meaning(fit: Fit, link: Link) -> str | None:
    if link.name == "logit":
        return None
    for kind in _MEASURES:
        if (slope := _constant_slope(fit.structure, kind)) in (1.0, -1.0):
            return f"{'inverse ' * (slope < 0)}{kind} ratio"
    return None


def _condition(fit: Fit) -> str:
    """Say that the main formula describes only the rows that the parts leave to the family."""
    zero, cure = bool(fit.structure.zero), fit.structure.cure
    words = ["if not cured"] * cure + ["in the count part"] * zero
    return "".join(f", {word}" for word in words)


def _main_terms(fit: Fit, kind: str) -> dict[int, str]:
    main = fit.structure.main
    own = _coefficients(fit, main) if main in fit.structure.links else {}
    found = {j: f"{kind} ratio{_condition(fit)}" for j, is_base in own.items() if not is_base}
    if not found:
        raise ValueError(
            f"A {kind} ratio compares values of a covariate, and the main formula has no "
            "coefficient that does. Add a covariate, or an intercept beside a factor."
        )
    return found


def _coefficients(fit: Fit, parameter: str) -> dict[int, bool]:
    """Tell for each coefficient whether it is a level, as an intercept is, or a difference."""
    design, start = fit.design, fit.slices[parameter].start
    found: dict[int, bool] = {}
    factors = design.term_factors(parameter)
    # A smooth has no one ratio, and its coefficients mean nothing apart.
    curves = {smooth.term for smooth in design.smooths}
    for term, span in design.terms(parameter).items():
        if term in curves:
            continue
        is_baseline = not factors[term] or design.has_every_level(parameter, term)
        found |= dict.fromkeys(range(start + span.start, start + span.stop), is_baseline)
    return found


def _shared_with_shapes(fit: Fit) -> dict[int, str]:
    """Find the main coefficients whose variables also drive a shape, and name that shape."""
    design, main = fit.design, fit.structure.main
    found: dict[int, str] = {}
    for shape in fit.structure.shapes:
        theirs = set().union(*design.term_variables(shape).values())
        for term, names in design.term_variables(main).items():
            span = design.terms(main)[term]
            found |= dict.fromkeys(range(span.start, span.stop) if names & theirs else (), shape)
    return {j: shape for j, shape in found.items() if j in _coefficients(fit, main)}


def _why_shared(fit: Fit, shared: Mapping[int, str]) -> str:
    return (
        f"The variables of {', '.join(fit.labels[j] for j in shared)} also drive "
        f"{' and '.join(dict.fromkeys(shared.values()))}, so their effect changes with time, and "
        "no one ratio describes it. Use contrast(a, b, kind='ratio') for a chosen time or quantile."
    )


def _multiple(fit: Fit, kind: str) -> tuple[float, Array]:
    """Give what turns a main coefficient into a log ratio, with its gradient."""
    structure, gradient = fit.structure, np.zeros(len(fit.labels))
    link = structure.links[structure.main]
    is_odds = kind == "odds" and link.name == "logit"
    if not is_odds and np.isnan(_slope(structure, kind, _arbitrary_shapes(structure))):
        raise ValueError(
            f"{fit.name} has no {kind} ratios under the {link.name} link, because the ratio "
            f"between two rows is not one number. {_REMEDIES[kind]}"
        )
    if shared := _shared_with_shapes(fit):
        raise ValueError(_why_shared(fit, shared))
    if (constant := 1.0 if is_odds else _constant_slope(structure, kind)) is not None:
        return constant, gradient
    # As in DW, where the log hazard ratio is -alpha times the log time ratio.
    values = _arbitrary_shapes(structure)
    needed = [name for name in structure.shapes if _reads(structure, kind, name)]
    for index, name in enumerate(needed):
        is_grouped = any(term.parameter == name for term in fit.design.grouped_terms)
        if is_grouped or list(fit.design.term_factors(name).values()) != [frozenset()]:
            raise ValueError(
                f"Under the {link.name} link a {kind} ratio depends on {name}, which differs "
                f"between rows here. Give {name} no covariates, or choose the other link of scale "
                "and loglog."
            )
        eta = fit.estimate.params[fit.slices[name].start]
        values[name] = structure.links[name].to_working(variable(eta, index, 1))
    measures = _measures(structure, kind, values, _STEPS[[0, -1]])
    if type(measures) is Jet:
        for index, name in enumerate(needed):
            slopes = np.broadcast_to(measures.grad.get(index, 0.0), np.shape(measures.value))
            gradient[fit.slices[name].start] = _per_step(slopes)
    return _per_step(value_of(measures)), gradient


def _per_step(measures: Array) -> float:
    return float(np.mean(measures[1] - measures[0]) / _STEPS[-1, 0])


def _arbitrary_shapes(structure: Structure, moved: str | None = None) -> dict[str, Any]:
    """Give working values at which no free shape is neutral, and so no family a special case."""
    shapes = [p for p in structure.family.parameters if p.name != structure.main]
    values = {
        p.name: _END_OF_SUPPORT if isinstance(p, Integer) else np.float64(-0.3 - 0.07 * i)
        for i, p in enumerate(shapes)
    }
    if moved is not None:
        values[moved] = values[moved] - 0.2
    return {name: structure.fixed_working.get(name, value) for name, value in values.items()}


def _measures(structure: Structure, kind: str, shapes: Mapping[str, Any], steps: Array) -> Number:
    """Give a measure by step of the main predictor, and by time or quantile."""
    family, link = structure.family, structure.links[structure.main]
    plain = {name: value_of(value) for name, value in shapes.items()}
    centre = family.locate(np.log(_TIMES[1]), np.float64(0.0), plain)
    eta = link.from_working(centre, family.power(plain)) + steps
    law = family.bind({**shapes, structure.main: link.to_working(eta, family.power(shapes))})
    return _MEASURES[kind](law) + np.zeros_like(steps)


def _slope(structure: Structure, kind: str, shapes: Mapping[str, Any]) -> float:
    """Give the change in a measure for a unit of the predictor, or NaN if that is not constant."""
    measures = value_of(_measures(structure, kind, shapes, _STEPS))
    slopes = (measures[1:] - measures[0]) / _STEPS[1:]
    return float(slopes.mean()) if np.ptp(slopes) < _TOLERANCE * abs(slopes.mean()) else np.nan


def _reads(structure: Structure, kind: str, shape: str) -> bool:
    slopes = [_slope(structure, kind, _arbitrary_shapes(structure, name)) for name in (None, shape)]
    return not abs(slopes[1] - slopes[0]) < _TOLERANCE


def _constant_slope(structure: Structure, kind: str) -> float | None:
    """Give `_slope`, if it is the same for all values of the free shapes."""
    slope = _slope(structure, kind, _arbitrary_shapes(structure))
    if np.isnan(slope) or any(_reads(structure, kind, name) for name in structure.shapes):
        return None
    return float(round(slope)) if abs(slope - round(slope)) < _TOLERANCE else slope
