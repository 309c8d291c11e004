"""Probability paper."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dlreg._exceptions import unknown_name
from dlreg._inference.checks.fitted_rows import UNTRUNCATED
from dlreg._inference.checks.lifetable import LifeTable
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction import intervals
from dlreg._inference.prediction.points import rows_for, some_rows
from dlreg._inference.prediction.quantities import Target
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._covariates import Covariates
from dlreg.plots._inputs import fit_of, fits_of, has_bands, has_errors, results_of, setting
from dlreg.plots._strata import Stratum, Styles, strata_of


class _Paper(NamedTuple):
    """A scale of probabilities on which a family's cdf is a straight line against log time."""

    name: str
    quantile: Callable[[Array], Array]
    cdf: Callable[[Array], Array]

    @np.errstate(all="ignore")
    def forward(self, p: Array) -> Array:
        return self.quantile(np.clip(p, 1e-300, 1 - 1e-16))

    @np.errstate(all="ignore")
    def inverse(self, z: Array) -> Array:
        return self.cdf(np.asarray(z))


def _smallest_extreme(p: Array) -> Array:
    return np.log(-np.log1p(-p))


def _weibull_cdf(z: Array) -> Array:
    return -np.expm1(-np.exp(z))


def _largest_extreme(p: Array) -> Array:
    return -np.log(-np.log(p))


def _frechet_cdf(z: Array) -> Array:
    return np.exp(-np.exp(-z))


_PAPERS = {
    "weibull": _Paper("Weibull", _smallest_extreme, _weibull_cdf),
    "lognormal": _Paper("log-normal", special.ndtri, special.ndtr),
    "loglogistic": _Paper("log-logistic", special.logit, special.expit),
    "frechet": _Paper("Fréchet", _largest_extreme, _frechet_cdf),
}
# The labelled probabilities, in the order in which they get a place.
_DECADES = 10.0 ** -np.arange(2, 13)
_TICKS = (0.1, 0.5, *_DECADES, 0.9, 0.99, 0.999, 0.9999, 0.99999, 0.2, 0.05, 0.02, 0.7, 0.3)
_TICKS += (*_DECADES / 2, *_DECADES / 5, 0.95, 0.8, 0.4, 0.6, 0.03)
_GRID = 80
# The share of failures by which a line without data has come well into view.
_IN_VIEW = 0.3


@np.errstate(all="ignore")
def probability(
    result: Any,
    by: Any = None,
    scale: str = "weibull",
    *,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    random: str = "predicted",
    ax: Axes | None = None,
) -> Figure:
    """Plot the share failed against time on probability paper, with the fitted lines.

    A count y is a failure by the time y + 1, and its point lies there, at the median rank of the
    Kaplan-Meier estimate. Intervals get Turnbull's estimate, at the end of each that holds mass.

    Under truncation the points are adjusted by the fitted share that it hides, so the lines are
    those of the whole population.

    Parameters
    ----------
    result : result, list or dict
        A fit, or several to the same counts. Only the first gets a band.
    by : str, list of str, array_like or Series, optional
        Draw the rows of each value apart, as for the stresses of an accelerated test. Rows whose
        covariates still differ get the curve of their mixture, as in `survival`.
    scale : {"weibull", "lognormal", "loglogistic", "frechet"}
        The paper. They make straight lines of DW, DLogNormal, DLogLogistic and DIW.
    at : dict, optional
        Covariates for one more line, such as the conditions of use. Others are held as in `effect`.
    alpha : float, default 0.05
        One minus the level of the band, which is the delta method's for the fitted cdf. If
        censoring or late entry changes the mix of the rows at risk, it is that of the points, and
        the legend says so.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
        Its artists hold times and probabilities, so more can be drawn in those units.
    """
    paper = _PAPERS.get(str(scale).lower().replace("-", "").replace("é", "e"))
    if paper is None:
        raise ValueError(unknown_name("scale", scale, _PAPERS))
    check_alpha(alpha)
    first, fits = next(iter(results_of(result).values())), fits_of(result)
    fit, strata = fit_of(first), strata_of(fits, by, random, untruncates=True)
    points = [_points(stratum.data) for stratum in strata]
    times, shares = np.hstack(points)
    if not len(times):
        raise ValueError("No share of failures is known between 0 and 1, so there are no points.")
    reach = [times.min(), max(stratum.data.end for stratum in strata)]
    if at is not None:
        covariates, own = Covariates(first), None if random == "predicted" else random
        request = {"which": "quantile", "q": min(shares.max(), _IN_VIEW), **UNTRUNCATED}
        life = covariates.curves(at, 1, request, alpha, own)[0].y + 1
        reach = [np.fmin(life[0], reach[0]), np.fmax(life[0], reach[1])]
    margin = (reach[1] / reach[0]) ** 0.12 if reach[1] > reach[0] else 2.0
    limits = reach[0] / margin, reach[1] * margin
    grid = np.geomspace(max(np.floor(limits[0]), 1), np.ceil(limits[1]), _GRID)
    grid = np.unique(grid.round())

    ax = canvas.axes(ax)
    styles = Styles(ax, strata)
    # All strata get the same kind of band, since the legend has one key for it.
    has_fitted_bands = has_errors(fit) and all(_has_fixed_mix(stratum.data) for stratum in strata)
    for stratum, (t, p) in zip(strata, points, strict=True):
        style = styles.observed(stratum, stratum.data.name)
        ax.plot(t, p, styles.marker(stratum), markersize=4.5 if len(t) < 100 else 2, **style)
        for label, table in stratum.tables.items():
            ax.plot(*_line(table, grid), zorder=1.5, **styles.fitted(stratum, label))
        if has_fitted_bands:
            band = _fitted_band(fit, stratum, grid, alpha, random)
            ax.fill_between(grid, *band, **styles.band(stratum, alpha))
        elif has_bands(fit):
            alive = np.array(stratum.data.survival_band(t, special.ndtri(1 - alpha / 2)))
            band = _in_population(stratum.data, 1 - np.where(alive > 0, alive, np.nan))
            ax.fill_between(t, *band, **styles.band(stratum, alpha, " of the points"))
    if at is not None:
        request = {"which": "cdf", "y_values": grid - 1, **UNTRUNCATED}
        curves = covariates.curves(at, 1, request, alpha, own)
        line, band = (
            np.hstack([curve.y for curve in curves]),
            np.hstack([curve[1:3] for curve in curves]),
        )
        label = canvas.label(", ".join(setting(*item) for item in at.items()))
        place = len(strata) if by is not None else len(fits)
        ax.plot(grid, line, label=label, **styles.colours.curve(place))
        ax.fill_between(grid, *band, **styles.colours.band_of(place))
    styles.add_keys(strata[0].data.name, marker="o", markersize=4.5, linestyle="")
    _rule(ax, paper, limits, shares)
    xlabel = f"Time t, in the units of {fit.sample.response_name}"
    return canvas.finish(ax, xlabel, f"Failed by time t ({paper.name} scale)")


def _points(table: LifeTable) -> Array:
    """Give times and shares failed. An exact count gets Benard's median rank.

    That is (i - 0.3) / (n + 0.4), with the i and n of a complete sample that would be as precise.
    """
    estimate = table.estimate
    shares, sizes = estimate.cdf[1:], estimate.sizes[1:]
    if not table.rows.has_intervals:
        # A row whose weight is below 1 cannot give up 0.3 of a rank.
        step = np.minimum(np.diff(estimate.cdf) * sizes, 1.0)
        shares = (shares * sizes - 0.3 * step) / (sizes + 0.4 * step)
    shown = np.flatnonzero((estimate.right <= table.end) & (shares > 0) & (shares < 1))
    shown = shown[canvas.thinned(len(shown))]
    return np.array([estimate.right[shown], _in_population(table, shares[shown])])


def _in_population(table: LifeTable, shares: Array) -> Array:
    """Turn shares of the lives that truncation lets through into shares of all."""
    if not table.rows.observations.is_truncated:
        return shares
    before, through = table.population.below([table.first, table.rows.end.max()])
    return before + (through - before) * shares


def _has_fixed_mix(table: LifeTable) -> bool:
    if table.rows.observations.is_truncated:
        return table.population.is_one_law
    return table.marginal is not None


def _line(table: LifeTable, grid: Array) -> tuple[Array, Array]:
    """Give the fitted share failed. That of a changing mix exists only where rows are at risk."""
    if _has_fixed_mix(table):
        return grid, table.population.below(grid)
    grid = np.union1d(grid[(grid > table.first) & (grid < table.end)], table.end)
    return grid, _in_population(table, 1 - table.fitted_survival(grid))


def _fitted_band(fit: Fit, stratum: Stratum, grid: Array, alpha: float, random: str) -> Array:
    """Give the interval of the mean cdf of the stratum's rows."""
    positions, weights = np.flatnonzero(fit.sample.counted & stratum.chosen), stratum.data.weights
    random = random if fit.problem.has_random_effects else "predicted"
    rows = rows_for(fit, None, {"random": random, **UNTRUNCATED})
    # Rows with the same law may still differ in their errors, as when a slope is estimated as 0.
    columns = [m[positions] for m in rows.matrices.values()]
    columns += [x[positions] for x in (rows.exposure, rows.offset) if x is not None]
    columns += [codes[positions] for codes in rows.codes.values()]
    table = np.column_stack([np.zeros(len(positions)), *columns])
    _, distinct, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(which.ravel(), weights) / weights.sum()
    rows, target = some_rows(rows, positions[distinct]), Target("cdf", grid - 1)
    return intervals.get_prediction(fit, rows, target, shares).conf_int(alpha).T


def _rule(ax: Axes, paper: _Paper, times: tuple[float, float], shares: Array) -> None:
    """Scale the axes, and rule the paper at round percentages that do not crowd each other."""
    ax.set_xlim(*times)
    canvas.log_axis(ax, "x")
    low, high = paper.forward(np.array([shares.min(), shares.max()]))
    margin = max(0.15 * (high - low), 0.3)
    low, high = low - margin, high + margin / 2
    ax.set_ylim(*paper.inverse(np.array([low, high])).clip(1e-300, 1 - 1e-15))
    ax.set_yscale("function", functions=(paper.forward, paper.inverse))
    ticks: dict[float, float] = {}
    for share, z in zip(_TICKS, paper.forward(np.array(_TICKS)), strict=True):
        if low <= z <= high and all(abs(z - other) > (high - low) / 16 for other in ticks.values()):
            ticks[share] = z
    shown = sorted(ticks)
    ax.set_yticks(shown, [f"{100 * share:.6g}%" for share in shown])
    ax.grid(visible=True, which="both", color=canvas.palette(ax).faint, alpha=0.3, linewidth=0.5)
    ax.set_axisbelow(True)
