"""Coordinates in which a likelihood is easy to climb, and their map to linear predictors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._estimation.basis import Basis
from dlreg._estimation.structure import Structure
from dlreg._numerics.jets import Array, Jet, Number, unstack, value_of, variable
from dlreg._numerics.roots import invert
from dlreg.families._family import Landmarks, Values
from dlreg.families._parameters import Reach

# How far the end of a support may lie beyond the data, as a multiple of their range.
_FARTHEST_END = 1e10


@dataclass(frozen=True)
class Variable:
    """What a jet differentiates by: one coordinate, or a combination of a basis's columns."""

    name: str
    coordinates: slice
    is_scalar: bool
    # Whether it leaves out the basis's constant, which is then a variable of its own.
    is_centred: bool = False


class Chart:
    """Coordinates in which each predictor is its basis times a slice of them, plus its offset.

    A free integer takes the last coordinate, as the log of its excess over `floor`.
    """

    def __init__(
        self, structure: Structure, bases: Mapping[str, Basis], floor: float = 0.0
    ) -> None:
        self.structure, self.bases, self.floor = structure, bases, floor
        self.slices: dict[str, slice] = {}
        start = 0
        for name in structure.links:
            self.slices[name] = slice(start, start := start + bases[name].size)
        self.size = start + (structure.integer is not None)
        # The coordinate that sets each parameter's level, where it has one.
        self.levels = {n: s.start for n, s in self.slices.items() if bases[n].has_constant}
        if structure.integer is not None:
            self.levels[structure.integer] = start
        self.variables = self._variables()

    def _variables(self) -> list[Variable]:
        return [
            Variable(name, where, self.bases[name].columns is None)
            for name, where in self.slices.items()
            if self.bases[name].size
        ]

    def integer(self, point: Array) -> Any:
        if self.structure.integer is None:
            return None
        return self.floor + np.round(np.exp(_column(point, self.size - 1)))

    def affine(self, scalars: Values, integer: Any) -> dict[str, tuple[Number, Number]]:
        """Give each predictor's level, and the factor (or None) on its other variable."""
        return {name: (level, None) for name, level in scalars.items()}

    def scalars(self, point: Array, order: int, held: Array | None = None) -> dict[str, Number]:
        """Give the scalar variables, as jets unless they are held."""
        return {
            v.name: variable(
                _column(point, v.coordinates.start),
                index,
                0 if held is not None and held[v.coordinates.start] else order,
            )
            for index, v in enumerate(self.variables)
            if v.is_scalar
        }

    def coefficients(self, point: Array) -> tuple[Array, Array]:
        """Give the coefficients at one point, and their derivatives by the coordinates."""
        count = sum(len(basis.to_coefficients) for basis in self.bases.values())
        values, jacobian = np.zeros(count), np.zeros((count, self.size))
        affine = self.affine(self.scalars(point, 1), self.integer(point))
        for name, where in self.slices.items():
            level, factor = affine.get(name, (None, None))
            size = where.stop - where.start
            local, slopes = np.zeros(size), np.zeros((size, self.size))
            for v in self.variables:
                if v.name == name and not v.is_scalar:
                    part = slice(int(v.is_centred), None)
                    scale = 1.0 if factor is None else value_of(factor)
                    local[part] = scale * point[v.coordinates]
                    slopes[part, v.coordinates] = scale * np.eye(size)[part, part]
                    slopes[part] += np.outer(point[v.coordinates], self._gradient(factor))
            if level is not None and size:
                local[0] += value_of(level)
                slopes[0] += self._gradient(level)
            transform = self.bases[name].to_coefficients
            values[where], jacobian[where] = transform @ local, transform @ slopes
        return values, jacobian

    def coefficients_of_batch(self, points: Array) -> Array:
        """Give the coefficients at each of several points."""
        affine = self.affine(self.scalars(points, 0), self.integer(points))
        local = points.copy()
        for v in self.variables:
            level, factor = affine.get(v.name, (None, None))
            if v.is_scalar:
                local[:, v.coordinates] = level
            elif level is not None:
                local[:, v.coordinates] *= 1.0 if factor is None else factor
                if not v.is_centred:
                    local[:, v.coordinates.start : v.coordinates.start + 1] += level
        parts = (
            local[:, where] @ self.bases[n].to_coefficients.T for n, where in self.slices.items()
        )
        return np.hstack(list(parts))

    def _gradient(self, x: Number) -> Array:
        gradient = np.zeros(self.size)
        for index, part in x.grad.items() if type(x) is Jet else ():
            gradient[self.variables[index].coordinates.start] = part
        return gradient

    def point(self, coefficients: Array, integer: float | None) -> Array:
        """Invert `coefficients`."""
        point = np.zeros(self.size)
        for name, where in self.slices.items():
            point[where] = np.linalg.solve(self.bases[name].to_coefficients, coefficients[where])
        if self.structure.integer is not None and integer is not None:
            point[-1] = np.log(integer - self.floor)
        return point

    def log_time_unit(self, point: Array) -> float:
        """Give the change in log time for a unit of the main slopes' coordinates."""
        return 1.0

    def reach(self, name: str) -> Reach:
        if name == self.structure.integer:
            end = min(_FARTHEST_END * (self.floor + 1), 2.0**52)
            return Reach(0.0, float(np.log(end)))
        return self.structure.links[name].parameter.reach

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest coordinates that a climb may reach."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for name, index in self.levels.items():
            if name != self.structure.main or name == self.structure.integer:
                low[index], high[index] = self.reach(name).positions
        return low, high

    @cached_property
    def varying(self) -> list[str]:
        """The parameters, apart from the main one, that have a level and covariates."""
        others = (n for n in self.slices if n in self.levels and n != self.structure.main)
        return [name for name in others if self.bases[name].size > 1]

    @cached_property
    def outer_box(self) -> tuple[Array, Array]:
        """The box for points whose rows lie far apart.

        A level is the mean over the rows. A skewed covariate, or separation, takes it out of reach
        while other rows stay in the middle. A stretched end is too remote for that.
        """
        low, high = (end.copy() for end in self.box)
        for name in self.varying:
            if not self.reach(name).stretch_low:
                low[self.levels[name]] = -np.inf
            if not self.reach(name).stretch_high:
                high[self.levels[name]] = np.inf
        return low, high


class CentredChart(Chart):
    """A chart in which the shapes can change while a quantile of every row stays put.

    The main coordinates are in units of log time from the data's centre, under any link. That
    straightens the ridge between scale and shapes, which is far too narrow to follow near a limit.
    Every other parameter's level is its position in its `Reach`.
    """

    # Whether the main level is a variable apart from the main slopes.
    _splits_main = False

    def __init__(
        self,
        structure: Structure,
        bases: Mapping[str, Basis],
        floor: float,
        landmarks: Landmarks,
        mean_offsets: Mapping[str, float],
    ) -> None:
        super().__init__(structure, bases, floor)
        self.landmarks, self.mean_offsets = landmarks, mean_offsets
        self._shapes = [n for n in self.levels if n not in (structure.main, structure.integer)]
        self._centres = structure.main in self.levels and structure.main in structure.links
        # A parameter without a constant has no level to move, so the centring takes it as given.
        self._given = dict(structure.fixed_working)
        for name, link in structure.links.items():
            if name not in self.levels and name != structure.main:
                working = link.to_working(np.float64(mean_offsets.get(name, 0.0)))
                self._given[name] = working if np.isfinite(working) else np.float64(0.0)
        self._unit: float | None = None
        if self._centres and structure.integer is None:
            units = [self._time_unit(self.typical(dict.fromkeys(self._shapes, x))) for x in _PROBES]
            if abs(units[0] - units[1]) < 1e-9 * abs(units[0]):
                self._unit = float(np.round(units[0], 9))

    def _variables(self) -> list[Variable]:
        variables = []
        for v in super()._variables():
            is_whole = v.name == self.structure.main and not self._splits_main
            if v.is_scalar or is_whole or v.name not in self.levels:
                variables.append(v)
            else:
                start, stop = v.coordinates.start, v.coordinates.stop
                variables.append(Variable(v.name, slice(start, start + 1), True))
                variables.append(Variable(v.name, slice(start + 1, stop), False, True))
        return variables

    def typical(self, scalars: Values, integer: Any = None) -> dict[str, Number]:
        """Give the working values, at the mean row, of all parameters but the main one."""
        values = dict(self._given)
        if self.structure.integer is not None:
            values[self.structure.integer] = integer
        for name in self._shapes:
            values[name] = self.reach(name).to_working(scalars[name])
        for name, origin in self.structure.family._origins(self.landmarks, values).items():
            if name in self._shapes:
                values[name] = values[name] + origin
        return values

    def _located(self, values: Values, log_t: Any, log_odds: Number) -> Number:
        """Give the main predictor under which a lifetime below t has these log odds."""
        family, link = self.structure.family, self.structure.links[self.structure.main]
        power = family._power(values) if link.name == "scale" else None
        if family._exposure_scales_main and (shift := self.landmarks.log_exposure):
            # The spread of such a count depends on its size, and not on that of the rate.
            return link.from_working(family._locate(log_t + shift, log_odds, values) - shift, power)
        return link.from_working(family._locate(log_t, log_odds, values), power)

    def _time_unit(self, values: Values, log_odds: Any = None) -> float:
        """Give the change in the main predictor for a unit of log time, at one point."""
        log_odds = np.float64(self.landmarks.log_odds) if log_odds is None else log_odds
        here, earlier = self._located(values, self.landmarks.log_centre - _half_step(), log_odds)
        return 2 * (here - earlier)

    def _centre(self, values: Values) -> tuple[Number, Number]:
        """Give the main predictor that puts the centre's quantile there, and its unit."""
        log_t, log_odds = np.float64(self.landmarks.log_centre), np.float64(self.landmarks.log_odds)
        if self._unit is not None:
            return self._located(values, log_t, log_odds), self._unit
        step = _half_step(*values.values())
        # One of two hazards can cease to grow with time and still matter, through the odds.
        shift = 0.5 * step if self.structure.family._has_rival_hazards else 0.0
        here, earlier = unstack(self._located(values, log_t - step, log_odds + shift))
        return here, 2 * (here - earlier)

    def _main_affine(self, values: Values, coordinate: Number) -> tuple[Number, Number]:
        """Give the main predictor's level and unit. `coordinate` is None unless it is a scalar."""
        level, unit = self._centre(values)
        if coordinate is not None:
            level = level + (coordinate if self._unit == 1 else coordinate * unit)
        return level, None if self._unit == 1 else unit

    def _main_coordinate(self, values: Values, level: float) -> tuple[float, float]:
        """Invert `_main_affine`, and give the unit there."""
        centre, unit = self._centre(values)
        return (level - centre) / unit, unit

    def affine(self, scalars: Values, integer: Any) -> dict[str, tuple[Number, Number]]:
        values, main, links = (
            self.typical(scalars, integer),
            self.structure.main,
            self.structure.links,
        )
        affine: dict[str, tuple[Number, Number]] = {
            name: (self._less_offset(name, links[name].from_working(values[name])), None)
            for name in self._shapes
        }
        if self._centres:
            level, unit = self._main_affine(values, scalars.get(main))
            affine[main] = self._less_offset(main, level), unit
        return affine

    def log_time_unit(self, point: Array) -> float:
        if not (self._centres and self.structure.family._has_rival_hazards):
            return 1.0
        values = self.typical(self.scalars(point, 0), self.integer(point))
        return float(self._centre(values)[1] / self._time_unit(values))

    def _less_offset(self, name: str, level: Number) -> Number:
        return level - self.mean_offsets[name] if name in self.mean_offsets else level

    def point(self, coefficients: Array, integer: float | None) -> Array:
        point = super().point(coefficients, integer)
        levels = {n: point[i] + self.mean_offsets.get(n, 0.0) for n, i in self.levels.items()}
        values = {n: self.structure.links[n].to_working(levels[n]) for n in self._shapes}
        origins = self.structure.family._origins(self.landmarks, {**self._given, **values})
        for name in self._shapes:
            position = self.reach(name).to_position(values[name] - origins.get(name, 0.0))
            point[self.levels[name]] = position
        point = np.clip(point, *self.outer_box)
        if self._centres:
            main = self.structure.main
            typical = self.typical(self.scalars(point, 0), integer)
            coordinate, unit = self._main_coordinate(typical, levels[main])
            point[self.slices[main]] /= unit
            point[self.levels[main]] = coordinate
        return point


class OddsChart(CentredChart):
    """A centred chart whose main coordinates move the odds at the centre, and not its time.

    Under truncation or a zero part the data do not fix those odds. They can grow without end while
    what is seen stays the same, and in log time that path is a tight curve.
    """

    _splits_main = True

    def _main_affine(self, values: Values, coordinate: Number) -> tuple[Number, Number]:
        position = coordinate - _half_step(coordinate, *values.values())
        log_odds = self.landmarks.log_odds - 2 * np.sinh(0.5 * position)
        log_t = np.float64(self.landmarks.log_centre)
        here, earlier = unstack(self._located(values, log_t, log_odds))
        return here, 2 * (here - earlier)

    def _main_coordinate(self, values: Values, level: float) -> tuple[float, float]:
        rising = self._main_affine(values, np.float64(0.0))[1] > 0
        coordinate = invert(lambda x: self._main_affine(values, x)[0], level, rising=rising)
        return coordinate, self._main_affine(values, coordinate)[1]

    def log_time_unit(self, point: Array) -> float:
        scalars = self.scalars(point, 0)
        values = self.typical(scalars, self.integer(point))
        coordinate = scalars[self.structure.main]
        log_odds = self.landmarks.log_odds - 2 * np.sinh(0.5 * coordinate)
        return float(self._main_affine(values, coordinate)[1] / self._time_unit(values, log_odds))


def _half_step(*beside: Number) -> Array:
    """Give 0 and 1/2 along a new first axis, for a secant that serves as a smooth unit."""
    ndim = max((np.ndim(value_of(x)) for x in beside), default=0)
    return np.array([0.0, 0.5]).reshape(2, *(1,) * ndim)


# Two unremarkable positions, at which the unit of the main predictor is compared.
_PROBES = np.float64(0.3), np.float64(-0.6)


def _column(point: Array, index: int) -> Any:
    """Give one coordinate, shaped to broadcast against rows."""
    return point[index] if point.ndim == 1 else point[:, index : index + 1]
