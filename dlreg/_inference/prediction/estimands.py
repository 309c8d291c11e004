"""Operations on a quantity: its value in each row, its average, and a contrast of two averages.

Each gives an `Estimand`, a table of numbers that any fit of the model determines. The three kinds
of interval need no more: the delta method linearises it, a profile maximises it within the
likelihood region, and the bootstrap evaluates it at each replicate. Slopes are in `margins`.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dlreg._design import Rows
from dlreg._inference.fit import Fit
from dlreg._inference.prediction import delta, quantile_intervals
from dlreg._inference.prediction.delta import Gradient
from dlreg._inference.prediction.points import some_rows
from dlreg._inference.prediction.quantities import (
    AT_PROBABILITIES,
    Bounded,
    Target,
    evaluate,
    is_share_at_limit,
    parameters_used,
    target_values,
)
from dlreg._numerics.jets import Array, value_of, where

KINDS = ("difference", "ratio")
# A table is differentiated in strips of about this many cells, which bounds the memory.
_CELLS_AT_ONCE = 2**16

# Turns standard errors and a critical value into the stacked ends of the intervals.
Ends = Callable[[Array, float], Array]


class Strip(NamedTuple):
    """Some lines of an estimand's table, linearised. Its cells are the lines of the `gradient`.

    A cell is `unknown` if no standard error holds for it. It lies above `low`, and `room` below
    the upper end of its range.
    """

    value: Array
    gradient: Gradient
    unknown: Any
    ends: Ends
    low: Any = -np.inf
    room: Any = np.inf


class Estimand(abc.ABC):
    """A table of numbers, as a function of a fit."""

    @abc.abstractmethod
    def values(self, fit: Fit) -> Array:
        """Give the table."""

    @abc.abstractmethod
    def strips(self, fit: Fit) -> Iterator[Strip]:
        """Linearise the table, a few lines at a time."""

    @abc.abstractmethod
    def cell(self, line: int, column: int) -> Estimand:
        """Give one cell as a table of its own."""

    def continuous(self, fit: Fit) -> tuple[Estimand, Callable[[Array], Array]]:
        """Give a smooth estimand, and the rising function that turns it into this one."""
        return self, np.asarray


def unbounded_strip(value: Array, gradient: Gradient, unknown: Any) -> Strip:
    """Give a strip whose intervals are symmetric."""
    return Strip(value, gradient, unknown, partial(_ends, value, -np.inf, np.inf, np.inf, None))


def _ends(value: Array, low: Any, high: Any, room: Any, is_tail: Any, se: Array, z: float) -> Array:
    if is_tail is None:
        return delta.ends_in_range(value, se, low, high, room, z)
    return delta.probability_ends(value, se, room, is_tail, z)


def _in_range(value: Array, gradient: Gradient, unknown: Any, found: Bounded) -> Strip:
    ends = partial(_ends, value, found.low, found.high, found.room, found.is_tail)
    return Strip(value, gradient, unknown, ends, found.low, found.room)


def _pieces(fit: Fit, target: Target, rows: Rows) -> Iterator[Target]:
    """Split a target's points. Those of a piece depend on the same parameters."""
    step = max(_CELLS_AT_ONCE // max(int(rows.valid.sum()), 1), 1)
    if target.which == "params" or fit.estimate.open_directions.any():
        step = 1
    return (target.at(slice(start, start + step)) for start in range(0, len(target), step))


def rests_on_limit(fit: Fit, target: Target, gradient: Gradient) -> Any:
    """Flag the gradients of a predictor or parameter that runs away, or is a whole number."""
    parameters = fit.structure.parameters
    if target.which == "params" and parameters[target.points.item()].name == fit.structure.integer:
        return np.ones(len(gradient.coefficients), dtype=bool)
    return delta.runs_away(fit, gradient.coefficients)


@dataclass(frozen=True, eq=False)
class ByRow(Estimand):
    """A quantity by point and valid row."""

    target: Target
    rows: Rows

    def values(self, fit: Fit) -> Array:
        return target_values(fit, self.rows, self.target)

    def strips(self, fit: Fit) -> Iterator[Strip]:
        values, start = self.values(fit), 0
        for target in _pieces(fit, self.target, self.rows) if values.size else ():
            value = values[start : (start := start + len(target))]
            is_quantile = target.which in AT_PROBABILITIES
            yield (self._quantiles if is_quantile else self._smooth)(fit, target, value)

    def _smooth(self, fit: Fit, target: Target, value: Array) -> Strip:
        found = evaluate(fit, self.rows, target, 1)
        gradient = delta.gradient(fit, where(value == found.low, value, found.jet), self.rows)
        if target.which in ("linear", "params"):
            unknown = rests_on_limit(fit, target, gradient).reshape(value.shape)
        else:
            unknown = fit.is_separated(self.rows, among=parameters_used(fit, target))
            unknown = unknown | is_share_at_limit(fit, target)
        strip = _in_range(value, gradient, unknown, found)
        if target.which == "params":
            return strip._replace(ends=_parameter_ends(fit, self.rows, target.points.item(), value))
        return strip

    def _quantiles(self, fit: Fit, target: Target, value: Array) -> Strip:
        law, q, whole = fit.law(self.rows, 1), target.grid, target.which == "quantile"
        time, ends = quantile_intervals.linearised(fit, self.rows, law, q, value, whole=whole)
        unknown = fit.is_separated(self.rows) | ((q == 1) & (fit.structure.integer is not None))
        least, greatest = law.support()
        gradient = delta.gradient(fit, time, self.rows)
        return Strip(value, gradient, unknown, ends, least, greatest + 1 - value)

    def cell(self, line: int, column: int) -> ByRow:
        point = column if self.target.per_row else line
        target = Target(self.target.which, self.target.points[point : point + 1])
        return ByRow(target, some_rows(self.rows, np.array([column])))

    def continuous(self, fit: Fit) -> tuple[Estimand, Callable[[Array], Array]]:
        if self.target.which != "quantile":
            return self, np.asarray
        law = fit.law(self.rows)
        if not law.has_lifetime:
            raise ValueError(
                f"{fit.name} has no continuous lifetime, so its quantiles move in steps and have "
                "no profile. Use method='bootstrap' or 'delta', or profile which='cdf'."
            )
        latent = ByRow(replace(self.target, which="latent-quantile"), self.rows)
        return latent, lambda time: np.clip(np.ceil(time) - 1, *law.support())


def _parameter_ends(fit: Fit, rows: Rows, position: int, value: Array) -> Ends:
    """Build a parameter's interval on the scale that `natural_params` uses."""
    parameter = fit.structure.parameters[position]
    link = fit.structure.links.get(parameter.name)
    if link is None:
        return partial(_mapped_ends, np.asarray, value, 0.0)
    back: Callable[[Array], Array]
    if link.name in ("logit", "probit", "cloglog"):
        centre, back = fit.predictors(rows, 1)[parameter.name], partial(_natural_of_predictor, link)
    else:
        centre, back = fit.working(rows, 1)[parameter.name], parameter.to_natural
    centre = centre + np.zeros_like(value)
    spread = delta.standard_errors(fit, delta.gradient(fit, centre, rows))
    return partial(_mapped_ends, back, value_of(centre), spread)


def _natural_of_predictor(link: Any, eta: Array) -> Array:
    return link.parameter.to_natural(link.to_working(eta))


def _mapped_ends(
    back: Callable[[Array], Array], centre: Array, spread: Any, _: Array, z: float
) -> Array:
    return np.sort(back(np.stack([centre - z * spread, centre + z * spread])), axis=0)


@dataclass(frozen=True, eq=False)
class Average(Estimand):
    """The mean of a quantity over the valid rows, which have `shares`, in a table of one column."""

    target: Target
    rows: Rows
    shares: Array

    def _mean(self, by_row: Any) -> Array:
        by_row = np.broadcast_to(by_row, (len(np.atleast_2d(by_row)), len(self.shares)))
        return (np.where(self.shares > 0, by_row, 0.0) @ self.shares)[:, None]

    def values(self, fit: Fit) -> Array:
        pieces = _pieces(fit, self.target, self.rows)
        return np.vstack([self._mean(evaluate(fit, self.rows, part, 0).jet) for part in pieces])

    def strips(self, fit: Fit) -> Iterator[Strip]:
        return (self.linearised(fit, part)[0] for part in _pieces(fit, self.target, self.rows))

    def linearised(self, fit: Fit, target: Target) -> tuple[Strip, Array]:
        """Give the strip of some points, and each row's part of it."""
        found = evaluate(fit, self.rows, target, 1)
        gradient = delta.total_gradient(fit, found.jet, self.rows, self.shares)
        parts = np.where(self.shares > 0, value_of(found.jet) * self.shares, 0.0)
        if target.which in ("linear", "params"):
            unknown = rests_on_limit(fit, target, gradient)
        else:
            unknown = delta.rests_on_separation(fit, self.rows, parts, parameters_used(fit, target))
            unknown = unknown | is_share_at_limit(fit, target)
        low, high, room = map(self._mean, (found.low, found.high, found.room))
        is_tail = self._mean(found.is_tail) > 0.5 if np.ndim(found.is_tail) else found.is_tail
        averaged = Bounded(np.nan, low, high, room, is_tail)
        return _in_range(parts.sum(axis=1)[:, None], gradient, unknown[:, None], averaged), parts

    def cell(self, line: int, column: int) -> Average:
        return replace(self, target=self.target.at(slice(line, line + 1)))


@dataclass(frozen=True, eq=False)
class Contrast(Estimand):
    """The difference or the ratio of two averages over the same rows, the first to the second."""

    first: Average
    second: Average
    kind: str

    def values(self, fit: Fit) -> Array:
        first, second = self.first.values(fit), self.second.values(fit)
        return first / second if self.kind == "ratio" else first - second

    def strips(self, fit: Fit) -> Iterator[Strip]:
        for target in _pieces(fit, self.first.target, self.first.rows):
            (a, a_parts), (b, b_parts) = (
                x.linearised(fit, target) for x in (self.first, self.second)
            )
            unknown = a.unknown | b.unknown
            if self.kind == "ratio":
                ratio = a.value / b.value
                gradient = a.gradient.times(1 / b.value).plus(b.gradient.times(-ratio / b.value))
                yield _in_range(ratio, gradient, unknown, Bounded(np.nan, 0.0, np.inf, np.inf))
                continue
            gradient = a.gradient.plus(b.gradient.times(-1.0))
            # Separated rows whose values are the same on both sides cancel from a difference.
            if unknown.any() and target.which not in ("linear", "params"):
                among, parts = parameters_used(fit, target), a_parts - b_parts
                sides = (self.first.rows, self.second.rows)
                rests = [delta.rests_on_separation(fit, rows, parts, among) for rows in sides]
                unknown = (
                    unknown & (np.logical_or(*rests) | is_share_at_limit(fit, target))[:, None]
                )
            elif unknown.any():
                unknown = rests_on_limit(fit, target, gradient)[:, None]
            yield unbounded_strip(a.value - b.value, gradient, unknown)

    def cell(self, line: int, column: int) -> Contrast:
        return Contrast(self.first.cell(line, column), self.second.cell(line, column), self.kind)
