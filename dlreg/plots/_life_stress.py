"""Lives against the stress of an accelerated test."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dlreg._exceptions import unknown_name
from dlreg._inference.checks.fitted_rows import UNTRUNCATED, FittedRows
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._covariates import Covariates
from dlreg.plots._effects import mark_separated
from dlreg.plots._inputs import has_errors, setting

_SCALES = ("linear", "log", "arrhenius")
_ZERO_CELSIUS = 273.15
_GRID = 60
# Up to this many stresses get a tick each, and up to this many marks of survivors their number.
_FEW_STRESSES, _FEW_MARKS = 8, 12


@np.errstate(all="ignore")
def life_stress(
    result: Any,
    variable: str,
    q: Any = (0.1, 0.5, 0.9),
    *,
    scale: str = "linear",
    use: float | None = None,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    random: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """Plot the lives against a stress, on a logarithmic axis, with fitted quantiles.

    A count y is drawn at the time y + 0.5, and an interval as a bar. Units that still ran get a
    triangle, with their number if several share it. All rows are drawn, whatever their other
    covariates, while the lines hold those as `effect` does. A subject with several episodes is
    drawn at the stress of its last.

    Parameters
    ----------
    result : result
        A fit.
    variable : str
        The stress: a raw numeric variable, however the formula transforms it.
    q : float or sequence of float, default (0.1, 0.5, 0.9)
        The quantiles of the untruncated lifetime, or of the count if the family has no lifetime.
        The first gets a delta-method band.
    scale : {"linear", "log", "arrhenius"}
        The axis of the stress. "log" makes a straight line of an inverse power law, and
        "arrhenius", for degrees Celsius, of a term in the reciprocal of the absolute temperature.
    use : float, optional
        The stress in use. It is marked, and the lines are extended to it.
    by : str, optional
        A second variable with few values, each of which gets its own colour and lines.
    at, alpha, random, ax, **options
        As in `effect`.

    Returns
    -------
    Figure
    """
    covariates = Covariates(result)
    if scale not in _SCALES:
        raise ValueError(unknown_name("scale", scale, _SCALES))
    covariates.grid(variable, None)
    column = covariates.column(variable)
    if variable in covariates.levels or not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"The stress must be a number, and {variable!r} is not. Use effect().")
    stress = column.to_numpy(dtype=float)
    marked = np.unique(stress if use is None else np.append(stress, use))
    least = {"log": 0.0, "arrhenius": -_ZERO_CELSIUS}.get(scale, -np.inf)
    if not (marked[0] > least and marked[-1] < np.inf):
        raise ValueError(f"scale={scale!r} needs finite stresses above {least:g}.")
    x = (np.geomspace if scale == "log" else np.linspace)(marked[0], marked[-1], _GRID)
    rows, levels = FittedRows.under(covariates.fit, "predicted"), np.ravel(q)
    which = "latent-quantile" if rows.law.has_lifetime else "quantile"
    request = {"which": which, "q": levels, **UNTRUNCATED, **options}
    settings = covariates.settings(variable, by, at)
    by_setting = [
        covariates.curves({**held, variable: x}, len(x), request, alpha, random)
        for held in settings.values()
    ]

    ax = canvas.axes(ax)
    colours, is_split = canvas.palette(ax), by is not None
    groups = np.zeros(len(stress), dtype=int)
    if is_split:
        name = by if isinstance(by, str) else next(iter(by))
        matches = [(covariates.column(name) == held[name]).to_numpy() for held in settings.values()]
        groups = np.select(matches, range(len(matches)), -1)
    for group in np.unique(groups):
        colour = colours.colour(group) if is_split and group >= 0 else colours.data
        _draw_lives(ax, rows, stress, groups == group, colour, has_keys=not is_split)
    # A whole count is drawn at the middle of its period, as the data are.
    shift = 0.5 * (which == "quantile")
    for group, (label, curves) in enumerate(zip(settings, by_setting, strict=True)):
        for index, (level, curve) in enumerate(zip(levels, curves, strict=True)):
            style = colours.curve(index)
            style["color"] = colours.colour(group if is_split else index)
            text = ", ".join(filter(None, [f"{100 * level:.6g}% failed", label or curve.groups]))
            ax.plot(x, curve.y + shift, label=canvas.label(text), **style)
        key = f"{canvas.level(alpha)} band of {100 * levels[0]:.6g}%"
        key *= group == 0 and has_errors(covariates.fit)
        band = curves[0].low + shift, curves[0].high + shift
        ax.fill_between(x, *band, label=key, **colours.band_of(group))
    mark_separated(ax, x, [curve for curves in by_setting for curve in curves])
    if use is not None:
        ax.axvline(use, label=f"Use: {setting(None, float(use))}", **colours.reference)
    lives = [curve.y + shift for curves in by_setting for curve in curves]
    lives += [np.fmax(curves[0].low, curves[0].y / 10) + shift for curves in by_setting]
    _scale_axes(ax, scale, marked, np.concatenate([*lives, _times(rows)]))
    xlabel = variable + " (Arrhenius scale)" * (scale == "arrhenius")
    return canvas.finish(ax, xlabel, f"Life, in the units of {covariates.fit.sample.response_name}")


def _times(rows: FittedRows) -> Array:
    """Place each row: a survivor where it was last seen, and an interval at its end."""
    seen = rows.observations
    return np.select([rows.is_exact, rows.is_open], [seen.lower + 0.5, seen.lower], seen.upper)


def _draw_lives(
    ax: Axes, rows: FittedRows, stress: Array, chosen: Array, colour: str, *, has_keys: bool
) -> None:
    kinds = {
        "Failed": (rows.is_exact, "o"),
        "Still running": (rows.is_open, "^"),
        "Failed in the interval": (~rows.is_exact & ~rows.is_open, "_"),
    }
    table = np.array([stress, _times(rows), rows.observations.lower])
    frequencies = rows.observations.frequencies
    for name, (is_kind, marker) in kinds.items():
        if not (own := is_kind & chosen & rows.observations.is_last).any():
            continue
        (x, t, lower), which = np.unique(table[:, own], axis=1, return_inverse=True)
        counts = np.bincount(which.ravel(), None if frequencies is None else frequencies[own])
        style: dict[str, Any] = {"marker": marker, "markersize": 5 if len(x) < 300 else 2}
        style |= {"linestyle": "", "fillstyle": "none" if marker == "^" else "full"}
        # A cloud of points must not hide the lines.
        style |= {"zorder": 3} if len(x) < 300 else {"zorder": 1, "alpha": 0.4}
        ax.plot(x, t, color=colour, label=name if has_keys else f"_{name}", **style)
        if not has_keys and name not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], color=canvas.palette(ax).data, label=name, **style)
        if marker == "_":
            # An interval from zero runs off the bottom of the logarithmic axis.
            ax.vlines(x, np.maximum(lower, 1e-3), t, color=colour, linewidth=0.8, alpha=0.6)
        if marker != "o" and len(x) <= _FEW_MARKS:
            middles = np.where(lower > 0, np.sqrt(lower * t), t)
            for place, count in zip(zip(x, middles, strict=True), counts, strict=True):
                text = f"{count:,.10g}" if count > 1 else ""
                words: dict[str, Any] = {"color": colour, "fontsize": "small", "va": "center"}
                ax.annotate(text, place, (5, 0), textcoords="offset points", **words)


@np.errstate(all="ignore")
def _reciprocal(celsius: Array) -> Array:
    return -1 / (celsius + _ZERO_CELSIUS)


@np.errstate(all="ignore")
def _celsius(reciprocal: Array) -> Array:
    return -1 / reciprocal - _ZERO_CELSIUS


def _scale_axes(ax: Axes, scale: str, stresses: Array, lives: Array) -> None:
    low, high = np.log(np.quantile(lives[lives > 0], [0, 1]))
    margin = max(0.08 * (high - low), 0.1)
    ax.set_ylim(np.exp(low - margin), np.exp(high + margin))
    canvas.log_axis(ax, "y")
    if scale == "log":
        canvas.log_axis(ax, "x")
    elif scale == "arrhenius":
        ax.set_xscale("function", functions=(_reciprocal, _celsius))
    places = ax.xaxis.get_transform().transform(stresses[:, None]).ravel()
    if 1 < len(stresses) <= _FEW_STRESSES and np.diff(places).min() > np.ptp(places) / 16:
        ax.set_xticks(stresses, [f"{stress:.6g}" for stress in stresses])
