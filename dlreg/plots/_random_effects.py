"""The caterpillar plot of random effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dlreg._exceptions import unknown_name
from dlreg._inference.fit import check_alpha
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of

# A level's name needs this height, in inches.
_NAME_HEIGHT = 0.13
# Up to this many levels, a new figure is made tall enough to name them all.
_MOST_NAMED = 60
_LONGEST_NAME = 30
_COLUMNS = 3


def random_effects(
    result: Any,
    group: str | None = None,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Plot the conditional modes of random effects in order of size, with their intervals.

    An interval is the mode plus or minus a normal quantile times `random_effects_se`. It takes the
    coefficients as known. Each grouping and term gets a panel. Where the levels are too many to
    name, the axis counts their ranks, and only the lowest and the highest are named.

    Parameters
    ----------
    result : result
        A fit with random effects.
    group : str, optional
        A key of the result's `random_effects`. The default is all of them.
    term : str, optional
        A column of its frame, such as ``"Intercept"``. The default is all of them.
    alpha : float, default 0.05
        One minus the level of the intervals.
    ax : Axes, optional
        Where to draw, if there is only one panel. The default is a new figure.

    Returns
    -------
    Figure
    """
    fit_of(result)
    check_alpha(alpha)
    modes = result.random_effects
    panels = _panels(modes, group, term)
    if ax is not None and len(panels) > 1:
        raise ValueError(f"One axes holds one panel. Choose a group and a term among {panels}.")
    errors = result.random_effects_se
    axes = _new_axes([len(modes[name]) for name, _ in panels]) if ax is None else [canvas.axes(ax)]
    for own, (name, column) in zip(axes, panels, strict=True):
        figure = _draw(own, modes[name][column], errors[name][column], alpha, name)
    return figure


def _panels(
    modes: dict[str, pd.DataFrame], group: str | None, term: str | None
) -> list[tuple[str, str]]:
    if group is not None and group not in modes:
        raise ValueError(unknown_name("group", group, modes))
    panels = [(name, column) for name in modes if group in (None, name) for column in modes[name]]
    terms = dict.fromkeys(column for _, column in panels)
    if term is not None and term not in terms:
        raise ValueError(unknown_name("term", term, terms))
    return [(name, column) for name, column in panels if term in (None, column)]


def _new_axes(sizes: list[int]) -> list[Axes]:
    named = max((size for size in sizes if size <= _MOST_NAMED), default=0)
    height = max(1.3 + 1.35 * _NAME_HEIGHT * named, 4.5 if max(sizes) > _MOST_NAMED else 2.8)
    rows, columns = -(-len(sizes) // _COLUMNS), min(len(sizes), _COLUMNS)
    size = 1.5 + 4 * columns, height * rows
    figure = canvas.pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(len(sizes))]


def _draw(ax: Axes, modes: pd.Series, errors: pd.Series, alpha: float, group: str) -> Figure:
    order, size = np.argsort(modes.to_numpy(), kind="stable"), len(modes)
    x, half = modes.to_numpy()[order], special.ndtri(1 - alpha / 2) * errors.to_numpy()[order]
    ranks, colours = np.arange(1, size + 1), canvas.palette(ax)
    parent: Any = ax.figure
    inches = ax.get_position().height * parent.bbox.height / parent.dpi
    is_named = size * _NAME_HEIGHT <= inches
    points = 4.5 if is_named else 2
    ax.plot(x, ranks, "o", color=colours.curves[0], markersize=points, label="Conditional mode")
    ax.hlines(
        ranks,
        x - half,
        x + half,
        color=colours.curves[0] if is_named else colours.faint,
        # Thousands of lines overlap, and thin ones then show how dense the intervals are.
        linewidth=float(np.clip(45 * inches / size, 0.15, 1.3)),
        zorder=1,
        label=f"{canvas.level(alpha)} interval",
    )
    ax.axvline(0, **colours.reference)
    if is_named:
        canvas.name_ticks(ax.yaxis, ranks, _names(modes.index[order]), fontsize="small")
        ax.set_ylim(0.3, size + 0.7)
    else:
        canvas.whole_ticks(ax.yaxis)
        ax.set_ylim(1 - 0.08 * size, 1.08 * size)
        for end, name in zip((0, -1), _names(modes.index[order[[0, -1]]]), strict=True):
            ax.annotate(
                name,
                (x[end], ranks[end]),
                (0, 3 if end else -3),
                textcoords="offset points",
                horizontalalignment="right" if end else "left",
                verticalalignment="bottom" if end else "top",
                color=colours.data,
                fontsize="small",
                **canvas.literal(name),
            )
    ylabel = group if is_named else f"Rank among {size:,} levels of {group}"
    figure = canvas.finish(ax, f"Effect on {modes.name} (link scale)", ylabel)
    # However thin the intervals are, their key must show.
    for handle in getattr(ax.get_legend(), "legend_handles", ()):
        if handle.get_linewidth() < 1:
            handle.set_linewidth(1)
    return figure


def _names(levels: pd.Index) -> list[str]:
    """Spell levels. A long one loses its middle, since either end may tell it from the others."""
    keep = _LONGEST_NAME // 2
    names = map(str, levels)
    return [x if len(x) <= _LONGEST_NAME else f"{x[:keep]}…{x[1 - keep :]}" for x in names]
