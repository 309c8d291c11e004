"""The plots of a regularization path."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure

# So many coefficients get a style and a name of their own.
_NAMED = 7


def coefficient_paths(
    params: pd.DataFrame, choices: Mapping[str, float], ax: Axes | None
) -> Figure:
    """Draw a line for each coefficient that ever leaves zero."""
    ax = canvas.axes(ax)
    colours, values, alphas = canvas.palette(ax), params.to_numpy(), params.index.to_numpy()
    entry = (values != 0).argmax(axis=0)
    order = np.lexsort((-np.abs(values[entry, np.arange(len(entry))]), entry))
    order = order[values.any(axis=0)[order]]
    ax.axhline(0, color=colours.data, linewidth=0.6)
    for place, j in enumerate(order[:_NAMED]):
        label = canvas.label(str(params.columns[j]))
        ax.plot(alphas, values[:, j], label=label, zorder=3, **colours.curve(place))
    if len(rest := order[_NAMED:]):
        lines = ax.plot(alphas, values[:, rest], color=colours.faint, linewidth=0.7)
        lines[0].set_label(f"{len(rest)} more")
    return _finish(ax, choices, "Coefficient times its column's SD")


def held_out_scores(
    scores: pd.Series, errors: pd.Series, choices: Mapping[str, float], ax: Axes | None
) -> Figure:
    """Draw the score of each penalty, in a band of the error of its difference from the best."""
    ax = canvas.axes(ax)
    colours, alphas = canvas.palette(ax), scores.index.to_numpy()
    y, half = np.where(np.isfinite(scores), scores, np.nan), errors.to_numpy()
    ax.plot(alphas, y, label="Held-out log score", **colours.curve(0))
    ax.fill_between(alphas, y - half, y + half, label="SE of the gap to the best", **colours.band)
    return _finish(ax, choices, "Mean log-probability")


def _finish(ax: Axes, choices: Mapping[str, float], ylabel: str) -> Figure:
    for (name, alpha), dashes in zip(choices.items(), ("--", ":"), strict=False):
        ax.axvline(alpha, label=name, **{**canvas.palette(ax).reference, "linestyle": dashes})
    ax.set_xscale("log")
    # Covariates enter from left to right, as in the path's tables from top to bottom.
    ax.xaxis.set_inverted(True)
    return canvas.finish(ax, "Penalty alpha", ylabel)
