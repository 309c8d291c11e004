"""The failures to come among units that still run, with a prediction interval for their number.

This is within-sample prediction (Escobar and Meeker, 1999). Given the parameters, each unit fails
by a period with its own probability. The interval has the quantiles of simulated totals, in which
all cumulative hazards share one log-normal error, scaled so that the expected total has its
delta-method error. That holds under every covariance, and no draw leaves a parameter's range.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from dlreg._design import Rows
from dlreg._design.columns import read_numbers
from dlreg._design.groups import UNSEEN
from dlreg._design.messages import refuse_rows
from dlreg._design.options import MAX_COUNT, ROW_OPTIONS
from dlreg._design.table import Table
from dlreg._exceptions import warn
from dlreg._inference.fit import Fit, check_alpha, row_weights
from dlreg._inference.prediction import delta, influence, points, simulation
from dlreg._inference.prediction.mixture import NormalMixture
from dlreg._inference.prediction.posterior import posterior_means, posterior_variances
from dlreg._inference.resampling.replicates import as_generator, whole_number
from dlreg._numerics.jets import Array, value_of, where
from dlreg.families._law import Law

_OWN_KEYWORDS = ("horizon", "age", "alpha", "rng", "freq_weights")
_MOST_PERIODS, _MOST_UNITS = 100_000, 1e15
# With this many draws, a 2.5% quantile is off by under 0.03 standard deviations of the count.
_DRAWS = 10_000
# Units are pooled in classes of like probability. With these edges the variance of the count,
# given the parameters, is at most 3% too large.
_EDGES = np.array([1e-300, 0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98, 1.0])
# New groups get as many draws of their effects as keep a period within about this many cells.
_EFFECT_CELLS, _LEAST_EFFECT_DRAWS = 200_000, 200
_CELLS_AT_ONCE = 2**16


class _Units(NamedTuple):
    """Valid rows that are truncated at their `ages`, and how many units each stands for.

    `members` numbers their groups, by grouping.
    """

    rows: Rows
    ages: Array
    counts: Array
    members: Mapping[str, Array]


def forecast(
    fit: Fit,
    exog: Any,
    horizon: Any,
    age: Any,
    counts: Any,
    alpha: float,
    rng: Any,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate the expected failures by period, and the interval of their running total."""
    check_alpha(alpha)
    horizon, generator = whole_number(horizon, "horizon"), as_generator(rng)
    if horizon > _MOST_PERIODS:
        raise ValueError(
            f"A forecast has a line for each period, and horizon={horizon:,} is above the limit of "
            f"{_MOST_PERIODS:,}. Fit the lives in a coarser unit."
        )
    units = _units(fit, exog, age, counts, options)
    variances = posterior_variances(fit, units.rows)
    fit = posterior_means(fit) if variances else fit
    law = fit.law(units.rows, 1, variances=variances)
    totals = _SimulatedTotals(fit, units, law.plain(), variances, alpha, generator)
    lines = [
        (units.counts @ chances, *totals.ends(period, chances, se))
        for period, (chances, se) in enumerate(_periods(fit, units, law, horizon), start=1)
    ]
    # A running total never falls, though rounding and the simulation's noise might make it.
    cumulative, lower, upper = np.maximum.accumulate(np.array(lines), axis=0).T
    _report(fit, units, bool(np.isnan(upper).any()))
    table = {"expected": np.diff(cumulative, prepend=0.0), "cumulative": cumulative}
    index = pd.RangeIndex(1, horizon + 1, name="period")
    return pd.DataFrame({**table, "lower": lower, "upper": upper}, index)


def _units(fit: Fit, exog: Any, age: Any, counts: Any, options: Mapping[str, Any]) -> _Units:
    """Read the units that still run."""
    is_fitted = points.means_fitted_rows(exog, options)
    if not is_fitted:
        # A new unit was not sampled as the fitted rows were, and its age says what is known of it.
        unsampled = {"truncation_upper": np.inf}
        if not isinstance(fit.design.sources.get("truncation", 0.0), float):
            unsampled["truncation"] = -1.0
        options = {**unsampled, **{name: x for name, x in options.items() if x is not None}}
    rows = points.rows_for(fit, exog, options, _OWN_KEYWORDS)
    table = points.table_of(fit, exog, options, rows)
    members = points.group_members(fit, exog, options, rows)
    if is_fitted:
        is_running, ages, weights = _still_running(fit), fit.sample.y, row_weights(fit.sample)
    else:
        is_running = np.ones(len(rows.valid), dtype=bool)
        ages, weights = np.zeros(len(is_running)), np.ones(len(is_running))
        _check_defaults(fit, table, age, counts)
    ages, weights = (
        _column(table, age, "age", ages),
        _column(table, counts, "freq_weights", weights),
    )
    is_used = is_running & rows.valid & ~np.isnan(ages + weights)
    is_wrong = (ages < 0) | (ages > MAX_COUNT) | (ages != np.floor(ages))
    rule = "It counts the whole periods that a unit has survived, from 0 for a new one."
    refuse_rows(is_used & is_wrong, rows.index, "age is not valid", rule, ages)
    option = ROW_OPTIONS["freq_weights"]
    is_wrong = is_used & ~option.is_valid(weights)
    refuse_rows(is_wrong, rows.index, "freq_weights is not valid", option.rule, weights)
    if incomplete := int((is_running & ~is_used).sum()):
        warn(
            f"The forecast leaves out {incomplete:,} of the {is_running.sum():,} rows, which have "
            "a missing value, so it is too low. Fill them in."
        )
    is_used &= weights > 0
    if not 0 < weights[is_used].sum() < _MOST_UNITS:
        raise ValueError("A forecast needs complete rows, whose weights sum to between 0 and 1e15.")
    kept = np.flatnonzero(is_used[rows.valid])
    rows, ages = points.some_rows(rows, kept), ages[is_used]
    entry = ages - 1 if rows.truncation is None else np.maximum(ages - 1, rows.truncation)
    _check_ages(fit, rows, ages)
    members = {name: codes[kept] for name, codes in members.items()}
    return _Units(replace(rows, truncation=entry), ages, weights[is_used], members)


def _still_running(fit: Fit) -> Array:
    """Flag the fitted rows whose unit had not failed when it was last seen."""
    sample = fit.sample
    is_running = fit.problem.observations.is_last & (sample.upper == np.inf)
    if not is_running.any():
        raise ValueError(
            "No fitted row is right-censored, so no unit is known to be running. Pass the units "
            "as exog, with their age and, for several to a row, freq_weights."
        )
    if sample.design.dropped.total:
        warn(
            f"The fit dropped {sample.design.dropped.total:,} rows, as its summary says, and the "
            "forecast leaves out any of them that still run. To choose them, pass exog and age."
        )
    if sample.sampling_weights is not None:
        warn(
            "The forecast takes each of prob_weights as a known number of units. Its interval has "
            "the error of the coefficients, but not that of how many units still run."
        )
    return is_running


def _column(table: Table, value: Any, name: str, default: Array) -> Array:
    return default if value is None else read_numbers(table.align(value, name), name, table.index)


def _check_defaults(fit: Fit, table: Table, age: Any, counts: Any) -> None:
    """Warn of new rows that look like the fitted ones, but get none of their ages or weights."""
    if fit.data is None:
        return
    sample = fit.sample
    if age is None and table.has(sample.response_name):
        warn(
            f"exog has the column {sample.response_name!r}, but without age every row is taken as "
            f"a new unit. Pass age={sample.response_name!r} for units that have run so long, or 0."
        )
    if counts is None and (sample.weights is not None or sample.sampling_weights is not None):
        warn(
            "The fitted rows have weights, but each row of exog is taken as one unit. Pass how "
            "many it stands for as freq_weights, or freq_weights=1."
        )


def _check_ages(fit: Fit, rows: Rows, ages: Array) -> None:
    law = fit.law(rows)
    typical = law.given({}) if isinstance(law, NormalMixture) else law
    refuse_rows(
        ~(typical.log_survival(ages) > -np.inf),
        rows.index,
        f"Under this {fit.name} fit no unit reaches its age",
        "Check its unit, or fit a family with a longer tail.",
        ages,
    )


def _periods(fit: Fit, units: _Units, law: Law, horizon: int) -> Iterator[tuple[Array, float]]:
    """Yield each row's probability of failing by a period, and the error of the expected total."""
    step = max(_CELLS_AT_ONCE // len(units.ages), 1)
    for start in range(1, horizon + 1, step):
        periods = np.arange(start, min(start + step, horizon + 1))
        log_chances = law.log_cdf(units.ages + periods[:, None])
        chances = np.exp(log_chances)
        values = np.minimum(value_of(chances), 1.0)
        # A sure outcome is constant, whatever rounding makes of its derivatives.
        chances = where((values == 0) | (values == 1), values, chances)
        gradient = delta.total_gradient(fit, chances, units.rows, units.counts)
        is_unknown = delta.rests_on_separation(fit, units.rows, values * units.counts)
        errors = np.where(is_unknown, np.nan, delta.standard_errors(fit, gradient))
        yield from zip(values, errors, strict=True)


class _SimulatedTotals:
    """Draws the number of failures up to a period. All periods share the errors and new effects."""

    def __init__(
        self,
        fit: Fit,
        units: _Units,
        law: Law,
        variances: Mapping[str, Array],
        alpha: float,
        generator: np.random.Generator,
    ) -> None:
        self.units, self.generator, self.levels = units, generator, [alpha / 2, 1 - alpha / 2]
        error = stats.t(fit.df_inference) if fit.covariance.use_t else stats.norm
        self.errors = generator.permutation(error.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS))
        # The units of a new group share its effect, so their failures are correlated.
        self.given_effects: Law | None = None
        is_new = [codes == UNSEEN for codes in units.rows.codes.values()]
        self.is_new = np.any(is_new, axis=0) if is_new else np.zeros(len(units.ages), dtype=bool)
        if isinstance(law, NormalMixture) and self.is_new.any():
            count = int(self.is_new.sum())
            shape = int(np.clip(_EFFECT_CELLS // count, _LEAST_EFFECT_DRAWS, _DRAWS)), count
            rows = points.some_rows(units.rows, np.flatnonzero(self.is_new))
            members = {name: codes[self.is_new] for name, codes in units.members.items()}
            shifts = simulation.new_effects(fit, rows, shape, generator, members)
            for name, variance in variances.items():
                noise = np.sqrt(variance[self.is_new]) * generator.standard_normal(shape)
                shifts[name] = shifts.get(name, 0.0) + noise
            self.given_effects = law.take(self.is_new).given(shifts)  # type: ignore[attr-defined]

    def ends(self, period: int, chances: Array, se: float) -> Any:
        """Give the interval, from the rows' probabilities and the error of their total."""
        if np.isnan(se + chances.sum()):
            return np.nan, np.nan
        counts, is_new = self.units.counts, self.is_new
        sizes, totals = _by_class(chances[None, ~is_new], counts[~is_new])
        if self.given_effects is not None:
            drawn = np.exp(self.given_effects.log_cdf(self.units.ages[is_new] + period))
            new_sizes, new_totals = _by_class(np.minimum(drawn, 1.0), counts[is_new])
            sizes, totals = sizes + new_sizes, totals + new_totals
        is_used = sizes.any(axis=0)
        sizes, totals = sizes[:, is_used], totals[:, is_used]
        is_low = np.r_[0.0, _EDGES][is_used] < 0.5
        hazards = -np.log1p(-np.where(sizes > 0, np.minimum(totals / sizes, 1.0), 0.0))
        # How fast the expected total moves with the logarithm of all hazards.
        slope = np.nan_to_num(sizes * hazards * np.exp(-hazards)).sum(axis=1).mean()
        factors = np.exp(np.clip(self.errors * (se / slope if slope > 0 else 0.0), -700, 700))
        draw = np.arange(_DRAWS) % len(sizes)
        chances = -np.expm1(-hazards[draw] * factors[:, None])
        # The classes that mostly fail are counted by their survivors, to keep the skewness.
        few, most = sizes[draw] * is_low, sizes[draw] * ~is_low
        failures = self._count(few, chances) + most.sum(axis=1) - self._count(most, 1 - chances)
        return np.round(np.quantile(failures, self.levels, method="inverted_cdf")).clip(0)

    def _count(self, sizes: Array, chances: Array) -> Array:
        """Draw a binomial count with the mean and variance of a sum over the classes."""
        means = sizes * chances
        mean, squares = means.sum(axis=1), (means * chances).sum(axis=1)
        trials = np.ceil(np.where(squares > 0, mean * mean / squares, 0.0) * (1 - 1e-12))
        chance = np.where(trials > 0, np.minimum(mean / trials, 1.0), 0.0)
        return self.generator.binomial(trials.astype(np.int64), chance)


def _by_class(chances: Array, counts: Array) -> tuple[Array, Array]:
    """Total the units and their expected failures, by line of `chances` and class."""
    shape = len(chances), len(_EDGES) + 1
    cells = (np.digitize(chances, _EDGES) + shape[1] * np.arange(shape[0])[:, None]).ravel()
    sizes, totals = (
        np.bincount(cells, np.broadcast_to(x, chances.shape).ravel(), shape[0] * shape[1])
        for x in (counts, counts * chances)
    )
    return sizes.reshape(shape), totals.reshape(shape)


def _report(fit: Fit, units: _Units, lacks_ends: bool) -> None:
    influence.warn_of_levels(fit)
    if lacks_ends:
        warn(
            "The forecast rests on estimates that have no standard error, so its interval is NaN. "
            "The fit's summary says which they are, and what to fit instead."
        )
    elif (separated := fit.is_separated(units.rows)).any():
        warn(
            f"{units.counts[separated].sum():,.0f} of the units have a predictor that runs away, "
            "as in a level without failures. The forecast takes them as never failing, so its "
            "upper end may be too low. Merge that level with another."
        )
