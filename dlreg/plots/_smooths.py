"""The curves of smooth terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from dlreg._design.columns import read_column
from dlreg._design.design import FormulaDesign
from dlreg._design.smooths import Smooth
from dlreg._exceptions import unknown_name
from dlreg._inference import smooths as inference
from dlreg._inference.fit import Fit
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import fit_of

_COLUMNS, _POINTS, _MOST_MARKS = 3, 200, 500


def smooths(
    result: Any, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot each smooth on the link scale, with its pointwise band and marks for the data.

    A curve averages zero over the fitted rows, unless a number is its `by`. So the band shows the
    error of its shape, and not of the intercept. `effect` draws a prediction in the response's own
    units.

    Parameters
    ----------
    result : result
        A fit with ``s()`` in a formula.
    term : str, optional
        A label of the result's `edf`, or a term with all the levels of its `by`. The default is
        every smooth.
    alpha : float, default 0.05
        One minus the level of the bands.
    ax : Axes, optional
        Where to draw, if there is only one curve. The default is a new figure.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    z, every = fit.critical_value(alpha), fit.design.smooths
    if not every:
        raise ValueError("This fit has no smooth. Write s(x) in a formula.")
    chosen = [smooth for smooth in every if term in (None, smooth.name, smooth.term)]
    if not chosen:
        raise ValueError(unknown_name("smooth", term, [smooth.name for smooth in every]))
    if ax is not None and len(chosen) > 1:
        names = [smooth.name for smooth in chosen]
        raise ValueError(f"One axes holds one curve. Choose a term among {names}.")
    edf = inference.edf(fit)
    axes = _new_axes(len(chosen)) if ax is None else [canvas.axes(ax)]
    for own, smooth in zip(axes, chosen, strict=True):
        colours, seen = canvas.palette(own), _fitted_values(fit, smooth)
        span = smooth.learnt["span"] if not len(seen) else (seen[0], seen[-1])
        # A skewed covariate has most of its knots in a small part of its range.
        knots = smooth.learnt["knots"]
        dense = np.interp(np.linspace(0, 1, _POINTS), np.linspace(0, 1, len(knots)), knots)
        low, high = smooth.learnt["period"] or span
        x = np.unique(np.r_[np.linspace(low, high, _POINTS), np.clip(dense, low, high)])
        y, se = inference.curve(fit, smooth, x)
        own.plot(x, y, color=colours.curves[0], label=f"Smooth, {edf[smooth.name]:.2f} edf")
        band = f"{canvas.level(alpha)} band"
        own.fill_between(x, y - z * se, y + z * se, label=band, **colours.band)
        own.axhline(0, **colours.reference)
        marks = seen[(seen >= x[0]) & (seen <= x[-1])]
        if len(marks) > _MOST_MARKS:
            marks = np.quantile(marks, np.linspace(0, 1, _MOST_MARKS), method="nearest")
        across = own.get_xaxis_transform()
        own.vlines(marks, 0, 0.025, transform=across, color=colours.data, linewidth=0.5)
        figure = canvas.finish(own, smooth.covariate, smooth.name)
    return figure


def _new_axes(count: int) -> list[Axes]:
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = canvas.pyplot().figure(figsize=(1 + 3.8 * columns, 3.6 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _fitted_values(fit: Fit, smooth: Smooth) -> Array:
    """List the distinct values of the covariate in the rows that a curve acts on."""
    if fit.data is None:
        return np.empty(0)
    sample, design = fit.sample, fit.design
    assert isinstance(design, FormulaDesign) and sample.frame is not None
    columns = {n: read_column(sample.frame[n], n) for n in smooth.expression.variables}
    x = design.factors[smooth.expression.name].covariate(columns, sample.frame.index)
    is_used = sample.counted & sample.matrices[smooth.parameter][:, smooth.columns].any(axis=1)
    return np.unique(x[is_used & np.isfinite(x)])
