"""A likelihood in coordinates that a penalty can act on: one for each column of the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis, Columns
from dlreg._likelihood.coordinates import Coordinates, JetVariable
from dlreg._likelihood.grouped.base import GroupedLikelihood
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array, Number
from dlreg.families._family import Values


class SlopeCoordinates(Coordinates):
    """Slopes as they are, beside levels in the coordinates that suit the model without slopes.

    The search's own coordinates scale the slopes with the shapes, which would change the penalty.
    """

    def __init__(self, constants: Coordinates, bases: Mapping[str, Basis]) -> None:
        c = self._constants = constants
        super().__init__(c.structure, bases, c.floor, c.mean_offsets, c.variances)

    def _variables(self) -> list[JetVariable]:
        variables = []
        for name, where in self.slices.items():
            has_level = name in self.levels
            if has_level:
                variables.append(JetVariable(name, slice(where.start, where.start + 1), True))
            if where.start + has_level < where.stop:
                slopes = slice(where.start + has_level, where.stop)
                variables.append(JetVariable(name, slopes, False, has_level))
        return variables

    def affine(self, scalars: Values, integer: Any) -> dict[str, tuple[Number, Number | None]]:
        affine = self._constants.affine(scalars, integer)
        return {name: (level, None) for name, (level, _) in affine.items()}

    def _reparametrised(self, point: Array, integer: float | None) -> Array:
        """Place the levels. `Standardised` asks this only of coordinates without slopes."""
        return self._constants._reparametrised(point, integer)


def intercepts(problem: Problem, weights: Array | None = None) -> Array:
    """Flag each parameter's constant column. Of several it is the one of least penalty weight."""
    flags = np.zeros(len(problem.all_labels), dtype=bool)
    for name, where in problem.slices.items():
        if problem.absorbed is None or name != problem.structure.main:
            matrix = problem.compact.matrices[name]
            found = where.start + np.flatnonzero((matrix[0] == matrix[-1]) & (matrix[0] != 0))
            found = [j for j in found if np.ptp(matrix[:, j - where.start]) == 0]
            flags[sorted(found, key=lambda j: 0 if weights is None else weights[j])[:1]] = True
    return flags


class Standardised:
    """A problem whose columns have unit mean square, and are centred if there is a constant.

    A point has each parameter's level, if it has a constant, and its slopes. Any variances and
    integer follow. `slopes` has the slopes' places in a point, and `positions` those among the
    coefficients. `scales` turns a coefficient into its coordinate, and `sds` has the columns'
    standard deviations. A column whose `sds` is zero can have no effect.
    """

    def __init__(self, problem: Problem, is_intercept: Array) -> None:
        self.problem, self._is_intercept = problem, is_intercept
        rows, count = problem.compact.observations, sum(map(len, problem.labels.values()))
        self.positions = np.flatnonzero(~is_intercept[:count])
        self._others = np.setdiff1d(np.arange(len(is_intercept)), self.positions)
        self._null = objective_of(problem.holding(dict.fromkeys(self.positions.tolist(), 0.0)))
        self._levels = SlopeCoordinates(self._null.coordinates, self._null.bases)
        shares = _shares(rows)
        self._arrays, moments, places, start = {}, [np.empty((3, 0))], [np.empty(0, dtype=int)], 0
        for name, where in problem.slices.items():
            first, is_slope = int(self._null.bases[name].has_constant), ~is_intercept[where]
            array = np.ones((first + is_slope.sum(), len(rows)))
            array[first:] = problem.compact.matrices[name].T[is_slope]
            moments.append(_standardise(array[first:], shares, centres=bool(first)))
            places.append(np.arange(start + first, start := start + len(array)))
            self._arrays[name] = array
        self.slopes = np.concatenate(places)
        self._centres, self.scales, self.sds = np.hstack(moments)
        self.size = self._levels.size + len(self.slopes)
        self.is_slope = np.isin(np.arange(self.size), self.slopes)

    def objective(self, used: Array) -> Objective:
        """Give the likelihood in some coordinates, among which are all that are not slopes."""
        bases, start = {}, 0
        for name, array in self._arrays.items():
            own, null = used[start : (start := start + len(array))], self._null.bases[name]
            if own.sum() > null.size:
                columns = Columns(array if own.all() else array[own])
                # `coefficients` below needs no square matrix, which could be vast.
                null = replace(null, columns=columns, to_coefficients=np.empty((0, own.sum())))
            bases[name] = null
        coordinates = SlopeCoordinates(self._null.coordinates, bases)
        likelihood = RowLikelihood(coordinates, bases, self.problem.compact.observations)
        if isinstance(self._null, GroupedLikelihood):
            return self._null._of(likelihood, self._null.blocks)
        return likelihood

    def _centring(self, params: Array) -> Array:
        """Give what centring the columns adds to each intercept, among zeros for the rest."""
        at_means = np.zeros(len(params))
        at_means[self.positions] = params[self.positions] * self._centres
        shifts = np.zeros(len(params))
        for name, where in self.problem.slices.items():
            for j in np.flatnonzero(self._is_intercept[where]):
                constant = self.problem.compact.matrices[name][0, j]
                shifts[where.start + j] = at_means[where].sum() / constant
        return shifts

    def coefficients(self, point: Array) -> tuple[Array, float | None]:
        """Give the coefficients on the original scale, and any integer."""
        params, rest = np.zeros(len(self._is_intercept)), point[~self.is_slope]
        params[self.positions] = point[self.slopes] / self.scales
        params[self._others] = self._levels.coefficients(rest)[0]
        integer = self._levels.integer(rest)
        return params - self._centring(params), None if integer is None else float(integer)

    def point(self, params: Array, integer: float | None) -> Array:
        """Invert `coefficients`."""
        point, centred = np.zeros(self.size), params + self._centring(params)
        point[self.slopes] = params[self.positions] * self.scales
        point[~self.is_slope] = self._levels.point(centred[self._others], integer)
        return point


def _shares(rows: Observations) -> Array:
    """Give each row's share in a column's moments.

    Episodes share their subject's weight by their time at risk, which no further split changes.
    """
    shares = np.ones(len(rows)) if rows.weights is None else rows.weights
    if rows.subjects is not None:
        times = rows.lower + (rows.upper < np.inf) - (0.0 if rows.first is None else rows.first)
        times = np.maximum(times, 1e-9)
        shares = shares * times / np.bincount(rows.subjects, times)[rows.subjects]
    return shares / shares.sum()


def _standardise(columns: Array, shares: Array, centres: bool) -> Array:
    """Standardise the rows of an array in place. Give their centres, scales and deviations."""
    moments = np.zeros((3, len(columns)))
    for column, own in zip(columns, moments.T, strict=True):
        # A value of its own leaves a constant column exactly zero, and the unit prevents overflow.
        origin = column[0]
        column -= origin
        unit = np.abs(column).max() or 1.0
        column /= unit
        column -= (mean := column @ shares)
        centre, sd = origin + unit * mean, unit * np.sqrt(column * column @ shares)
        scale = (sd if centres else np.hypot(sd, centre)) or 1.0
        column *= unit / scale
        if not centres:
            column += centre / scale
        own[:] = centre * centres, scale, sd
    return moments
