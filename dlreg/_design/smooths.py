"""The basis of ``s(x)``: a cubic regression spline, or a cyclic one (Wood, 2017, section 5.3).

The columns are chosen so that the integral of the squared second derivative is the sum of the
squared coefficients of the first few. The others, a straight line, have no roughness. All are
uncorrelated over the fitted rows, as in the basis of Demmler and Reinsch (1975).
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import interpolate, linalg

from .columns import NUMERIC_KINDS, codes_in, level_key, level_name, read_column
from .messages import listing, refuse_wide

if TYPE_CHECKING:
    from .expressions import Expression

# It stands for the function of a transform, so that a stored formula names nothing private.
SMOOTH = "s"
_MOST_KNOTS = 200

# `knots`, and the columns' `values` there; the `period` or None; the number of `penalised` columns;
# the `levels` of a factor `by`, or None; and the `span` of the fitted values.
Learnt = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve of a formula. `columns` is its place in the design of its `parameter`."""

    name: str
    term: str
    parameter: str
    columns: slice
    expression: Expression

    @property
    def learnt(self) -> Learnt:
        return learnt_by(self.expression)

    @property
    def covariate(self) -> str:
        """The first argument, as the user wrote it."""
        call: Any = ast.parse(self.expression.name.strip(), mode="eval").body
        return ast.unparse([*call.args, *(k.value for k in call.keywords if k.arg == "x")][0])

    @property
    def penalised(self) -> slice:
        return slice(self.columns.start, self.columns.start + self.learnt["penalised"])

    def at(self, x: np.ndarray) -> np.ndarray:
        """Give the columns at some values of the covariate, before any `by` multiplies them."""
        return _columns(self.learnt, x)


def learnt_by(expression: Expression) -> Learnt:
    """Give what the smooth in an expression has learnt, which is empty if there is none."""
    return next((t.learnt for t in expression.transforms.values() if t.function == SMOOTH), {})


def smooths_of(term: str, parameter: str, where: slice, expression: Expression) -> list[Smooth]:
    """Split a term into its curves, of which a factor `by` has one for each level."""
    levels = learnt_by(expression)["levels"]
    names = [term] if levels is None else [f"{term}[{level_name(level)}]" for level in levels]
    ends = np.linspace(where.start, where.stop, len(names) + 1).round().astype(int).tolist()
    return [
        Smooth(name, term, parameter, slice(start, stop), expression)
        for name, start, stop in zip(names, ends, ends[1:], strict=False)
    ]


def transform(learnt: Learnt, weights: np.ndarray | None, *args: Any, **kwargs: Any) -> np.ndarray:
    """Give the columns of ``s(...)``. Given `weights`, first fill `learnt` from those rows."""
    given, k, by, period = _arguments(*args, **kwargs)
    covariate = read_column(given, "its covariate")
    if covariate.kind not in NUMERIC_KINDS:
        raise ValueError(
            "s() takes a number. Convert a date, as in (date - start).dt.days, and for a factor "
            "write a random effect, (1 | g)"
        )
    x, (multiplier, labels) = covariate.floats(), _read_by(by, learnt, weights is not None)
    if weights is not None:
        is_used = (weights > 0) & np.isfinite(x + multiplier)
        levels = None
        if labels is not None:
            is_used &= labels.codes >= 0
            levels = tuple(map(level_key, labels.categories[np.unique(labels.codes[is_used])]))
        is_centred = by is None or labels is not None
        learnt.update(_learn(x[is_used], weights[is_used], k, period, is_centred), levels=levels)
    columns = _columns(learnt, x)
    if labels is None:
        return columns if by is None else columns * np.reshape(multiplier, (-1, 1))
    levels, width = learnt["levels"], columns.shape[1]
    refuse_wide(len(levels) * width, "the smooth", "Give by= a factor with fewer levels.")
    codes = codes_in(labels, levels)
    if weights is None and (codes == -2).any():
        unknown = listing(pd.unique(labels[codes == -2]))
        raise ValueError(f"by= has the unknown level {unknown}. The fit had {listing(levels)}")
    blocks = np.zeros((len(x), len(levels), width))
    blocks[np.arange(len(x)), np.maximum(codes, 0)] = columns
    blocks[codes < 0] = np.nan
    return blocks.reshape(len(x), -1)


def _arguments(x: Any, k: Any = 10, by: Any = None, period: Any = None, **other: Any) -> tuple:
    if other:
        hint = " For mgcv's bs='cc', give period=(low, high)." * ("bs" in other)
        raise ValueError(f"s() takes k, by and period, but not {', '.join(other)}.{hint}")
    if np.ndim(k):
        raise ValueError("s() takes one covariate. For a surface, write te(cr(x), cr(z))")
    least = 3 if period is None else 4
    if k != np.round(k) or not least <= k <= _MOST_KNOTS:
        raise ValueError(f"k must be a whole number from {least} to {_MOST_KNOTS}, not {k!r}")
    if period is not None and not (
        np.shape(period) == (2,) and np.isfinite(period).all() and period[0] < period[1]
    ):
        raise ValueError(f"period must be (low, high), the two ends that meet, not {period!r}")
    return x, int(k), by, period


def _read_by(by: Any, learnt: Learnt, is_fit: bool) -> tuple[Any, pd.Categorical | None]:
    """Read `by` as a number that multiplies the curve, or as the labels of a factor."""
    if by is None:
        return 1.0, None
    is_marked = hasattr(by, "contrast") and not isinstance(by, pd.Series)  # by C(...)
    column = read_column(by.data if is_marked else by, "by")
    is_number = column.kind in ("number", "integer") and not is_marked
    if is_number if is_fit else learnt["levels"] is None:
        return column.floats(), None
    if column.kind == "date" and not is_marked:
        raise ValueError("by= holds dates. Convert them to a number, or write by=C(...)")
    return 1.0, column.categorical()


def _learn(x: np.ndarray, weights: np.ndarray, k: int, period: Any, is_centred: bool) -> Learnt:
    distinct, codes = np.unique(x, return_inverse=True)
    if len(distinct) < 3:
        raise ValueError("s() needs at least 3 distinct values. Use the variable itself")
    if period is None:
        # More knots than values would add nothing that the data could tell.
        knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
    else:
        period = tuple(map(float, period))
        knots = np.linspace(period[0], period[1], k)
    size = len(knots) - (period is not None)
    # The splines that are 1 at one knot and 0 at the others, and their inner product over the rows.
    cardinal = np.eye(size)[np.arange(len(knots)) % size]
    rows = _columns({"knots": knots, "values": cardinal, "period": period}, distinct)
    gram = (rows.T * (np.bincount(codes, weights) / weights.sum())) @ rows
    places = (knots - knots[0]) / (knots[-1] - knots[0])
    line = np.vander(places[:size], 2 if period is None else 1, increasing=True)
    line = line @ np.linalg.inv(linalg.cholesky(line.T @ gram @ line))
    curves = _of_unit_roughness(np.diff(places), period is not None)
    curves -= line @ (line.T @ gram @ curves)
    # A rotation leaves the sum of squared coefficients as it is.
    scales, axes = np.linalg.eigh(gram)
    curves = curves @ np.linalg.svd((axes * np.sqrt(scales.clip(0))).T @ curves)[2].T
    curves *= np.where(curves[0] < 0, -1.0, 1.0)
    return {
        "knots": knots,
        "values": cardinal @ np.hstack([curves, line[:, int(is_centred) :]]),
        "period": period,
        "penalised": curves.shape[1],
        "span": (float(distinct[0]), float(distinct[-1])),
    }


def _of_unit_roughness(gaps: np.ndarray, is_cyclic: bool) -> np.ndarray:
    """Give, at the knots, splines whose second derivatives are orthonormal.

    A spline with the values f has second derivatives g at the knots, where B g = D f, and its
    roughness is g' B g (Wood, 2017, table 5.1).
    """
    size = len(gaps) + (not is_cyclic)
    bends, slopes = np.zeros((2, size, size))
    for left, gap in enumerate(gaps):
        pair = np.ix_(*[[left, (left + 1) % size]] * 2)
        bends[pair] += gap / 6 * np.array([[2, 1], [1, 2]])
        slopes[pair] += np.array([[-1, 1], [1, -1]]) / gap
    if is_cyclic:
        roughness, axes = np.linalg.eigh(slopes @ np.linalg.solve(bends, slopes))
        return axes[:, 1:] / np.sqrt(roughness[1:])
    # Solving for the values, with both ends at zero, keeps the digits between very uneven knots.
    inner = slice(1, -1)
    values = np.linalg.solve(slopes[inner, inner], linalg.cholesky(bends[inner, inner], lower=True))
    return np.pad(values, ((1, 1), (0, 0)))


def _columns(learnt: Learnt, x: np.ndarray) -> np.ndarray:
    """Evaluate the splines. They repeat with any period, and otherwise go on as straight lines."""
    knots, values, is_finite = learnt["knots"], learnt["values"], np.isfinite(x)
    width = knots[-1] - knots[0]
    ends = "natural" if learnt["period"] is None else "periodic"
    spline = interpolate.CubicSpline((knots - knots[0]) / width, values, bc_type=ends)
    places = np.where(is_finite, (x - knots[0]) / width, 0.0)
    inside = np.clip(places, 0.0, 1.0) if learnt["period"] is None else places % 1.0
    columns = spline(inside)
    if learnt["period"] is None and (beyond := inside != places).any():
        columns[beyond] += spline(inside[beyond], 1) * (places - inside)[beyond, None]
    columns[~is_finite] = x[~is_finite, None]
    return columns
