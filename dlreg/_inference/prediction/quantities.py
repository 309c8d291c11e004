"""The quantities that can be predicted: what each `which` means, as a function of a fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dlreg._design import Rows
from dlreg._distribution import moments, probabilities, quantiles
from dlreg._distribution.frozen import Distribution
from dlreg._distribution.interpolation import interpolated
from dlreg._distribution.series import series
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.normal_means import log_normal_mean
from dlreg._inference.prediction.piecewise import Piecewise
from dlreg._likelihood.parts import CURE, ZERO_PARTS
from dlreg._numerics.jets import Array, Number, safe_log, value_of, where
from dlreg._numerics.scales import softplus
from dlreg.families._law import Law
from dlreg.families._wrappers import Hurdle, Inflated

# The probabilities that a `Distribution` gives, by the names of its methods.
_METHODS = {
    "prob": "pmf",
    "cdf": "cdf",
    "sf": "sf",
    "reliability": "reliability",
    "hazard": "hazard",
    "alternative_hazard": "alternative_hazard",
    "prob-base": "pmf",
}
AT_COUNTS = (*_METHODS, "restricted-mean")
AT_PROBABILITIES = ("quantile", "latent-quantile")
# The quantities of the family's own law, without a zero part, a cure or a truncation.
_OF_BASE = ("mean-main", "prob-base")


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity at each of `points`, or with `per_row` at one point for each valid row.

    `columns` labels the points, and is None for one value a row.
    """

    which: str
    points: Array
    columns: pd.Index | None = None
    per_row: bool = False

    def __len__(self) -> int:
        return 1 if self.per_row else len(self.points)

    @property
    def grid(self) -> Array:
        """The points, shaped to broadcast against the rows."""
        return self.points[None] if self.per_row else self.points[:, None]

    def at(self, points: slice) -> Target:
        """Keep some of the points."""
        return self if self.per_row else replace(self, points=self.points[points], columns=None)


class Bounded(NamedTuple):
    """A quantity's jet, the ends of its range, and its distance from the upper end.

    A probability says where it `is_tail`: one of large counts, rather than of small ones. `log` is
    the jet's logarithm, where that has digits which the jet has lost.
    """

    jet: Number
    low: Any
    high: Any
    room: Any = None
    is_tail: Any = None
    log: Number | None = None


def evaluate(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    """Give a target by point and valid row, with derivatives up to `order` in the fit's inputs.

    A whole-number quantile has none, and `params` takes one point at a time.
    """
    found = _FUNCTIONS[target.which](fit, rows, target, order)
    jet = found.jet + np.zeros((len(target), int(rows.valid.sum())))
    value = value_of(jet)
    room = found.high - value if found.room is None else found.room
    # At an end of its range a quantity is constant, whatever rounding makes of its derivatives.
    if np.any(at_end := (value == found.low) | (room == 0)):
        jet = where(at_end, value, jet)
    return found._replace(jet=jet, room=room)


def target_values(fit: Fit, rows: Rows, target: Target) -> Array:
    """Evaluate a target. The result has a line for each point and a column for each valid row."""
    which, shape = target.which, (len(target), int(rows.valid.sum()))
    if not shape[1]:
        return np.empty(shape)
    if which == "params":
        values = np.array([np.broadcast_to(x, shape[1]) for x in natural_values(fit, rows)], float)
        return values[target.points]
    if which == "quantile":
        values = quantiles.ppf(fit.law(rows), target.grid)
    elif which in _METHODS:
        law = fit.law(rows, base=which in _OF_BASE)
        values = getattr(Distribution(law), _METHODS[which])(target.grid)
    else:
        values = value_of(evaluate(fit, rows, target, 0).jet)
    return values if np.shape(values) == shape else np.array(np.broadcast_to(values, shape))


def parameters_used(fit: Fit, target: Target) -> Collection[str] | None:
    """Name the parameters on which a target depends, or give None for all of them."""
    structure, which = fit.structure, target.which
    if which in _OF_BASE:
        return [parameter.name for parameter in structure.family.parameters]
    is_at_zero = which in ("prob", "cdf", "sf", "hazard", "alternative_hazard", "reliability") and (
        np.all(target.points == (which == "reliability"))
    )
    # Under a truncation the other counts rescale the share of zeros.
    is_truncated = {"truncation", "truncation_upper"} & fit.design.sources.keys()
    if which == "prob-cure" and not is_truncated:
        return [CURE.name]
    if which == "prob-main" or (structure.zero == "hurdle" and is_at_zero and not is_truncated):
        return [str(structure.zero)]
    return None


def is_share_at_limit(fit: Fit, target: Target) -> bool:
    """Tell whether a target is the probability of a part that has run to its limit in all rows."""
    name = {"prob-cure": CURE.name, "prob-main": fit.structure.zero}.get(target.which)
    return name in fit.slices and bool(fit.estimate.runaway[fit.slices[str(name)]].all())


def natural_values(fit: Fit, rows: Rows, order: int = 0) -> list[Number]:
    """Give each parameter on its natural scale."""
    working, fixed = fit.working(rows, order), fit.structure.fixed
    return [
        fixed[p.name] if p.name in fixed else p.to_natural(working[p.name])
        for p in fit.structure.parameters
    ]


def latent_quantile(law: Law, q: Array) -> Number:
    """Give the time at which the lifetime's cdf, or the count's interpolated one, reaches q."""
    log_odds = np.log(q) - np.log1p(-q)
    if isinstance(law, NormalMixture):
        return np.exp(interpolated(NormalMixture.log_time, law, log_odds))
    return np.exp(law.log_time(log_odds))


def restricted_mean(law: Law, y: Array) -> Number:
    """Give E min(Y, y), the sum of P(Y >= k) for k from 1 to y."""
    if isinstance(law, NormalMixture):
        return law.average(lambda given, y: safe_log(restricted_mean(given, y)), y)
    if isinstance(law, Piecewise):
        return law.average(lambda episode: restricted_mean(episode, y))
    if isinstance(law, Inflated | Hurdle):
        # Without the zero part's own predictor, the rows are more likely to differ in just one.
        log_share, part = law.counted_part()
        return np.exp(log_share) * restricted_mean(part, y)
    return interpolated(_by_tails if law.has_lifetime else _by_masses, law, y, in_logs=True)


def _by_tails(law: Law, y: Array) -> Number:
    least, greatest = law.support()
    count = np.maximum(np.minimum(y, greatest) - least, 0.0)
    above = series(lambda k, part: np.exp(part.log_survival(k)), [law], least + 1, count)
    return np.minimum(least, y) + above


def _by_masses(law: Law, y: Array) -> Number:
    """Take one tail, and masses below it. For Poisson and NB those cost far less than tails."""
    below = moments.mass_sum(lambda k, log_mass: k * np.exp(log_mass), law, upper=y - 1)
    log_tail = law.log_survival(y)
    return below + where(value_of(log_tail) == -np.inf, 0.0, y * np.exp(log_tail))


def _law(fit: Fit, rows: Rows, target: Target, order: int) -> Law:
    return fit.law(rows, order, base=target.which in _OF_BASE)


def _mean(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law = _law(fit, rows, target, order)
    mean = moments.mean(law)
    underflows = np.any(value_of(mean) < 1e-100)
    return Bounded(mean, *law.support(), log=moments.log_mean(law) if underflows else None)


def _variance(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law = _law(fit, rows, target, order)
    least, greatest = law.support()
    return Bounded(moments.variance(law), 0.0, (0.5 * (greatest - least)) ** 2)


def _restricted_mean(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law, y = _law(fit, rows, target, order), target.grid
    low, high = (np.minimum(end, y) for end in law.support())
    mean = restricted_mean(law, y)
    # Rounding may carry a sum of nearly sure terms past the end.
    return Bounded(where(value_of(mean) > high, high, mean), low, high)


def _latent_quantile(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law, q = _law(fit, rows, target, order), target.grid
    (least, greatest), time = law.support(), latent_quantile(law, q)
    time = where((q == 0) | (value_of(time) < least), least, time)
    time = where((q == 1) | (value_of(time) > greatest + 1), greatest + 1, time)
    return Bounded(time, least, greatest + 1)


def _linear(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    return Bounded(fit.predictors(rows, order)[fit.structure.main], -np.inf, np.inf)


def _parameter(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    position = target.points.item()
    bounds = fit.structure.parameters[position].bounds
    return Bounded(natural_values(fit, rows, order)[position], *bounds)


def _probability(log_p: Number, is_tail: Any) -> Bounded:
    log_p = where(value_of(log_p) > 0, 0.0, log_p)
    return Bounded(np.exp(log_p), 0.0, 1.0, -np.expm1(value_of(log_p)), is_tail, log_p)


def _log_across_rows(log_probability: Callable[[Law, Array], Number], law: Law, y: Array) -> Number:
    """Interpolate a log-probability on the scale of log(-log p), which serves both ends."""
    return -interpolated(lambda law, y: -log_probability(law, y), law, y, in_logs=True)


def _tail(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law, is_upper = _law(fit, rows, target, order), target.which != "cdf"
    first_above = target.grid + (target.which != "reliability")
    log_p = _log_across_rows(lambda law, y: law.log_tails(y)[is_upper], law, first_above)
    return _probability(log_p, is_upper)


def _mass(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law, y = _law(fit, rows, target, order), target.grid
    inside = np.clip(y, *law.support())
    log_p = where(inside == y, _log_across_rows(probabilities.log_mass, law, inside), -np.inf)
    log_tail = _log_across_rows(lambda law, y: law.log_survival(y), law.plain(), y)
    return _probability(log_p, log_tail < np.log(0.5))


def _hazard(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    law, y = _law(fit, rows, target, order), target.grid
    inside = np.clip(y, *law.support())
    step = interpolated(probabilities.alternative_hazard, law, inside, in_logs=True)
    step = where(inside == y, step, np.where(y < inside, 0.0, np.nan))
    if target.which == "alternative_hazard":
        return Bounded(step, 0.0, np.inf)
    return Bounded(-np.expm1(-step), 0.0, 1.0, np.exp(-value_of(step)), is_tail=False)


def _share_of_main(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    """Give the probability that a row passes the hurdle, or is no extra zero."""
    name = str(fit.structure.zero)
    side, link = ZERO_PARTS[name].idle_side, fit.structure.links.get(name)
    law = fit.law(rows, order)
    if link is None or not isinstance(law, NormalMixture) or name not in law.sds:
        return _probability(-softplus(-side * fit.working(rows, order)[name]), True)

    def log_share(u: Any, eta: Number, sd: Number) -> Number:
        return -softplus(-side * link.to_working(eta + sd * u))

    return _probability(log_normal_mean(log_share, [law.predictors[name], law.sds[name]]), True)


def _share_cured(fit: Fit, rows: Rows, target: Target, order: int) -> Bounded:
    return _probability(fit.law(rows, order).log_never(), True)


_FUNCTIONS: dict[str, Callable[[Fit, Rows, Target, int], Bounded]] = {
    "mean": _mean,
    "mean-main": _mean,
    "var": _variance,
    "restricted-mean": _restricted_mean,
    "latent-quantile": _latent_quantile,
    "linear": _linear,
    "params": _parameter,
    "prob": _mass,
    "prob-base": _mass,
    "prob-main": _share_of_main,
    "prob-cure": _share_cured,
    "cdf": _tail,
    "sf": _tail,
    "reliability": _tail,
    "hazard": _hazard,
    "alternative_hazard": _hazard,
}
