"""Observed against fitted frequencies."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dlreg._exceptions import unknown_name
from dlreg._inference.checks.frequencies import Tally, refuse_censored, row_weights
from dlreg._inference.fit import Fit
from dlreg._inference.resampling.replicates import whole_number
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of, fits_of, marginal_of, random_by_fit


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


def observed_counts(fit: Fit, what: str) -> Tally:
    """Tally a fit's counts, which must be exact."""
    refuse_censored(fit, what)
    rows = fit.problem.observations
    return Tally.of(rows.lower, row_weights(rows))


def _bins(tally: Tally, least: float, width: int | None) -> _Bins:
    first, last = tally.values[[0, -1]]
    # A few far counts would squeeze all the others into one bar.
    low, high, far = tally.quantile(np.array([0.25, 0.75, 0.99]))
    cut = min(high + 6 * (high - low), 2 * far - low) if high > low else far
    is_open = bool(last - first >= canvas.FEW_COUNTS and last > cut + 1)
    last = max(cut, first + 20) + 1 if is_open else last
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
    return _Bins(first + size * np.arange((last - first) // size + 1), size, is_open)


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
        Fits to the same counts, none of them censored. A dict's keys label the curves. Fitted
        probabilities are averaged over the rows.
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
    first = next(iter(fits.values()))
    tally, response = observed_counts(first, "plots.frequencies()"), first.sample.response_name
    fitted = {
        label: marginal_of(fits[label], own) for label, own in random_by_fit(fits, random).items()
    }
    least = min(marginal.least for marginal in fitted.values())
    bins, ax = _bins(tally, least, bin_width), canvas.axes(ax)
    colours = canvas.palette(ax)
    canvas.whole_ticks(ax.xaxis)
    if kind == "cdf":
        grid = canvas.count_grid(bins.starts[0], tally.values[-1] + 1)
        y = np.union1d(grid[[0, -1]], tally.values)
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
        A fit without censored rows.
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
    tally, fitted = (observed_counts(fit, "plots.rootogram()"), marginal_of(fit, random))
    bins, ax = _bins(tally, fitted.least, bin_width), canvas.axes(ax)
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
