"""Survival, hazard and total time on test."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.resampling.replicates import whole_number
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fits_of, has_bands, other_law, random_by_fit

_MOST_POINTS = 2000
# Values that span more than this ratio get a logarithmic axis.
_WIDE_RATIO = 40


def _life_tables(fits: dict[str, Fit], random: str) -> tuple[dict[str, LifeTable], LifeTable, str]:
    """Give each fit's table, the one that stands for the data, and the response's name."""
    tables = {
        label: LifeTable(fits[label], other_law(fits[label], own))
        for label, own in random_by_fit(fits, random).items()
    }
    first = next(iter(fits))
    entries = [np.unique(table.entry) for table in tables.values()]
    if not all(np.array_equal(entry, entries[0]) for entry in entries):
        raise ValueError(
            "The fits differ in truncation, so they do not share the rows at risk. Plot each on "
            "its own axes."
        )
    return tables, tables[first], fits[first].sample.response_name


def _lead_in(data: LifeTable) -> float:
    """Give the first count worth showing, which is the first of all unless lives vary little."""
    earliest = data.exit.min()
    return max(data.first, earliest - 2 * (data.end - earliest) - 10)


def _grid(data: LifeTable, last: float) -> Array:
    return np.union1d(data.first, canvas.count_grid(_lead_in(data), last))


def _frame_counts(ax: Axes, data: LifeTable) -> None:
    canvas.whole_ticks(ax.xaxis)
    if (left := _lead_in(data)) > data.first:
        ax.set_xlim(left, data.end + 0.05 * (data.end - left))
    elif data.failures.total and data.end > _WIDE_RATIO * (data.failures.quantile(0.75) + 1):
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_xlim(left=data.first - 0.3)


@np.errstate(all="ignore")
def survival(
    results: Any, *, alpha: float = 0.05, random: str = "predicted", ax: Axes | None = None
) -> Figure:
    """Plot the fitted P(Y >= y) against the Kaplan-Meier estimate.

    Under late entry both are conditional on reaching the earliest entry. With covariates the
    fitted curve averages over the rows, or at each step over those at risk if rows are censored or
    enter at different counts. So it is what the Kaplan-Meier curve estimates if the model holds.

    Parameters
    ----------
    results : result, list or dict
        Fits to the same counts, which are exact or right-censored. A dict's keys label the curves.
    alpha : float, default 0.05
        One minus the level of Greenwood's band, which is formed on the scale of log(-log S).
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
    tables, data, response = _life_tables(fits, random)
    check_alpha(alpha)
    ax, y = canvas.axes(ax), np.union1d([data.first, data.end], data.failures.values)
    colours = canvas.palette(ax)
    name = "Observed" if data.is_complete else "Kaplan-Meier"
    ax.step(y, data.survival(y), where="pre", label=name, **colours.observed)
    if all(map(has_bands, fits.values())):
        band = data.survival_band(y, special.ndtri(1 - alpha / 2))
        ax.fill_between(y, *band, step="pre", label=f"{canvas.level(alpha)} band", **colours.band)
    if len(censored := np.unique(data.exit[~data.failed])):
        ax.plot(
            censored, data.survival(censored), "|", color=colours.data, mew=0.6, label="Censored"
        )
    grid = _grid(data, data.end)
    for index, (label, table) in enumerate(tables.items()):
        ax.step(
            grid,
            table.fitted_survival(grid),
            where="pre",
            label=canvas.label(label),
            **colours.curve(index),
        )
    ax.set_ylim(0, 1.02)
    _frame_counts(ax, data)
    given = f" | Y ≥ {data.first:.0f}" if data.first else ""
    return canvas.finish(ax, response, f"Survival, P(Y ≥ y{given})")


@np.errstate(all="ignore")
def hazard(
    results: Any,
    *,
    bins: int | None = None,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the fitted P(Y = y | Y >= y) against the share of the rows at risk that fail.

    Neighbouring counts are pooled, so that each point rests on about as many failures. With
    covariates the fitted curve is the mean hazard of the rows at risk. An axis is logarithmic if
    the points span a wide range along it.

    Parameters
    ----------
    results : result, list or dict
        As in `survival`.
    bins : int, optional
        The most points with failures. By default it is the root of the failures, up to 25. A point
        lies at the mean of the counts at risk, and a bar spans them.
    alpha : float, default 0.05
        One minus the level of the points' Clopper-Pearson intervals.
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
    tables, data, response = _life_tables(fits, random)
    check_alpha(alpha)
    edges = _hazard_edges(data, None if bins is None else whole_number(bins, "bins"))
    failures = np.diff(data.failures.below(edges))
    trials, centres = np.transpose([data.trials(*ends) for ends in pairwise(edges)])
    rates, rest = failures / trials, np.maximum(trials - failures, 0.0)
    low = np.where(failures > 0, special.betaincinv(failures, rest + 1, alpha / 2), 0.0)
    high = np.where(rest > 0, special.betaincinv(failures + 1, rest, 1 - alpha / 2), 1.0)
    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    name = f"Observed, {canvas.level(alpha)}"
    if not all(map(has_bands, fits.values())):
        low, high, name = rates, rates, "Observed"
    ax.errorbar(
        centres,
        rates,
        yerr=np.maximum([rates - low, high - rates], 0.0),
        xerr=np.maximum([centres - edges[:-1], edges[1:] - 1 - centres], 0.0),
        fmt="o",
        color=colours.data,
        ecolor=colours.faint,
        elinewidth=1,
        markersize=4,
        label=name,
    )
    y, top = _grid(data, data.end - 1), np.nanmax(high)
    for index, (label, table) in enumerate(tables.items()):
        fitted = table.fitted_hazard(y)
        ax.step(y, fitted, where="mid", label=canvas.label(label), **colours.curve(index))
        # A spike at either end must not flatten everything else.
        top = max(top, min(np.nanmax(fitted), 2 * np.nanmax(high)))
    seen = failures > 0
    if seen.any() and rates[seen].max() > _WIDE_RATIO * rates[seen].min():
        ax.set(yscale="log", ylim=(low[seen].min() / 1.5, 1.3 * top))
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(0, 1.05 * top)
    _frame_counts(ax, data)
    return canvas.finish(ax, response, "Hazard, P(Y = y | Y ≥ y)")


def _hazard_edges(data: LifeTable, bins: int | None) -> Array:
    failures = data.failures
    if bins is None:
        bins = int(np.clip(np.sqrt(failures.total), 3, 25))
    if data.end - data.first <= bins:
        return np.arange(data.first, data.end + 1)
    edges = np.array([_lead_in(data), data.end])
    if not failures.total:
        return edges
    edges = np.union1d(edges, failures.quantile(np.arange(1, bins) / bins) + 1)
    # A long stretch before the first failure would drag the first point away from its failures.
    is_late = 2 * failures.values[0] > edges[0] + edges[1]
    return np.union1d(edges, failures.values[0]) if is_late else edges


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
        As in `survival`.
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
    tables, data, _ = _life_tables(fits, random)
    times = data.failures.values
    if not len(times) or times[-1] == data.first:
        raise ValueError("The time on test is zero: no row fails after the least possible count.")
    areas = np.cumsum(np.diff(times, prepend=data.first) * data.survival(times))
    if data.is_complete:
        size = min(max(round(data.failures.total), 1), _MOST_POINTS)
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
