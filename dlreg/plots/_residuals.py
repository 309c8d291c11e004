"""Plots of where the counts fall in their fitted distributions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from dlreg._exceptions import unknown_name
from dlreg._inference.checks import residuals
from dlreg._inference.checks.fitted_rows import FittedRows
from dlreg._inference.checks.frequencies import Tally, even_picks
from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.checks.nonparametric import Nonparametric
from dlreg._inference.checks.risk_sets import check_risk_sets
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.resampling.replicates import as_generator, whole_number
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of, has_bands

_SCALES = ("residual", "count")
_NEIGHBOURS = 5


class _Positions(NamedTuple):
    """The median and the envelope of the cumulative probability at each of some points."""

    middle: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, rank: Array, size: Any, alpha: float) -> _Positions:
        """Give those of an order statistic, whose law is a beta. Ranks start at 1."""
        check_alpha(alpha)
        levels = 0.5, alpha / 2, 1 - alpha / 2
        return cls(*(special.betaincinv(rank, size + 1 - rank, q) for q in levels))


def _ordered_residuals(fit: Fit, alpha: float, rng: Any, random: str) -> tuple[_Positions, Array]:
    """Draw a residual for each row of the expanded data, and give those that are plotted."""
    rows, generator = FittedRows.under(fit, random), as_generator(rng)
    if rows.observations.is_censored:
        check_risk_sets({"": rows.observations}, late_entry=False)
        return _censored_residuals(residuals.residual_estimate(rows, fit.nobs, generator), alpha)
    size = min(max(round(fit.nobs), 1), max(residuals.MOST_DRAWS, len(rows.weights)))
    tails = residuals.log_tails_at_ends(rows.law, rows.observations)
    drawn = residuals.quantile_residuals(tails[..., even_picks(rows.weights, size)], generator)
    shown = canvas.thinned(size)
    return _Positions.of(shown + 1, size, alpha), np.sort(drawn)[shown]


def _censored_residuals(estimate: Nonparametric, alpha: float) -> tuple[_Positions, Array]:
    """Rank each residual as in a complete sample that would estimate its cdf as precisely.

    Mass within an interval has no residual. Its point lies midway along the level stretch of the
    cdf that follows, at half a rank more, which makes the envelope Jeffreys's for a proportion.
    """
    is_point = estimate.right == np.nextafter(estimate.left, np.inf)
    following = np.append(estimate.left[1:], np.nan)
    scores = np.where(is_point, estimate.left, (estimate.right + following) / 2)
    sizes = estimate.sizes[1:]
    if np.count_nonzero(~is_point) > 3 * _NEIGHBOURS:
        # Among many intervals, the precision at one depends on how near the next happen to lie.
        sizes = ndimage.median_filter(sizes, _NEIGHBOURS, mode="reflect")
    ranks = estimate.cdf[1:] * sizes + 0.5 * ~is_point
    shown = np.flatnonzero(~np.isnan(scores) & (sizes > 0))
    if not len(shown):
        raise ValueError("The rows' intervals all overlap, so no residual can be placed.")
    shown = shown[canvas.thinned(len(shown))]
    return _Positions.of(ranks[shown], sizes[shown], alpha), scores[shown]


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

    Under censoring the observed ones are Kaplan and Meier's, or Turnbull's, so only failures get a
    point, and the plot ends where the data do.

    Parameters
    ----------
    result : result
        A fit.
    scale : {"residual", "count"}
        "residual" uses the randomised quantile residuals. "count" has a point for each distinct
        count, and averages the fitted cdf over the rows.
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
        x, y, sizes = _cdfs(FittedRows.under(fit, random), fit.nobs)
        band = residuals.binomial_band(sizes, x, alpha)
    else:
        order, scores = _ordered_residuals(fit, alpha, rng, random)
        x, y, band = order.middle, special.ndtr(scores), np.array([order.low, order.high])
    names = ("Fitted", "Observed") if scale == "count" else ("Uniform", "Residual")
    return _draw(fit, ax, x, y, x, band, alpha, *(f"{name} probability" for name in names))


def _cdfs(rows: FittedRows, nobs: float) -> tuple[Array, Array, Any]:
    """Give the fitted and the observed cdf after each failure, and the size behind the latter."""
    if rows.observations.is_censored:
        table = LifeTable(rows)
        check_risk_sets({"": rows.observations})
        above = table.estimate.right[table.estimate.right <= table.end]
        above = above[canvas.thinned(len(above))]
        sizes = table.estimate.sizes[table.estimate.passed(above)]
        return 1 - table.fitted_survival(above), table.estimate.below(above), sizes
    tally = Tally.of(rows.observations.lower, rows.weights)
    above = tally.values[canvas.thinned(len(tally.values))] + 1
    return np.minimum(rows.marginal.below(above), 1.0), tally.below(above) / tally.total, nobs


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
        "residual" sets the randomised quantile residuals against the normal law, and treats
        censoring as `pp` does. "count" sets exact counts against the fitted law, averaged over the
        rows.
    alpha, rng, random, ax
        As in `pp`.

    Returns
    -------
    Figure
        It shows at most 2,000 points, the most extreme among them.
    """
    fit = fit_of(result)
    if not _is_on_counts(scale):
        order, scores = _ordered_residuals(fit, alpha, rng, random)
        x, *band = special.ndtri(order)
        return _draw(fit, ax, x, scores, x, band, alpha, "Normal quantile", "Quantile residual")
    rows, size = FittedRows.under(fit, random), max(round(fit.nobs), 1)
    if rows.observations.is_censored:
        raise ValueError(
            "plots.qq(scale='count') needs exact counts, and some rows are censored. Use "
            "scale='residual', or dlreg.plots.probability() for the scale of the counts."
        )
    tally, shown = Tally.of(rows.observations.lower, rows.weights), canvas.thinned(size, 300)
    order = _Positions.of(shown + 1, size, alpha)
    x, *band = rows.marginal.quantile(np.concatenate(order)).reshape(3, -1)
    y, name = tally.quantile((shown + 0.5) / size), fit.sample.response_name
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
        A fit. Censored rows are treated as in `pp`.
    alpha, rng, random, ax
        As in `pp`.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    order, scores = _ordered_residuals(fit, alpha, rng, random)
    x, *band = special.ndtri(order)
    labels = "Normal quantile", "Residual less normal quantile"
    return _draw(fit, ax, x, scores - x, 0 * x, band - x, alpha, *labels)


@np.errstate(all="ignore")
def pit(
    result: Any,
    *,
    bins: int | None = None,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Draw the histogram of the probability integral transform, which is flat if the model holds.

    Each row is spread evenly over the stretch of its fitted cdf that it covers, so nothing is
    random. A U shape means that the counts vary more than the model says.

    Under censoring the bars end where the data do. They hold the masses of the Kaplan-Meier
    estimate, or for intervals those that Turnbull's algorithm gives them.

    Parameters
    ----------
    result : result
        A fit.
    bins : int, optional
        The number of bars. The default is 10, or 5 for intervals, which place a row less sharply.
    alpha : float, default 0.05
        One minus the level of the envelope. It is that of a continuous response, and so is wide
        for small counts.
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
    check_alpha(alpha)
    rows = FittedRows.under(fit, random)
    check_risk_sets({"": rows.observations}, late_entry=False)
    bins = (5 if rows.has_intervals else 10) if bins is None else whole_number(bins, "bins")
    edges, density, band = residuals.transform_histogram(rows, fit.nobs, bins, alpha)
    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    bars: dict[str, Any] = {"color": colours.curves[5], "edgecolor": colours.background}
    ax.bar(edges[:-1], density, edges[1], align="edge", label="Observed", **bars)
    if has_bands(fit):
        label = f"{canvas.level(alpha)} envelope"
        ax.fill_between(np.repeat(edges, 2)[1:-1], *band.repeat(2, 1), label=label, **colours.band)
        # Where few rows are left in view, the envelope must not flatten the bars.
        ax.set_ylim(0, 1.05 * max(density.max(), min(band.max(), 3 * band[1].min())))
    ax.axhline(1, **colours.reference)
    ax.set_xlim(0, edges[-1])
    return canvas.finish(ax, "Probability integral transform", "Density")
