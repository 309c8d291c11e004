"""Observed against fitted frequencies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.checks.frequencies import Tally
from dlreg._inference.resampling.replicates import whole_number
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of, fits_of, rows_of


class _Bins(NamedTuple):
    """Runs of `width` counts from each of `starts`. If `is_open`, the last has no end."""

    starts: Array
    width: float
    is_open: bool

    @property
    def edges(self) -> Array:
        return np.append(self.starts, np.inf if self.is_open else self.starts[-1] + self.width)

    @property
    def centres(self) -> Array:
        return self.starts + (self.width - 1) / 2

    def label(self, response: str) -> str:
        notes = [f"bins of {self.width:.0f}"] * int(self.width > 1)
        notes += [f"last bar: {self.starts[-1]:.0f} or more"] * self.is_open
        return f"{response} ({'; '.join(notes)})" if notes else response


def _observed_counts(rows: FittedRows, what: str) -> Tally:
    """Tally counts that are exact, but for a last class such as "10 or more"."""
    lower = rows.observations.lower
    is_last_class = rows.is_open & (lower > lower[rows.is_exact].max(initial=-1))
    if not (rows.is_exact | (is_last_class & (lower == lower.max()))).all():
        raise ValueError(
            f"{what} needs exact counts, apart from an open last class, and other rows are "
            "censored. Use dlreg.plots.hazard() or survival(), which allow for that."
        )
    return Tally.of(lower, rows.weights)


def _bins(tally: Tally, least: float, width: int | None, is_censored: bool) -> _Bins:
    first, last = tally.values[[0, -1]]
    # A few far counts would squeeze all the others into one bar.
    low, high, far = tally.quantile(np.array([0.25, 0.75, 0.99]))
    cut = min(high + 6 * (high - low), 2 * far - low) if high > low else far
    is_open = bool(last - first >= canvas.FEW_COUNTS and last > cut + 1)
    last = min(max(cut, first + 20) + 1, last) if is_open else last
    first = least if first - least <= max(5, (last - first) / 4) else first
    if width is not None:
        size = float(whole_number(width, "bin_width"))
    elif last - first < canvas.FEW_COUNTS:
        size = 1.0
    else:
        rough = (last - first + 1) / np.clip(1.5 * np.sqrt(tally.total), 8, 40)
        sizes = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
        size = sizes[np.argmin(np.abs(np.log(sizes / rough)))]
    first -= (first - least) % size
    if (last - first) / size > 10_000:
        raise ValueError(f"bin_width={width} makes more than 10,000 bars. Choose a larger one.")
    return _Bins(first + size * np.arange((last - first) // size + 1), size, is_open or is_censored)


@np.errstate(all="ignore")
def frequencies(
    results: Any,
    kind: str = "pmf",
    *,
    bin_width: int | None = None,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the observed frequencies against those that one or several fits expect.

    Parameters
    ----------
    results : result, list or dict
        Fits to the same counts, which are exact but for a last class such as "10 or more". A
        dict's keys label the curves. Fitted probabilities are averaged over the rows.
    kind : {"pmf", "cdf"}
        The number of rows at each count, or the share of the rows up to it.
    bin_width : int, optional
        How many counts share a bar of the pmf. The default is 1, unless they span more than 60.
        The last bar collects a long tail, and the axis label then says so.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    if kind not in ("pmf", "cdf"):
        raise ValueError(unknown_name("kind", kind, ["pmf", "cdf"]))
    fits = fits_of(results)
    by_fit = rows_of(fits, random)
    rows, response = next(iter(by_fit.values())), next(iter(fits.values())).sample.response_name
    tally, is_censored = (
        _observed_counts(rows, "plots.frequencies()"),
        rows.observations.is_censored,
    )
    fitted = {label: own.marginal for label, own in by_fit.items()}
    least = min(marginal.least for marginal in fitted.values())
    bins, ax = _bins(tally, least, bin_width, is_censored), canvas.axes(ax)
    colours = canvas.palette(ax)
    canvas.whole_ticks(ax.xaxis)
    if kind == "cdf":
        grid = canvas.count_grid(bins.starts[0], tally.values[-1] + (-1 if is_censored else 1))
        y = np.union1d(grid[[0, -1]], tally.values[tally.values <= grid[-1]])
        shares = tally.below(y + 1) / tally.total
        ax.step(y, shares, where="post", label="Observed", **colours.observed)
        for index, (label, marginal) in enumerate(fitted.items()):
            ax.step(
                grid,
                marginal.below(grid + 1),
                where="post",
                label=canvas.label(label),
                **colours.curve(index),
            )
        ax.set_ylim(0, 1.02)
        return canvas.finish(ax, response, "Cumulative probability")
    observed = np.diff(tally.below(bins.edges))
    ax.bar(bins.centres, observed, 0.85 * bins.width, color=colours.bars, label="Observed")
    for index, (label, marginal) in enumerate(fitted.items()):
        expected = tally.total * marginal.between(bins.edges)
        ax.plot(
            bins.centres, expected, label=canvas.label(label), **colours.curve(index, markers=True)
        )
    canvas.whole_ticks(ax.yaxis)
    # Markers at zero need room below them.
    ax.set_ylim(bottom=-0.015 * ax.get_ylim()[1])
    return canvas.finish(ax, bins.label(response), "Frequency")


@np.errstate(all="ignore")
def rootogram(
    result: Any, *, bin_width: int | None = None, random: str = "predicted", ax: Axes | None = None
) -> Figure:
    """Hang the root of each observed frequency from the root of the expected one.

    A bar that reaches below zero marks counts that occur more often than the model expects.

    Parameters
    ----------
    result : result
        A fit to exact counts, but for a last class such as "10 or more".
    bin_width : int, optional
        As in `frequencies`.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    rows = FittedRows.under(fit, random)
    tally, fitted = _observed_counts(rows, "plots.rootogram()"), rows.marginal
    bins, ax = _bins(tally, fitted.least, bin_width, rows.observations.is_censored), canvas.axes(ax)
    colours = canvas.palette(ax)
    observed = np.sqrt(np.diff(tally.below(bins.edges)))
    expected = np.sqrt(tally.total * fitted.between(bins.edges))
    ax.use_sticky_edges = False
    bottom, width = expected - observed, 0.85 * bins.width
    ax.bar(bins.centres, observed, width, bottom=bottom, color=colours.bars, label="Observed")
    ax.plot(bins.centres, expected, label="Expected", **colours.curve(0, markers=True))
    ax.axhline(0, **colours.reference)
    canvas.whole_ticks(ax.xaxis)
    return canvas.finish(ax, bins.label(fit.sample.response_name), "Square root of frequency")
