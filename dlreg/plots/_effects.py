"""A covariate's effect, and a coefficient's profile likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dlreg._design.design import ArrayDesign
from dlreg._exceptions import unknown_name
from dlreg._inference import profile
from dlreg._inference.checks.frequencies import row_weights
from dlreg._inference.fit import Fit, check_alpha
from dlreg._inference.prediction.points import rows_for
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots import _groups
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of

_QUANTITIES = {
    "mean": "Mean of {name}",
    "median": "Median of {name}",
    "quantile": "{q:g} quantile of {name}",
    "latent-quantile": "{q:g} quantile of the lifetime",
    "prob-zero": "P({name} = 0)",
}
_NO_TRUNCATION = {"truncation": -1.0, "truncation_upper": np.inf}
_GRID = 100


def effect(
    result: Any,
    variable: str,
    which: str = "mean",
    *,
    q: float | None = None,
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
    which : {"mean", "median", "quantile", "latent-quantile", "prob-zero"}
        As in the result's `predict`.
    q : float, optional
        The probability of a quantile.
    at : dict, optional
        Values at which to hold other covariates, or the level of a grouping. A grouping that needs
        a level and has none gets that of the row whose effects are the median. The legend names it.
    values : array_like, optional
        The values or levels of `variable`. The default spans those in the data.
    alpha : float, default 0.05
        One minus the level of the band.
    random : {"predicted", "average", "zero"}, optional
        With random effects, as in `predict`. The default is "predicted" if `at` names a group, and
        otherwise "average", as for a level that was not seen.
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
    fit = fit_of(result)
    if which not in _QUANTITIES:
        raise ValueError(unknown_name("quantity", which, _QUANTITIES))
    if pd.api.types.is_list_like(q):
        raise ValueError("q must be one probability. For several, call effect() for each.")
    weights = row_weights(fit.problem.observations)
    used = np.flatnonzero(weights)
    frame, weights, at = _covariates(fit).iloc[used], weights[used], dict(at or {})
    groupings = _groups.labels_by_row(fit)
    for name, known in [(variable, [*frame]), *((name, [*frame, *groupings]) for name in at)]:
        if name not in known:
            raise ValueError(unknown_name("variable", name, known))
    groupings = groupings.drop(columns=variable, errors="ignore").iloc[used]
    groups = _groups.held_groups(fit, groupings, used, at, random)
    levels = {name: v.levels for name, v in fit.design.variables.items() if v.levels is not None}
    if variable not in levels and values is None and _is_dummy(frame[variable]):
        levels[variable] = (0, 1)
    is_factor = variable in levels
    x = _values(frame[variable], levels.get(variable), values)
    held = {name: _typical(frame[name], weights, name in levels) for name in frame}
    rows = pd.DataFrame({**held, **at, **groups.levels, variable: x})
    options = {**_typical_options(fit, used, weights), **groups.options(len(x)), **options}
    if isinstance(fit.design, ArrayDesign):
        rows, options["exog_params"] = _as_designs(fit, rows)
    if fit.estimate.elastic_net is None:
        prediction = result.get_prediction(rows, which=which, q=q, **options)
        y, (low, high) = np.asarray(prediction.predicted), np.asarray(prediction.conf_int(alpha)).T
    else:  # a penalised fit has no errors
        y = np.asarray(result.predict(rows, which=which, q=q, **options))
        low = high = np.full(len(y), np.nan)

    # Such a value is only where the search stopped, and would set the scale of the plot.
    separated = fit.is_separated(rows_for(fit, rows, options))
    y = np.where(separated, np.nan, y)

    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    if separated.any():
        marks = np.flatnonzero(separated) if is_factor else x[separated]
        ax.plot(
            marks,
            np.zeros(len(marks)),
            "x",
            color=colours.data,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            label="No estimate: separation",
        )
    is_whole, level = which in ("median", "quantile"), canvas.level(alpha)
    label = canvas.label(groups.label or "Estimate")
    if is_factor:
        places, names = np.arange(len(x)), [str(value) for value in x]
        ax.plot(places, y, "o", color=colours.curves[0], label=label)
        ax.vlines(places, low, high, color=colours.curves[0], label=f"{level} interval")
        canvas.name_ticks(ax.xaxis, places, names, rotation=90 * (sum(map(len, names)) > 48))
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        drawstyle = "steps-mid" if is_whole else "default"
        ax.plot(x, y, drawstyle=drawstyle, label=label, **colours.curve(0))
        step: Any = "mid" if is_whole else None
        ax.fill_between(x, low, high, step=step, label=f"{level} band", **colours.band)
    if is_whole:
        canvas.whole_ticks(ax.yaxis)
    return canvas.finish(
        ax, variable, _QUANTITIES[which].format(name=fit.sample.response_name, q=q)
    )


def _array_names(fit: Fit) -> dict[str, list[str]]:
    """Name each design's columns. Those with one name and equal values are one variable."""
    seen: dict[str, Array] = {}
    names: dict[str, list[str]] = {}
    for parameter in fit.design.parameters:
        matrix = fit.sample.matrices[parameter]
        if isinstance(fit.design, ArrayDesign) and fit.design.forms[parameter] != "intercept":
            for name, column in zip(fit.design.columns[parameter], matrix.T, strict=True):
                is_same = np.array_equal(seen.setdefault(name, column), column)
                label = name if is_same else fit.design.prefix(parameter) + name
                names.setdefault(parameter, []).append(label)
    return names


def _covariates(fit: Fit) -> pd.DataFrame:
    sample = fit.sample
    columns = {
        name: column
        for parameter, names in _array_names(fit).items()
        for name, column in zip(names, sample.matrices[parameter].T, strict=True)
    }
    return pd.DataFrame(columns, sample.index) if sample.frame is None else sample.frame


def _as_designs(fit: Fit, rows: pd.DataFrame) -> tuple[Any, dict[str, Any]]:
    designs = {name: rows[names].to_numpy() for name, names in _array_names(fit).items()}
    return designs.pop(fit.structure.main, None), designs


def _is_dummy(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and set(column.unique()) == {0, 1}


def _values(column: pd.Series, levels: tuple | None, given: Any) -> Any:
    if levels is not None:
        if given is not None:
            return list(given)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return [level for level in column.cat.categories if level in levels] or list(levels)
        return list(levels)
    if given is not None:
        return np.sort(np.ravel(given))
    if not pd.api.types.is_numeric_dtype(column):
        return pd.date_range(column.min(), column.max(), periods=_GRID)
    grid = np.linspace(column.min(), column.max(), _GRID)
    return np.unique(grid.round()) if pd.api.types.is_integer_dtype(column) else grid


def _typical(column: pd.Series, weights: Array, is_factor: bool) -> Any:
    """Give the weighted mode or lower median, either of which is a value that occurs."""
    codes, distinct = pd.factorize(column, sort=not is_factor)
    totals = np.bincount(codes, weights)
    return distinct[np.argmax(totals if is_factor else totals.cumsum() >= totals.sum() / 2)]


def _typical_options(fit: Fit, used: Array, weights: Array) -> dict[str, float]:
    options = {}
    for name in ("exposure", "offset", *_NO_TRUNCATION):
        if (values := getattr(fit.sample, name)) is not None:
            column = pd.Series(values[used])
            varies = name in _NO_TRUNCATION and column.nunique() > 1
            options[name] = _NO_TRUNCATION[name] if varies else _typical(column, weights, False)
    return options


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
