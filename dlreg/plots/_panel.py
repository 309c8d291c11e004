"""The standard panel of checks."""

from __future__ import annotations

from functools import partial
from typing import Any

from dlreg._inference.fit import check_alpha
from dlreg._inference.resampling.replicates import as_generator
from dlreg.plots._canvas import Figure, literal, pyplot
from dlreg.plots._frequencies import frequencies, rootogram
from dlreg.plots._inputs import fit_of
from dlreg.plots._lifetimes import hazard, survival
from dlreg.plots._residuals import pit, pp, qq, worm


def diagnostics(
    result: Any, *, alpha: float = 0.05, rng: Any = None, random: str = "predicted"
) -> Figure:
    """Draw the standard panel of checks.

    It has the frequencies, rootogram, hazard, QQ, worm and PIT plots. Under censoring the
    survival and PP plots replace the first two, and all compare the model with a Kaplan-Meier or
    Turnbull estimate.

    Parameters
    ----------
    result : result
        A fit.
    alpha : float, default 0.05
        One minus the level of the bands.
    rng : int or Generator, optional
        A seed or a source of random numbers. The plots share one draw of the residuals.
    random : {"predicted", "average", "zero"}
        With random effects: each group's own effect, the average over the population of groups, or
        a typical group, as in the result's `predict`.

    Returns
    -------
    Figure
    """
    fit = fit_of(result)
    check_alpha(alpha)
    rows, seed = fit.problem.compact.observations, as_generator(rng).integers(2**63)
    pp_plot, *plots = (partial(plot, alpha=alpha, rng=seed) for plot in (pp, qq, worm))
    plots.append(partial(pit, alpha=alpha))
    first: list[Any] = [frequencies, rootogram, partial(hazard, alpha=alpha)]
    if rows.is_censored:
        first = [partial(survival, alpha=alpha), partial(hazard, alpha=alpha), pp_plot]
    figure, grid = pyplot().subplots(2, 3, figsize=(12.6, 7.2), layout="constrained")
    for plot, ax in zip(first + plots, grid.flat, strict=True):
        plot(result, random=random, ax=ax)
    title = f"{fit.title} fit of {fit.sample.response_name}"
    figure.suptitle(title, **literal(title))
    return figure
