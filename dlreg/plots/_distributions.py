"""Plots of distributions, without data."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlreg import measures
from dlreg._distribution.frozen import Distribution, law_of
from dlreg._exceptions import unknown_name
from dlreg._numerics.jets import Array
from dlreg.plots import _canvas as canvas
from dlreg.plots._canvas import Axes, Figure
from dlreg.plots._inputs import labelled

_KINDS = {
    "pmf": "Probability, P(Y = y)",
    "cdf": "Cumulative probability, P(Y ≤ y)",
    "reliability": "Reliability, P(Y ≥ y)",
    "hazard": "Hazard, P(Y = y | Y ≥ y)",
    "alternative_hazard": "Alternative hazard, log(S(y) / S(y + 1))",
    "latent_pdf": "Density of the lifetime T",
}
_METHODS = ("mean", "var", "std", "median", "mode", "entropy")
_MOST_CURVES = 20


@np.errstate(all="ignore")
def distribution(
    distributions: Any, kind: str = "pmf", *, y_values: Any = None, ax: Axes | None = None
) -> Figure:
    """Overlay a function of one or several distributions.

    Parameters
    ----------
    distributions : Distribution, list or dict
        Such as ``dlreg.EDW.dist(p=0.9, alpha=1.2, gamma=2)``. A dict's keys label the curves. One
        with arrays of parameters gives a curve for each element, up to 20 curves in all.
    kind : {"pmf", "cdf", "reliability", "hazard", "alternative_hazard", "latent_pdf"}
        The last is the density of the continuous lifetime, which Poisson, NB and DL lack.
    y_values : array_like, optional
        Where to evaluate it. The default runs from 0 to the largest 99% quantile, or, in a long
        tail, to ten times the largest upper quartile. It skips a long start that holds no mass.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    if kind not in _KINDS:
        raise ValueError(unknown_name("kind", kind, _KINDS))
    curves, is_latent = _single_distributions(distributions), kind == "latent_pdf"
    y = _default_points(curves, is_latent) if y_values is None else _points(y_values, is_latent)
    function = measures.latent_pdf if is_latent else getattr(Distribution, kind)
    heights = {label: function(d, y) for label, d in curves.items()}
    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    for index, (label, values) in enumerate(heights.items()):
        if is_latent:
            ax.plot(y, values, label=canvas.label(label), **colours.curve(index))
        elif kind == "pmf" and len(y) <= canvas.FEW_COUNTS:
            # Stems of several distributions stand side by side.
            x = y + 0.5 * (index - (len(curves) - 1) / 2) / len(curves)
            style = colours.curve(index, markers=True)
            ax.vlines(x, 0, values, color=style["color"], linewidth=1)
            ax.plot(x, values, label=canvas.label(label), **{**style, "linestyle": "none"})
        else:
            where: Any = {"cdf": "post", "reliability": "pre"}.get(kind, "mid")
            ax.step(y, values, where=where, label=canvas.label(label), **colours.curve(index))
    # Markers and curves at zero need room below them.
    ax.set_ylim(bottom=-0.015 * ax.get_ylim()[1])
    if not is_latent:
        canvas.whole_ticks(ax.xaxis)
    return canvas.finish(ax, "Time t" if is_latent else "Count y", _KINDS[kind])


def _single_distributions(distributions: Any) -> dict[str, Distribution]:
    def name(d: Any) -> str:
        law_of(d, "Each of distributions")
        return d._description.removeprefix("of a ") or "Distribution"

    curves: dict[str, Distribution] = {}
    for label, d in labelled(distributions, name).items():
        law = law_of(d, "Each of distributions")
        size = math.prod(law.shape)
        if len(curves) + size > _MOST_CURVES:
            raise ValueError(
                f"That makes more than {_MOST_CURVES} curves. Pass fewer distributions, or get "
                "them for a few rows only."
            )
        for key in np.ndindex(law.shape):
            curves[f"{label} {list(key)}" if size > 1 else label] = Distribution(law.take(key))
    return curves


def _default_points(curves: Mapping[str, Distribution], is_latent: bool) -> Array:
    quantiles = np.array([d.ppf([0.001, 0.75, 0.99]) for d in curves.values()])
    first, (_, quartile, far) = np.nanmin(quantiles), np.nanmax(quantiles, axis=0)
    last = max(min(far, 10 * (quartile + 1)), 3.0)
    first = first if first > max(last / 2, 10) else 0.0
    return np.linspace(first, last + 1, 401)[1:] if is_latent else canvas.count_grid(first, last)


def _points(y_values: Any, is_latent: bool) -> Array:
    y = np.unique(np.asarray(y_values, dtype=float))
    if not len(y) or not np.isfinite(y).all() or not (is_latent or (y % 1 == 0).all()):
        raise ValueError("y_values must be finite, and whole unless kind is 'latent_pdf'.")
    return y


@np.errstate(all="ignore")
def measure(
    family: Any,
    which: str | Callable[[Distribution], Any],
    against: str,
    params: Mapping[str, Any],
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot a measure of a family against one of its parameters.

    Parameters
    ----------
    family : class
        Such as ``dlreg.EDW``.
    which : str or callable
        "mean", "var", "std", "median", "mode", "entropy", the name of a function in
        `dlreg.measures` that needs only a distribution, or any function of a distribution.
    against : str
        The parameter on the horizontal axis.
    params : dict
        Every parameter's value. That of `against` is an array. Lists for the others give a curve
        for each of their elements.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
        A curve has a gap where the measure is infinite.

    Examples
    --------
    >>> params = {"p": 0.8, "alpha": np.linspace(0.8, 3, 30), "gamma": [0.5, 1, 2]}
    >>> figure = dlreg.plots.measure(dlreg.EDW, "dispersion_index", "alpha", params)
    """
    function = which if callable(which) else _named_measure(which)
    if against not in params or np.ndim(params[against]) != 1:
        raise ValueError(f"params must give an array of values for {against!r}.")
    x = np.sort(np.asarray(params[against], dtype=float))
    lists = {name: v for name, v in params.items() if name != against and np.ndim(v)}
    if len({np.shape(v) for v in lists.values()}) > 1 or any(
        np.ndim(v) > 1 for v in lists.values()
    ):
        raise ValueError(f"The lists for {', '.join(lists)} must be flat and of one length.")
    settings = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    held = {name: v for name, v in params.items() if not np.ndim(v)}
    curves = [(s, function(family.dist(**{**params, **s, against: x}))) for s in settings or [{}]]
    ax = canvas.axes(ax)
    colours = canvas.palette(ax)
    for index, (setting, values) in enumerate(curves):
        words = ", ".join(f"{name}={value:g}" for name, value in {**held, **setting}.items())
        label = f"{family.__name__}({words})" if words else family.__name__
        ax.plot(x, values, label=canvas.label(label), **colours.curve(index))
    name = which if isinstance(which, str) else getattr(which, "__name__", "")
    name = name if name.isidentifier() else "measure"
    return canvas.finish(ax, against, name.replace("_", " ").capitalize())


def _named_measure(name: str) -> Callable[[Distribution], Any]:
    functions = {method: getattr(Distribution, method) for method in _METHODS}
    for key in measures.__all__:
        function = getattr(measures, key)
        others = list(inspect.signature(function).parameters.values())[1:]
        if key != "hazard_shape" and all(p.default is not p.empty for p in others):
            functions[key] = function
    if name not in functions:
        raise ValueError(unknown_name("measure", name, functions) + " For others, pass a function.")
    return functions[name]
