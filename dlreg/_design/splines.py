"""Places the knots of patsy's splines, so that a basis can be built again by its public functions.

What a spline has learnt is a dict of that function's own keywords: `knots`, `lower_bound`,
`upper_bound` and `constraints`. The knots are those that patsy would choose.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import patsy

from .messages import refuse_wide

Settings = dict[str, Any]

_CUBIC = ("df", "knots", "lower_bound", "upper_bound", "constraints")
# The arguments that follow the data, in their order.
SETTINGS: dict[Callable, tuple[str, ...]] = {
    patsy.bs: ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    patsy.cr: _CUBIC,
    patsy.cc: _CUBIC,
    patsy.te: (),
}


def is_spline(function: Any) -> bool:
    return any(function is spline for spline in SETTINGS)


def check_width(function: Callable, data: Sequence[np.ndarray], settings: Settings) -> None:
    """Refuse a basis that is too wide, before it is built."""
    if function is patsy.te:
        width = math.prod(x.shape[1] if x.ndim > 1 else 1 for x in data)
    else:
        width = int(settings.get("df") or np.size(settings.get("knots", ())))
    refuse_wide(width, "the spline", "Give it fewer degrees of freedom.")


def learn(function: Callable, data: Sequence[np.ndarray], settings: Settings) -> Settings:
    """Place the knots and find the centring constraint. patsy checks the settings later."""
    learnt = {} if function is patsy.te else _knots(function, data[0].ravel(), settings)
    constraints = settings.get("constraints")
    if isinstance(constraints, str) and constraints == "center":
        constraints = np.asarray(function(*data, **learnt)).mean(axis=0, keepdims=True)
    if constraints is not None:
        learnt["constraints"] = np.atleast_2d(constraints)
    return learnt


def _knots(function: Callable, x: np.ndarray, settings: Settings) -> Settings:
    df, knots = settings.get("df"), settings.get("knots")
    low, high = settings.get("lower_bound"), settings.get("upper_bound")
    low, high = float(x.min() if low is None else low), float(x.max() if high is None else high)
    if knots is None:
        if df is None:
            raise ValueError("a spline needs df or knots")
        if function is patsy.bs:
            count = df - settings.get("degree", 3) - bool(settings.get("include_intercept"))
        else:
            constraints = settings.get("constraints")
            held = 0 if constraints is None else len(np.atleast_2d(constraints))
            count = df - 2 + held + (function is patsy.cc)
            x = np.unique(x[(low <= x) & (x <= high)])
            if not len(x):
                raise ValueError("no value lies between lower_bound and upper_bound")
        knots = np.percentile(x, np.linspace(0, 100, max(count, 0) + 2)[1:-1])
    if function is patsy.cr and not np.size(knots):
        raise ValueError("cr() needs an inner knot. Raise df, or use the variable itself")
    return {"knots": np.array(knots, dtype=np.float64), "lower_bound": low, "upper_bound": high}


def from_format_1(attributes: dict[str, Any]) -> Settings:
    """Read the private attributes of a patsy spline, which format 1 stored."""
    learnt = {}
    if attributes.get("_constraints") is not None:
        learnt["constraints"] = attributes["_constraints"]
    if (knots := attributes.get("_all_knots")) is not None:
        # A B-spline repeats each boundary knot degree + 1 times.
        ends = attributes.get("_degree", 0) + 1
        low, high = float(knots[0]), float(knots[-1])
        learnt |= {"knots": knots[ends:-ends], "lower_bound": low, "upper_bound": high}
    return learnt
