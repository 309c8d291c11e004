"""Reparametrisations that straighten the ridge between a family's scale and its shapes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis
from dlreg._likelihood.coordinates import Coordinates, JetVariable
from dlreg._likelihood.grouped.variances import VarianceCoordinates
from dlreg._likelihood.observations import Observations, random_rows
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Number, Result, unstack, value_of
from dlreg._numerics.roots import invert
from dlreg.families._discretized import Discretized
from dlreg.families._family import DataScale, Values


def suitable_coordinates(
    structure: Structure,
    bases: Mapping[str, Basis],
    rows: Observations,
    floor: float,
    variances: Sequence[VarianceCoordinates] = (),
) -> Coordinates:
    """Choose the coordinates in which this likelihood is nearest to a quadratic."""
    mean_offsets = {name: rows.mean(offset) for name, offset in rows.offsets.items()}
    shared = structure, bases, floor, mean_offsets, variances
    if _hides_centre(structure, bases, rows):
        return OddsCoordinates(*shared, _data_scale(rows))
    if _is_straight(structure) and not rows.offsets.keys() - {structure.main}:
        return Coordinates(*shared)
    return CentredCoordinates(*shared, _data_scale(rows))


class CentredCoordinates(Coordinates):
    """Coordinates in which the shapes can change while a quantile of every row stays put.

    The main coordinates are in units of log time from the data's centre, under any link. That
    straightens the ridge between scale and shapes, which is far too narrow to follow near a limit.
    Every other parameter's level is its position in its `SearchBounds`.
    """

    # Whether the main level is a variable apart from the main slopes.
    _splits_main = False

    def __init__(
        self,
        structure: Structure,
        bases: Mapping[str, Basis],
        floor: float,
        mean_offsets: Mapping[str, float],
        variances: Sequence[VarianceCoordinates],
        data_scale: DataScale,
    ) -> None:
        super().__init__(structure, bases, floor, mean_offsets, variances)
        self.data_scale = data_scale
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
            # Cox and Reid's adjustment needs effects on the scale of a count's log mean, which is
            # orthogonal to its dispersion.
            is_mean = (
                structure.family.exposure_scales_main
                and structure.links[structure.main].name == "log"
            )
            if is_mean and bases[structure.main].to_intercept is not None:
                self._unit = 1.0

    def over(self, bases: Mapping[str, Basis]) -> Coordinates:
        return type(self)(
            self.structure, bases, self.floor, self.mean_offsets, self.variances, self.data_scale
        )

    def _variables(self) -> list[JetVariable]:
        variables = []
        for v in super()._variables():
            is_whole = v.name == self.structure.main and not self._splits_main
            if v.is_scalar or is_whole or v.name not in self.levels:
                variables.append(v)
            else:
                start, stop = v.span.start, v.span.stop
                variables.append(JetVariable(v.name, slice(start, start + 1), True))
                variables.append(JetVariable(v.name, slice(start + 1, stop), False, True))
        return variables

    def typical(self, scalars: Values, integer: Any = None) -> dict[str, Number]:
        """Give the working values, at the mean row, of all parameters but the main one."""
        values = dict(self._given)
        if self.structure.integer is not None:
            values[self.structure.integer] = integer
        for name in self._shapes:
            values[name] = self.search_bounds(name).to_working(scalars[name])
        for name, origin in self.structure.family.origins(self.data_scale, values).items():
            if name in self._shapes:
                values[name] = values[name] + origin
        return values

    def _located(self, values: Values, log_t: Any, log_odds: Number) -> Result:
        """Give the main predictor under which a lifetime below t has these log odds."""
        family, link = self.structure.family, self.structure.links[self.structure.main]
        power = family.power(values) if link.name == "scale" else None
        if family.exposure_scales_main and (shift := self.data_scale.log_exposure):
            # The spread of such a count depends on its size, and not on that of the rate.
            return link.from_working(family.locate(log_t + shift, log_odds, values) - shift, power)
        return link.from_working(family.locate(log_t, log_odds, values), power)

    def _time_unit(self, values: Values, log_odds: Any = None) -> float:
        """Give the change in the main predictor for a unit of log time, at one point."""
        log_odds = np.float64(self.data_scale.log_odds) if log_odds is None else log_odds
        here, earlier = self._located(values, self.data_scale.log_centre - _half_step(), log_odds)
        return 2 * (here - earlier)

    def _centre(self, values: Values) -> tuple[Result, Result]:
        """Give the main predictor that puts the centre's quantile there, and its unit."""
        log_t, log_odds = (
            np.float64(self.data_scale.log_centre),
            np.float64(self.data_scale.log_odds),
        )
        if self._unit is not None:
            return self._located(values, log_t, log_odds), self._unit
        step = _half_step(*values.values())
        # One of two hazards can cease to grow with time and still matter, through the odds.
        shift = 0.5 * step if self.structure.family.has_competing_hazards else 0.0
        here, earlier = unstack(self._located(values, log_t - step, log_odds + shift))
        return here, 2 * (here - earlier)

    def _main_affine(self, values: Values, coordinate: Number | None) -> tuple[Result, Result]:
        """Give the main predictor's level and unit. `coordinate` is None unless it is a scalar."""
        level, unit = self._centre(values)
        if coordinate is not None:
            level = level + (coordinate if self._unit == 1 else coordinate * unit)
        return level, None if self._unit == 1 else unit

    def _main_coordinate(self, values: Values, level: float) -> tuple[float, float]:
        """Invert `_main_affine`, and give the unit there."""
        centre, unit = self._centre(values)
        return (level - centre) / unit, unit

    def affine(self, scalars: Values, integer: Any) -> dict[str, tuple[Number, Number | None]]:
        values, main, links = (
            self.typical(scalars, integer),
            self.structure.main,
            self.structure.links,
        )
        affine: dict[str, tuple[Number, Number | None]] = {
            name: (self._less_offset(name, links[name].from_working(values[name])), None)
            for name in self._shapes
        }
        if self._centres:
            level, unit = self._main_affine(values, scalars.get(main))
            affine[main] = self._less_offset(main, level), unit
        return affine

    def log_time_unit(self, point: Array) -> float:
        if not (self._centres and self.structure.family.has_competing_hazards):
            return 1.0
        values = self.typical(self.scalars(point, 0), self.integer(point))
        return float(self._centre(values)[1] / self._time_unit(values))

    def _less_offset(self, name: str, level: Number) -> Number:
        return level - self.mean_offsets[name] if name in self.mean_offsets else level

    @property
    def log_time_origin(self) -> float:
        return self.data_scale.log_centre - self.mean_offsets.get(self.structure.main, 0.0)

    def _reparametrised(self, point: Array, integer: float | None) -> Array:
        levels = {n: point[i] + self.mean_offsets.get(n, 0.0) for n, i in self.levels.items()}
        values = {n: self.structure.links[n].to_working(levels[n]) for n in self._shapes}
        origins = self.structure.family.origins(self.data_scale, {**self._given, **values})
        for name in self._shapes:
            position = self.search_bounds(name).to_position(values[name] - origins.get(name, 0.0))
            point[self.levels[name]] = position
        point = np.clip(point, *self.outer_box)
        if self._centres:
            main = self.structure.main
            typical = self.typical(self.scalars(point, 0), integer)
            if self.bases[main].to_intercept is None:
                coordinate, unit = self._main_coordinate(typical, levels[main])
            else:
                coordinate, unit = 0.0, self._main_affine(typical, np.float64(0.0))[1] or 1.0
            point[self.slices[main]] /= unit
            point[self.levels[main]] = coordinate
        return point


class OddsCoordinates(CentredCoordinates):
    """Centred coordinates whose main ones move the odds at the centre, and not its time.

    Under truncation or a zero part the data do not fix those odds. They can grow without end while
    what is seen stays the same, and in log time that path is a tight curve.
    """

    _splits_main = True

    def _main_affine(self, values: Values, coordinate: Any) -> tuple[Result, Result]:
        position = coordinate - _half_step(coordinate, *values.values())
        log_odds = self.data_scale.log_odds - 2 * np.sinh(0.5 * position)
        log_t = np.float64(self.data_scale.log_centre)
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
        log_odds = self.data_scale.log_odds - 2 * np.sinh(0.5 * coordinate)
        return float(self._main_affine(values, coordinate)[1] / self._time_unit(values, log_odds))


def _half_step(*beside: Number) -> Array:
    """Give 0 and 1/2 along a new first axis, for a secant that serves as a smooth unit."""
    ndim = max((np.ndim(value_of(x)) for x in beside), default=0)
    return np.array([0.0, 0.5]).reshape(2, *(1,) * ndim)


# Two unremarkable positions, at which the unit of the main predictor is compared.
_PROBES = np.float64(0.3), np.float64(-0.6)


def _hides_centre(structure: Structure, bases: Mapping[str, Basis], rows: Observations) -> bool:
    """Tell whether nearly all of the family's lifetimes may lie where the data cannot show them."""
    main = bases.get(structure.main)
    has_level = main is not None and main.has_constant and main.to_intercept is None
    if not has_level or not isinstance(structure.family, Discretized):
        return False
    own = [name for name in structure.links if not structure.is_part(name)]
    has_shape = len(own) + bool(structure.integer) > 1
    return has_shape and (rows.first is not None or bool(structure.parts))


def _is_straight(structure: Structure) -> bool:
    """Tell whether the main predictor is log time and no shape needs a profile, as in plain DW."""
    return structure.integer is None and all(
        link.name == "scale"
        if name == structure.main
        else link.is_linear and not link.parameter.search_bounds.is_profiled
        for name, link in structure.links.items()
    )


def _data_scale(rows: Observations) -> DataScale:
    """Find the median of the times known to be passed, and the share of lives that end by then."""
    exposure = 1.0 if rows.exposure is None else rows.exposure
    largest = float((np.maximum(rows.lower, 1.0) / exposure).max())
    mean = rows.mean((rows.lower + 0.5) / exposure)
    if len(rows) > 4096:
        rows = rows.take(random_rows(len(rows), 4096))
        exposure = 1.0 if rows.exposure is None else rows.exposure
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    ends = rows.upper / exposure
    order = np.argsort(ends)
    ended = np.cumsum(weights[order] * (ends[order] < np.inf))
    # The centre stays below the largest count, where a bounded support may end.
    centre = min(float(ends[order[np.searchsorted(ended, 0.5 * ended[-1])]]), largest)
    if rows.lower.max() == 0:
        centre *= 0.5
    share = (weights @ (ends <= centre * (1 + 1e-12)) + 0.5) / (weights.sum() + 1)
    # Under the typical exposure the centre is a count of at least 1.
    unit = 1.0 if rows.exposure is None else max(np.exp(rows.mean(np.log(exposure))), 1 / centre)
    return DataScale(*np.log([centre, share / (1 - share), largest, mean, unit]))
