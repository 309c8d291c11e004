"""Plots of where the counts fall in their fitted distributions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from dlreg._exceptions import unknown_name
from dlreg._inference.checks.frequencies import even_picks, row_weights
from dlreg._inference.checks.residuals import log_tails_at_ends, quantile_residuals
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.resampling.replicates import as_generator, whole_number
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._frequencies import observed_counts
from dlreg.plots._inputs import fit_of, has_bands, marginal_of, other_law

_MOST_POINTS, _MOST_EXPANDED_ROWS = 2000, 2_000_000
_SCALES = ("residual", "count")


class _Ranks(NamedTuple):
    """Some ranks from 0 among uniform numbers, with the median and the envelope of each."""

    ranks: Array
    middle: Array
    low: Array
    high: Array

    @classmethod
    def among(cls, size: int, alpha: float, most: int = _MOST_POINTS) -> _Ranks:
        check_alpha(alpha)
        if size <= most:
            ranks = np.arange(size)
        else:
            # Even steps in the normal score keep every point in the tails.
            reach = special.ndtri(0.5 / size)
            ranks = np.unique((size * special.ndtr(np.linspace(reach, -reach, most))).astype(int))
        levels = 0.5, alpha / 2, 1 - alpha / 2
        return cls(ranks, *(special.betaincinv(ranks + 1, size - ranks, q) for q in levels))


def _log_tails(fit: Fit, problem: Problem, random: str) -> Array:
    """Give `log_tails_at_ends`. Unless `random` is "predicted", the rows must be all the fit's."""
    if (law := other_law(fit, random)) is None:
        return log_tails_at_ends(fit, problem)
    return np.array(
        [law.log_tails(y) for y in (problem.observations.lower, problem.observations.upper)]
    )


def _ordered_residuals(fit: Fit, alpha: float, rng: Any, random: str) -> tuple[_Ranks, Array]:
    """Draw a residual for each row of the expanded data, and give those of the plotted ranks."""
    weights = row_weights(fit.problem.observations)
    size = min(max(round(fit.problem.observations.nobs), 1), max(_MOST_EXPANDED_ROWS, len(weights)))
    tails = _log_tails(fit, fit.problem, random)[..., even_picks(weights, size)]
    order = _Ranks.among(size, alpha)
    return order, np.sort(quantile_residuals(tails, as_generator(rng)))[order.ranks]


def _draw(
    fit: Fit,
    ax: Axes | None,
    x: Array,
    y: Array,
    ideal: Array,
    band: Any,
    alpha: float,
    *labels: str,
) -> Figure:
    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    size = 4 if len(x) < 200 else 2
    ax.plot(x, y, "o", color=colours.curves[0], markersize=size, label="Observed")
    if has_bands(fit):
        ax.fill_between(x, *band, label=f"{canvas.level(alpha)} envelope", **colours.band)
    ax.plot(x, ideal, **colours.reference)
    return canvas.finish(ax, *labels)


def _is_on_counts(scale: str) -> bool:
    if scale not in _SCALES:
        raise ValueError(unknown_name("scale", scale, _SCALES))
    return scale == "count"


@np.errstate(all="ignore")
def pp(
    result: Any,
    scale: str = "residual",
    *,
    alpha: float = 0.05,
    rng: Any = None,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot observed against fitted cumulative probabilities.

    Parameters
    ----------
    result : result
        A fit.
    scale : {"residual", "count"}
        "residual" uses the randomised quantile residuals, and works under censoring. "count" has
        a point for each distinct count, and averages the fitted cdf over the rows.
    alpha : float, default 0.05
        One minus the level of the envelope. It is pointwise, and takes the parameters as known,
        which makes it somewhat wide.
    rng : int or Generator, optional
        A seed or a source of random numbers, for the residuals.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
        It shows at most 2,000 points.
    """
    fit = fit_of(result)
    if _is_on_counts(scale):
        check_alpha(alpha)
        tally = observed_counts(fit, "plots.pp(scale='count')")
        size = min(len(tally.values), _MOST_POINTS)
        above = tally.values[even_picks(np.ones(len(tally.values)), size)] + 1
        x = np.minimum(marginal_of(fit, random).below(above), 1.0)
        y, band = tally.below(above) / tally.total, _binomial_band(tally.total, x, alpha)
    else:
        order, residuals = _ordered_residuals(fit, alpha, rng, random)
        x, y, band = order.middle, special.ndtr(residuals), np.array([order.low, order.high])
    names = ("Fitted", "Observed") if scale == "count" else ("Uniform", "Residual")
    return _draw(fit, ax, x, y, x, band, alpha, *(f"{name} probability" for name in names))


@np.errstate(all="ignore")
def qq(
    result: Any,
    scale: str = "residual",
    *,
    alpha: float = 0.05,
    rng: Any = None,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot observed against theoretical quantiles.

    Parameters
    ----------
    result : result
        A fit.
    scale : {"residual", "count"}
        "residual" sets the randomised quantile residuals against the normal law, and works under
        censoring. "count" sets the counts against the fitted law, averaged over the rows.
    alpha, rng, random, ax
        As in `pp`.

    Returns
    -------
    Figure
        It shows at most 2,000 points, the most extreme among them.
    """
    fit = fit_of(result)
    if not _is_on_counts(scale):
        order, residuals = _ordered_residuals(fit, alpha, rng, random)
        x, *band = special.ndtri(order[1:])
        return _draw(fit, ax, x, residuals, x, band, alpha, "Normal quantile", "Quantile residual")
    tally, size = (
        observed_counts(fit, "plots.qq(scale='count')"),
        max(round(fit.problem.observations.nobs), 1),
    )
    order, fitted = _Ranks.among(size, alpha, 300), marginal_of(fit, random)
    x, *band = fitted.quantile(np.concatenate(order[1:])).reshape(3, -1)
    y, name = tally.quantile((order.ranks + 0.5) / size), fit.sample.response_name
    ax = canvas.axes(ax)
    canvas.whole_ticks(ax.xaxis)
    canvas.whole_ticks(ax.yaxis)
    # Ranks that share a fitted count share the widest of their envelopes.
    band = [band[0][np.searchsorted(x, x)], band[1][np.searchsorted(x, x, side="right") - 1]]
    return _draw(fit, ax, x, y, x, band, alpha, f"Fitted quantile of {name}", f"Observed {name}")


@np.errstate(all="ignore")
def worm(
    result: Any,
    *,
    alpha: float = 0.05,
    rng: Any = None,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the randomised quantile residuals less their normal quantiles.

    A worm that rises means that the counts vary more than the model says, and a U shape that they
    are more skewed to the right.

    Parameters
    ----------
    result : result
        A fit, which may have censored rows.
    alpha, rng, random, ax
        As in `pp`.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    order, residuals = _ordered_residuals(fit, alpha, rng, random)
    x, *band = special.ndtri(order[1:])
    labels = "Normal quantile", "Residual less normal quantile"
    return _draw(fit, ax, x, residuals - x, 0 * x, band - x, alpha, *labels)


@np.errstate(all="ignore")
def pit(
    result: Any,
    *,
    bins: int = 10,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Draw the histogram of the probability integral transform, which is flat if the model holds.

    Each row is spread evenly over the stretch of its fitted cdf that it covers, so nothing is
    random. A U shape means that the counts vary more than the model says.

    Parameters
    ----------
    result : result
        A fit, which may have censored rows.
    bins : int, default 10
        The number of bars.
    alpha : float, default 0.05
        One minus the level of the envelope. It is that of a continuous response, and so is wide
        for small or censored counts.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    fit, bins = fit_of(result), whole_number(bins, "bins")
    check_alpha(alpha)
    problem = fit.problem.compact if random == "predicted" else fit.problem
    low, high = np.exp(_log_tails(fit, problem, random)[:, 0])
    edges = np.linspace(0, 1, bins + 1)
    shares = [
        problem.observations.mean(
            np.where(u >= high, 1.0, np.maximum(u - low, 0) / np.maximum(high - low, 1e-300))
        )
        for u in edges[1:-1]
    ]
    ax, heights = canvas.axes(ax), bins * np.diff([0.0, *shares, 1.0])
    colours = canvas.palette(ax)
    bars: dict[str, Any] = {"color": colours.curves[5], "edgecolor": colours.background}
    ax.bar(edges[:-1], heights, 1 / bins, align="edge", label="Observed", **bars)
    if has_bands(fit):
        band = bins * _binomial_band(fit.problem.observations.nobs, 1 / bins, alpha)
        ax.fill_between([0, 1], *band, label=f"{canvas.level(alpha)} envelope", **colours.band)
    ax.axhline(1, **colours.reference)
    ax.set_xlim(0, 1)
    return canvas.finish(ax, "Probability integral transform", "Density")


def _binomial_band(nobs: float, probability: Any, alpha: float) -> Array:
    size = max(round(nobs), 1)
    return np.array(stats.binom.interval(1 - alpha, size, probability)) / size
