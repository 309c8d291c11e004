"""Cumulative incidence under competing risks."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from dlreg._design.columns import level_name
from dlreg._design.group_input import read_labels
from dlreg._inference.checks.risk_sets import check_risk_sets
from dlreg._inference.competing.aalen_johansen import RiskSets
from dlreg._inference.competing.fit import RisksFit, risks_of
from dlreg._inference.fit import check_alpha, row_weights
from dlreg._inference.prediction.delta import probability_ends
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import has_bands

_MOST_GROUPS = 7
_PANELS_ACROSS = 3


@np.errstate(all="ignore")
def incidence(
    result: Any, by: Any = None, *, cause: Any = None, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot each cause's fitted P(Y <= y, with that cause) against the Aalen-Johansen estimate.

    At each step the fitted curve averages the hazards of the rows at risk, so it is what the
    estimate should follow if the model holds. Under late entry both begin at the earliest entry.

    Parameters
    ----------
    result : CompetingRisksResults
    by : str, array_like or Series, optional
        A column or labels, with at most 7 values. Each group gets a curve, and each cause a panel.
    cause : optional
        One cause. The default is all of them.
    alpha : float, default 0.05
        One minus the level of the estimate's pointwise band.
    ax : Axes, optional
        Where to draw. With `by`, that needs `cause`. The default is a new figure.

    Returns
    -------
    Figure
    """
    if (risks := risks_of(result)) is None:
        raise TypeError(
            f"This plot takes the result of CompetingRisks' fit(), not {type(result).__name__}. "
            "For one cause, use survival."
        )
    check_alpha(alpha)
    names, groups = list(map(level_name, risks.causes)), _groups(risks, by)
    causes = range(len(names)) if cause is None else [risks.number_of(cause)]
    panels = [canvas.axes(ax)] if by is None or len(causes) == 1 else _panels(len(causes), ax)
    check_risk_sets({name: risks.problem.observations.take(x) for name, x in groups.items()})
    z = -special.ndtri(alpha / 2) if has_bands(risks) else None
    for index, (group, positions) in enumerate(groups.items()):
        rows = RiskSets.of(risks, positions)
        edges = canvas.count_grid(rows.entry.min(), max(rows.exit.max(), rows.entry.min() + 1))
        fitted, (counts, observed, se) = rows.fitted(edges), rows.observed()
        for place, number in enumerate(causes):
            panel = panels[0 if by is None else place]
            style = canvas.palette(panel).curve(number if by is None else index)
            label = canvas.label(names[number] if by is None else group)
            y = np.r_[edges[0] - 1, edges[1:] - 1]
            style["drawstyle"] = "steps-post" if len(edges) <= canvas.FEW_COUNTS else "default"
            panel.plot(y, np.r_[0.0, fitted[number]], label=label, **style)
            steps = np.r_[y[0], counts, y[-1]]
            _draw_estimate(panel, steps, observed[number], se[number], z, style["color"])
    for place, panel in enumerate(panels):
        colours = canvas.palette(panel)
        band = f", {canvas.level(alpha)} band" * (z is not None)
        panel.plot([], [], label=f"Aalen-Johansen{band}", **colours.observed)
        panel.set_ylim(bottom=0)
        canvas.whole_ticks(panel.xaxis)
        of = f" of {names[causes[place]]}" * (by is not None or len(causes) == 1)
        figure = canvas.finish(panel, risks.sample.response_name, f"Cumulative incidence{of}")
    return figure


def _draw_estimate(ax: Axes, y: Array, values: Array, se: Array, z: Any, colour: str) -> None:
    """Draw steps from zero, which stay level after the last failure."""
    values, se = (np.r_[0.0, x][[*range(len(x) + 1), -1]] for x in (values, se))
    colours = canvas.palette(ax)
    ax.step(y, values, where="post", **{**colours.observed, "color": colour})
    if z is not None:
        ends = probability_ends(values, np.where(values < 1, se, 0.0), 1 - values, False, z)
        band = {**colours.band, "color": colour, "alpha": 0.15}
        ax.fill_between(y, ends[0], ends[1], step="post", **band)


def _groups(risks: RisksFit, by: Any) -> dict[str, Array]:
    """Give the positions of each group's rows. A row without a label or a weight is in none."""
    used = row_weights(risks.sample) > 0
    if by is None:
        return {"": np.flatnonzero(used)}
    labels = read_labels(by, risks.sample.table, "by").categorical()
    present = np.unique(labels.codes[used & (labels.codes >= 0)])
    if not 0 < len(present) <= _MOST_GROUPS:
        raise ValueError(
            f"by has {len(present)} values, and a plot takes from 1 to {_MOST_GROUPS}. Cut a "
            "number into ranges, as with pd.qcut."
        )
    prefix = f"{by} = " if isinstance(by, str) else ""
    return {
        f"{prefix}{labels.categories[code]}": np.flatnonzero(used & (labels.codes == code))
        for code in present
    }


def _panels(count: int, ax: Axes | None) -> list[Axes]:
    if ax is not None:
        raise ValueError("With by, each cause needs axes of its own. Pass cause=, or leave out ax.")
    across = min(count, _PANELS_ACROSS)
    down = -(-count // across)
    figure = canvas.pyplot().figure(figsize=(4.8 * across, 4.2 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]
