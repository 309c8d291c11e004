"""A covariate's effect, and a coefficient's profile likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from dlreg._exceptions import unknown_name
from dlreg._inference import profile
from dlreg._inference.fit import check_alpha
from dlreg._inference.prediction.quantities import AT_COUNTS
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._covariates import Covariates, Curve
from dlreg.plots._inputs import fit_of, has_errors, setting

# How an axis names a quantity. The rest go by their `which`.
_QUANTITIES = {
    "mean": "Mean of {name}",
    "var": "Variance of {name}",
    "median": "Median of {name}",
    "quantile": "{at} quantile of {name}",
    "latent-quantile": "{at} quantile of the lifetime",
    "prob-zero": "P({name} = 0)",
    "prob": "P({name} = {at})",
    "cdf": "P({name} ≤ {at})",
    "sf": "P({name} > {at})",
    "reliability": "P({name} ≥ {at})",
    "hazard": "Hazard at {name} = {at}",
    "alternative_hazard": "Alternative hazard at {name} = {at}",
    "restricted-mean": "Mean of min({name}, {at})",
    "linear": "Linear predictor",
    "params": "Parameter",
    "prob-cure": "Share that never fails",
}


def effect(
    result: Any,
    variable: str,
    which: str = "mean",
    *,
    q: Any = None,
    y_values: Any = None,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    values: Any = None,
    alpha: float = 0.05,
    random: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """Plot a prediction against one covariate, with its delta-method band.

    The other covariates are held at their medians, and factors at their commonest levels. Rows
    that separation leaves without an estimate are crossed out on the axis.

    Parameters
    ----------
    result : result
        A fit.
    variable : str
        A raw variable, which acts through every term and formula that uses it, or a column of an
        array model. A factor or a 0/1 dummy gets a point and an interval for each level.
    which : str, default "mean"
        Any quantity of the result's `predict`.
    q, y_values : number or sequence, optional
        The probability of a quantile, or the count at which a quantity is taken. Each gets a curve.
    by : str or dict, optional
        A second variable, or a grouping, each of whose levels gets a curve. A number with more
        than six values is set to its 10%, 50% and 90% points, unless you give some, as in
        ``{"age": [30, 60]}``.
    at : dict, optional
        Values at which to hold other covariates, or the level of a grouping. A grouping that needs
        a level and has none gets that of the row whose effects are the median. The legend names it.
    values : array_like, optional
        The values or levels of `variable`. The default spans those in the data.
    alpha : float, default 0.05
        One minus the level of the band.
    random : {"predicted", "average", "zero"}, optional
        With random effects, as in `predict`. The default is "predicted" if `at` or `by` names a
        group, and otherwise "average", as for a level that was not seen.
    ax : Axes, optional
        Where to draw. The default is a new figure.
    **options
        A number for ``exposure`` or ``offset``, which default to their medians, or for
        ``truncation`` or ``truncation_upper``. The default truncation is the fit's if all rows
        share it, and otherwise none.

    Returns
    -------
    Figure
    """
    covariates = Covariates(result)
    if which in AT_COUNTS and y_values is None:
        raise ValueError(f"which={which!r} needs y_values, the counts at which to take it.")
    x, is_factor = covariates.grid(variable, values)
    request = {"which": which, "q": q, "y_values": y_values, **options}
    settings = covariates.settings(variable, by, at)
    curves = {
        ", ".join(filter(None, [label or curve.groups, curve.point])) or "Estimate": curve
        for label, held in settings.items()
        for curve in covariates.curves({**held, variable: x}, len(x), request, alpha, random)
    }
    ax, is_whole = canvas.axes(ax), which in ("median", "quantile")
    places = np.arange(len(x)) if is_factor else x
    mark_separated(ax, places, list(curves.values()))
    colours = canvas.palette(ax)
    kind = f"{canvas.level(alpha)} {'interval' if is_factor else 'band'}" * has_errors(
        covariates.fit
    )
    for index, (label, (y, low, high, *_)) in enumerate(curves.items()):
        colour, label = colours.colour(index), canvas.label(label)
        key = kind if len(curves) == 1 else ""
        if is_factor:
            beside = places + (index - (len(curves) - 1) / 2) * min(0.15, 0.7 / len(curves))
            ax.plot(beside, y, colours.marker(index), color=colour, label=label)
            ax.vlines(beside, low, high, color=colour, label=key)
        else:
            drawstyle = "steps-mid" if is_whole else "default"
            ax.plot(x, y, drawstyle=drawstyle, label=label, **colours.curve(index))
            step: Any = "mid" if is_whole else None
            shade = colours.band if len(curves) == 1 else colours.band_of(index)
            ax.fill_between(x, low, high, step=step, label=key, **shade)
    if len(curves) > 1 and not is_factor:
        ax.fill_between(x[:0], [], [], label=kind, **colours.band)
    if is_factor:
        names = [setting(None, value) for value in x]
        canvas.name_ticks(ax.xaxis, places, names, rotation=90 * (sum(map(len, names)) > 48))
        ax.set_xlim(-0.5, len(x) - 0.5)
    if is_whole:
        canvas.whole_ticks(ax.yaxis)
    return canvas.finish(ax, variable, _quantity_name(result, which, q, y_values))


def mark_separated(ax: Axes, places: Any, curves: list[Curve]) -> None:
    """Cross out, on the x axis, the places at which some curve has no estimate."""
    separated = np.any([curve.is_separated for curve in curves], axis=0)
    if separated.any():
        ax.plot(
            places[separated],
            np.zeros(separated.sum()),
            "x",
            color=canvas.palette(ax).data,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            label="No estimate: separation",
        )


def _quantity_name(result: Any, which: str, q: Any, y_values: Any) -> str:
    points = np.ravel(y_values if q is None else q)
    if len(points) > 1:
        at = "k" if q is None else "q"
    else:
        at = "" if points[0] is None else setting(None, float(points[0]))
    wording = _QUANTITIES.get(which, which + " at {at}" * bool(at))
    return wording.format(name=fit_of(result).sample.response_name, at=at)


def profile_likelihood(
    result: Any, param: str, *, values: Any = None, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot the log-likelihood, maximised over the other coefficients, against one coefficient.

    The profile interval is where the curve lies above the cutoff.

    Parameters
    ----------
    result : result
        A fit.
    param : str
        The label of a coefficient, such as ``"alpha_Intercept"``.
    values : array_like, optional
        Its values, on the link scale. The default spans the 99% interval.
    alpha : float, default 0.05
        One minus the level of the cutoff.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    check_alpha(alpha)
    if param not in fit.labels:
        raise ValueError(unknown_name("coefficient", param, fit.labels))
    canvas.pyplot()  # Without matplotlib, say so before the refits.
    x, llf = profile.curve(fit, param, values)
    ax, order, estimate = canvas.axes(ax), np.argsort(x), fit.estimate
    colours = canvas.palette(ax)
    ax.plot(x[order], llf[order], label="Profile", **colours.curve(0))
    index = fit.labels.index(param)
    if not estimate.runaway[index]:
        ax.plot(estimate.params[index], estimate.llf, "o", color=colours.data, label="Estimate")
    cutoff = estimate.llf - stats.chi2.isf(alpha, 1) / 2
    ax.axhline(cutoff, label=f"{canvas.level(alpha)} cutoff", **colours.reference)
    ax.ticklabel_format(axis="y", useOffset=False)
    # The label of a variance parameter names its scale.
    links = (fit.structure.links[n].name for n in fit.slices if param in fit.design.labels(n))
    xlabel = next((f"{param} ({link} link)" for link in links), param)
    return canvas.finish(ax, xlabel, "Profile log-likelihood")
