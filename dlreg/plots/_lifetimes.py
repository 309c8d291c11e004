"""Survival, hazard and total time on test."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dlreg._inference.checks.frequencies import Tally
from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.fit import check_alpha
from dlreg._inference.resampling.replicates import whole_number
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fits_of, has_bands
from dlreg.plots._strata import Stratum, Styles, strata_of

# Values that span more than this ratio get a logarithmic axis.
_WIDE_RATIO = 40
# More marks of censoring than this would hide the curve.
_MOST_MARKS = 150


def _lead_in(data: LifeTable) -> float:
    """Give the first count worth showing, which is the first of all unless lives vary little."""
    earliest = data.first if data.rows.is_open.all() else data.exit.min()
    return max(data.first, earliest - 2 * (data.end - earliest) - 10)


def _grid(data: LifeTable, last: float) -> Array:
    start = _lead_in(data)
    return np.union1d(np.linspace(data.first, start, 20).round(), canvas.count_grid(start, last))


def _frame_counts(ax: Axes, strata: list[Stratum]) -> None:
    canvas.whole_ticks(ax.xaxis)
    tables = [stratum.data for stratum in strata]
    first, left = min(data.first for data in tables), min(map(_lead_in, tables))
    end, usual = max(data.end for data in tables), np.median([_usual(data) for data in tables])
    if left > first:
        ax.set_xlim(left, end + 0.05 * (end - left))
    elif end > _WIDE_RATIO * usual:
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_xlim(left=first - 0.3)


def _usual(data: LifeTable) -> float:
    """Give the count below which three quarters of the failures lie."""
    rows = data.rows
    failures = Tally.of(rows.observations.upper, rows.weights * ~rows.is_open)
    return float(failures.quantile(0.75)) if failures.total else data.end


@np.errstate(all="ignore")
def survival(
    results: Any,
    *,
    by: Any = None,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the fitted P(Y >= y) against the Kaplan-Meier estimate, or Turnbull's for intervals.

    Under late entry both are conditional on reaching the earliest entry. With covariates the
    fitted curve averages over the rows, or at each step over those at risk if rows are censored or
    enter at different counts. So it is what the Kaplan-Meier curve estimates if the model holds.

    Turnbull's curve is drawn straight between the counts at which the data determine it. It takes
    all rows to be inspected alike. If the schedule depends on a covariate, pass that as `by`.

    Parameters
    ----------
    results : result, list or dict
        Fits to the same counts. A dict's keys label the curves.
    by : str, list of str, array_like or Series, optional
        Draw the rows of each value apart. It may be any column of the data, with up to 12 values.
    alpha : float, default 0.05
        One minus the level of the estimate's band, which is formed on the scale of log(-log S).
        Its errors are Greenwood's, or for intervals those of the observed information.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    fits = fits_of(results)
    strata = strata_of(fits, by, random)
    check_alpha(alpha)
    ax, lowest = canvas.axes(ax), 1.0
    styles = Styles(ax, strata)
    for stratum in strata:
        data, estimate = stratum.data, stratum.data.estimate
        y = np.union1d([data.first, data.end], estimate.left[estimate.left < data.end])
        line: dict[str, Any] = {"drawstyle": "steps-pre"}
        if data.is_turnbull:
            y = data.known
            line = {"marker": "o" if len(y) < canvas.FEW_COUNTS else "", "markersize": 3}
        band = [data.survival(y)] * 2
        ax.plot(y, band[0], **line, **styles.observed(stratum, data.name), linewidth=0.9, zorder=3)
        if all(map(has_bands, fits.values())):
            band = [*data.survival_band(y, special.ndtri(1 - alpha / 2))]
            step: Any = None if data.is_turnbull else "pre"
            ax.fill_between(y, band[0], band[1], step=step, **styles.band(stratum, alpha))
        censored = np.unique(data.exit[data.rows.is_open & data.rows.observations.is_last])
        if len(censored) and not data.is_turnbull:
            censored = censored[:: 1 + len(censored) // _MOST_MARKS]
            marks = styles.observed(stratum, "Censored")
            ax.plot(censored, data.survival(censored), "|", mew=0.6, **marks)
        grid = _grid(data, data.end)
        for label, table in stratum.tables.items():
            fitted = table.fitted_survival(grid)
            drawstyle = line.get("drawstyle")
            ax.plot(grid, fitted, drawstyle=drawstyle, **styles.fitted(stratum, label))
            lowest = np.nanmin([lowest, fitted[-1], *band[0]])
    span = max(1 - lowest, 1e-12)
    ax.set_ylim(lowest - 0.05 * span if lowest > 0.15 else 0, 1 + 0.02 * span)
    ax.ticklabel_format(axis="y", useOffset=False)
    _frame_counts(ax, strata)
    styles.add_keys(strata[0].data.name, linewidth=0.9)
    firsts = {stratum.data.first for stratum in strata}
    given = " | Y ≥ first entry" if len(firsts) > 1 else f" | Y ≥ {max(firsts):.0f}"
    response = next(iter(fits.values())).sample.response_name
    return canvas.finish(ax, response, f"Survival, P(Y ≥ y{given if any(firsts) else ''})")


class _Rates(NamedTuple):
    """The observed hazard between each pair of `edges`, where it is drawn, and its interval."""

    edges: Array
    centres: Array
    rates: Array
    low: Array
    high: Array


@np.errstate(all="ignore")
def hazard(
    results: Any,
    *,
    by: Any = None,
    bins: int | None = None,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the fitted P(Y = y | Y >= y) against the share of the rows at risk that fail.

    Neighbouring counts are pooled, so that each point rests on about as many failures. With
    covariates the fitted curve is the mean hazard of the rows at risk. An axis is logarithmic if
    the points span a wide range along it.

    For intervals, a point is the constant hazard that gives the fall of Turnbull's estimate.

    Parameters
    ----------
    results, by
        As in `survival`.
    bins : int, optional
        The most points with failures. By default it is the root of the failures, up to 25. A point
        lies at the mean of the counts at risk, and a bar spans them.
    alpha : float, default 0.05
        One minus the level of the points' intervals. They are Clopper and Pearson's, or for
        intervals of counts Wald's on the log scale.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    fits = fits_of(results)
    strata = strata_of(fits, by, random, cumulates=False)
    check_alpha(alpha)
    bins = None if bins is None else whole_number(bins, "bins")
    has_intervals = all(map(has_bands, fits.values()))
    name = f"Observed, {canvas.level(alpha)}" if has_intervals else "Observed"
    ax = canvas.axes(ax)
    styles, points, peak = Styles(ax, strata), [], 0.0
    for stratum in strata:
        data = stratum.data
        rates_of = _turnbull_rates if data.is_turnbull else _life_table_rates
        edges, centres, rates, low, high = rates_of(data, bins, alpha)
        low, high = (low, high) if has_intervals else (rates, rates)
        style = styles.observed(stratum, name)
        ax.errorbar(
            centres,
            rates,
            yerr=np.maximum([rates - low, high - rates], 0.0),
            xerr=np.maximum([centres - edges[:-1], edges[1:] - 1 - centres], 0.0),
            fmt=styles.marker(stratum),
            ecolor=(style["color"], 0.5),
            elinewidth=1,
            markersize=4,
            **style,
        )
        points.append([rates, low, high])
        y = _grid(data, data.end - 1)
        for label, table in stratum.tables.items():
            fitted = table.fitted_hazard(y)
            ax.step(y, fitted, where="mid", **styles.fitted(stratum, label))
            peak = np.fmax.reduce(fitted, initial=peak)
    rates, low, high = np.hstack(points)
    top = np.fmax.reduce(high, initial=0.0) or peak
    # A spike at either end must not flatten everything else.
    top, seen = max(top, min(peak, 2 * top)), rates > 0
    if seen.any() and rates[seen].max() > _WIDE_RATIO * rates[seen].min():
        ax.set_ylim(max(low[seen].min(), rates[seen].min() / 50) / 1.5, 1.3 * top)
        canvas.log_axis(ax, "y")
    else:
        ax.set_ylim(0, 1.05 * top)
    _frame_counts(ax, strata)
    styles.add_keys(name, marker="o", markersize=4, linestyle="")
    response = next(iter(fits.values())).sample.response_name
    return canvas.finish(ax, response, "Hazard, P(Y = y | Y ≥ y)")


def _life_table_rates(data: LifeTable, bins: int | None, alpha: float) -> _Rates:
    edges = _hazard_edges(data, bins or int(np.clip(np.sqrt(data.failures.total), 3, 25)))
    failures = np.diff(data.failures.below(edges))
    trials, centres = np.reshape([data.trials(*ends) for ends in pairwise(edges)], (-1, 2)).T
    rest = np.maximum(trials - failures, 0.0)
    low = np.where(failures > 0, special.betaincinv(failures, rest + 1, alpha / 2), 0.0)
    high = np.where(rest > 0, special.betaincinv(failures + 1, rest, 1 - alpha / 2), 1.0)
    return _Rates(edges, centres, failures / trials, low, np.where(trials > 0, high, np.nan))


def _turnbull_rates(data: LifeTable, bins: int | None, alpha: float) -> _Rates:
    """Pool the estimate's intervals, but for the last, in which the hazard has no bound."""
    estimate = data.estimate
    # An interval says less than a count, so the default has fewer points.
    failures = data.weights[~data.rows.is_open].sum()
    bins, last = bins or int(np.clip(np.cbrt(failures), 3, 25)), len(estimate.left) - 1
    cuts = np.arange(last + 1)
    if last > bins:
        levels = np.linspace(0, estimate.cdf[last], bins + 1)
        cuts = np.unique(np.searchsorted(estimate.cdf, levels).clip(0, last))
    between = (estimate.right[cuts[1:] - 1] + estimate.left[cuts[1:]]) // 2
    edges = np.append(max(_lead_in(data), data.first), between)
    rise = np.diff(estimate.hazard[cuts])
    error = np.sqrt(estimate.variance_between(cuts[:-1], cuts[1:])) / rise
    factors = np.exp(special.ndtri(1 - alpha / 2) * np.outer([0, -1, 1], error))
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return _Rates(edges, centres, *-np.expm1(-rise / np.diff(edges) * factors))


def _hazard_edges(data: LifeTable, bins: int) -> Array:
    failures = data.failures
    if data.end - data.first <= bins:
        return np.arange(data.first, data.end + 1)
    edges = np.array([_lead_in(data), data.end])
    if not failures.total:
        return edges
    edges = np.union1d(edges, failures.quantile(np.arange(1, bins) / bins) + 1)
    # A long stretch before the first failure would drag the first point away from its failures.
    # That stretch ends one gap between failures early, so that the first bin is not too short.
    start = failures.values[0] + 1 - np.diff(np.append(failures.values, data.end))[0]
    return np.union1d(edges, start) if 2 * start > edges[0] + edges[1] else edges


@np.errstate(all="ignore")
def ttt(results: Any, *, random: str = "predicted", ax: Axes | None = None) -> Figure:
    """Plot the scaled total time on test, observed and fitted.

    For n ordered counts it is (y_1 + ... + y_i + (n - i) y_i) / sum(y), against i / n. A concave
    curve means a rising hazard, a convex one a falling hazard, and convex then concave a bathtub.

    A fitted curve is scaled by the fitted mean, if that is finite, and ends at the largest count.

    Under censoring or late entry it is the area under the Kaplan-Meier curve up to each failure,
    over the area up to the last, against the share failed. Time runs from the earliest entry.

    Parameters
    ----------
    results : result, list or dict
        Fits to the same counts, which are exact or right-censored. A dict's keys label the curves.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    (stratum,) = strata_of(fits_of(results), None, random)
    tables, data = stratum.tables, stratum.data
    if data.is_turnbull:
        raise ValueError(
            "The time on test of left- or interval-censored rows is unknown. Use "
            "dlreg.plots.hazard() to see the hazard's shape."
        )
    times = data.failures.values
    if not len(times) or times[-1] == data.first:
        raise ValueError("The time on test is zero: no row fails after the least possible count.")
    areas = np.cumsum(np.diff(times, prepend=data.first) * data.survival(times))
    if data.is_complete:
        size = min(max(round(data.failures.total), 1), canvas.MOST_POINTS)
        failed = np.arange(1, size + 1) / size
        areas = areas[np.searchsorted(times, data.failures.quantile(failed))]
    else:
        failed = 1 - data.survival(np.column_stack([times, times + 1]).ravel())
        areas = np.repeat(areas, 2)
    ax, size = canvas.axes(ax), 3 if len(failed) < 200 else 1
    colours = canvas.palette(ax)
    points: dict[str, Any] = {"color": colours.data, "markersize": size, "linewidth": 0.6}
    ax.plot(np.r_[0, failed], np.r_[0, areas / areas[-1]], "o-", label="Observed", **points)
    grid = np.union1d(_grid(data, times[-1] + 1), times[-1])
    for index, (label, table) in enumerate(tables.items()):
        alive = table.fitted_survival(grid)
        # The sum of S over the counts in each step, with S linear between the points of the grid.
        steps = alive[1:] + (np.diff(grid) - 1) * (alive[:-1] + alive[1:]) / 2
        area = np.append(0.0, np.cumsum(steps))[:-1]
        total = table.fitted_mean() - data.first if data.is_complete else np.inf
        area /= total if np.isfinite(total) else area[-1]
        x, y = np.repeat(1 - alive, 2)[1:-1], np.repeat(area, 2)
        ax.plot(x, y, label=canvas.label(label), **colours.curve(index))
    ax.plot([0, failed[-1]], [0, 1], label="Constant hazard", **colours.reference)
    return canvas.finish(ax, "Share failed", "Scaled total time on test")
