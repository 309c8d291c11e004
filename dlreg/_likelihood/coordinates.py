"""Coordinates in which a likelihood is easy to maximise, and their map to linear predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis
from dlreg._likelihood.grouped.variances import VarianceCoordinates
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array, Jet, Number, value_of, variable
from dlreg.families._family import Values
from dlreg.families._parameters import SearchBounds

# How far the end of a support may lie beyond the data, as a multiple of their range.
_FARTHEST_END = 1e10


@dataclass(frozen=True)
class JetVariable:
    """What a jet differentiates by: one coordinate, or a combination of a basis's columns."""

    name: str
    span: slice
    is_scalar: bool
    # Whether it leaves out the basis's constant, which is then a variable of its own.
    is_centred: bool = False


class Coordinates:
    """Coordinates in which each predictor is its basis times a slice of them, plus its offset.

    The `variances` of any random effects follow. A free integer takes the last coordinate, as the
    log of its excess over `floor`.
    """

    def __init__(
        self,
        structure: Structure,
        bases: Mapping[str, Basis],
        floor: float = 0.0,
        mean_offsets: Mapping[str, float] | None = None,
        variances: Sequence[VarianceCoordinates] = (),
    ) -> None:
        self.structure, self.bases, self.floor = structure, bases, floor
        self.mean_offsets = mean_offsets or {}
        self.slices: dict[str, slice] = {}
        start = 0
        for name in structure.links:
            self.slices[name] = slice(start, start := start + bases[name].size)
        self.variances, self.variance_spans = variances, []
        for block in variances:
            self.variance_spans.append(slice(start, start := start + len(block.entries)))
        self.continuous = start
        self.size = start + (structure.integer is not None)
        # The coordinate that sets each parameter's level, where it has one.
        self.levels = {n: s.start for n, s in self.slices.items() if bases[n].has_constant}
        if structure.integer is not None:
            self.levels[structure.integer] = start
        self.variables = self._variables()

    def over(self, bases: Mapping[str, Basis]) -> Coordinates:
        """Give coordinates of the same kind for other designs."""
        return Coordinates(self.structure, bases, self.floor, self.mean_offsets, self.variances)

    def origin(self) -> Array:
        """Give the point from which a first start is built."""
        point = np.zeros(self.size)
        for block, span in zip(self.variances, self.variance_spans, strict=True):
            point[span] = block.start
        return point

    @cached_property
    def effect_variables(self) -> dict[str, int]:
        """The jet variable that group effects add to, by parameter.

        They join the parameter's slopes, and share their unit. Where that cannot be, they get a
        number beyond all `variables`.
        """
        names = [block.parameter for block in self.variances]
        names += [name for name, basis in self.bases.items() if basis.to_intercept is not None]
        slopes = {v.name: i for i, v in enumerate(self.variables) if not v.is_scalar}
        return {
            name: slopes[name] if name in slopes and self.scales_effects(name) else spare
            for spare, name in enumerate(dict.fromkeys(names), len(self.variables))
        }

    def scales_effects(self, name: str) -> bool:
        """Tell whether a parameter's effects are in the unit of its slopes. A held one is not."""
        return not any(b.held is not None for b in self.variances if b.parameter == name)

    def effect_unit(self, point: Array, name: str) -> tuple[float, Array]:
        """Give the change in a predictor for a unit of its effects, and that one's gradient."""
        factor = self.affine(self.scalars(point, 1), self.integer(point)).get(name, (0, None))[1]
        if factor is None or not self.scales_effects(name):
            return 1.0, np.zeros(self.size)
        return float(value_of(factor)), self._gradient(factor)

    def _variables(self) -> list[JetVariable]:
        return [
            JetVariable(name, where, self.bases[name].columns is None)
            for name, where in self.slices.items()
            if self.bases[name].size
        ]

    def integer(self, point: Array) -> Any:
        if self.structure.integer is None:
            return None
        return self.floor + np.round(np.exp(coordinate_of(point, self.size - 1)))

    def affine(self, scalars: Values, integer: Any) -> dict[str, tuple[Number, Number | None]]:
        """Give each predictor's level, and the factor (or None) on its other variable."""
        return {name: (level, None) for name, level in scalars.items()}

    def scalars(self, point: Array, order: int, held: Array | None = None) -> dict[str, Number]:
        """Give the scalar variables, as jets unless they are held."""
        return {
            v.name: variable(
                coordinate_of(point, v.span.start),
                index,
                0 if held is not None and held[v.span.start] else order,
            )
            for index, v in enumerate(self.variables)
            if v.is_scalar
        }

    def coefficients(self, point: Array) -> tuple[Array, Array]:
        """Give the coefficients at one point, and their derivatives by the coordinates."""
        values: list[Array] = [np.empty(0)]
        slopes: list[Array] = [np.empty((0, self.size))]
        for name, (local, of_local) in self._in_bases(point).items():
            values.append(self.bases[name].to_coefficients @ local)
            slopes.append(self.bases[name].to_coefficients @ of_local)
        for block, span in zip(self.variances, self.variance_spans, strict=True):
            unit, of_unit = self.effect_unit(point, block.parameter)
            params, by_own, by_log_unit = block.params(point[span], unit)
            values.append(params)
            slopes.append(np.outer(by_log_unit, of_unit / unit))
            slopes[-1][:, span] = by_own
        return np.concatenate(values), np.vstack(slopes)

    def absorbed_intercept(self, point: Array) -> tuple[float, Array]:
        """Give the constant that belongs with the absorbed effects, and its gradient."""
        local, of_local = self._in_bases(point)[self.structure.main]
        row = self.bases[self.structure.main].to_intercept
        return float(row @ local), row @ of_local

    def _in_bases(self, point: Array) -> dict[str, tuple[Array, Array]]:
        """Give each parameter's coefficients of its basis, and their derivatives."""
        affine, found = self.affine(self.scalars(point, 1), self.integer(point)), {}
        for name, where in self.slices.items():
            level, factor = affine.get(name, (None, None))
            size = where.stop - where.start
            local, slopes = np.zeros(size), np.zeros((size, self.size))
            for v in self.variables:
                if v.name == name and not v.is_scalar:
                    part = slice(int(v.is_centred), None)
                    scale = 1.0 if factor is None else value_of(factor)
                    local[part] = scale * point[v.span]
                    slopes[part, v.span] = scale * np.eye(size)[part, part]
                    slopes[part] += np.outer(point[v.span], self._gradient(factor))
            if level is not None and size:
                local[0] += value_of(level)
                slopes[0] += self._gradient(level)
            found[name] = local, slopes
        return found

    def coefficients_of_batch(self, points: Array) -> Array:
        """Give the coefficients at each of several points."""
        affine = self.affine(self.scalars(points, 0), self.integer(points))
        local = points.copy()
        for v in self.variables:
            level, factor = affine.get(v.name, (None, None))
            if v.is_scalar:
                local[:, v.span] = level
            elif level is not None:
                local[:, v.span] *= 1.0 if factor is None else factor
                if not v.is_centred:
                    local[:, v.span.start : v.span.start + 1] += level
        parts = (
            local[:, where] @ self.bases[n].to_coefficients.T for n, where in self.slices.items()
        )
        return np.hstack(list(parts))

    def _gradient(self, x: Number | None) -> Array:
        gradient = np.zeros(self.size)
        for index, part in x.grad.items() if type(x) is Jet else ():
            gradient[self.variables[index].span.start] = part
        return gradient

    def point(self, coefficients: Array, integer: float | None) -> Array:
        """Invert `coefficients`."""
        point, start = np.zeros(self.size), 0
        for name, where in self.slices.items():
            transform = self.bases[name].to_coefficients
            first = transform.shape[1] - len(transform)  # 1 if the constant has no coefficient
            own = coefficients[start : (start := start + len(transform))]
            point[where][first:] = np.linalg.solve(transform[:, first:], own)
        if self.structure.integer is not None and integer is not None:
            point[-1] = np.log(integer - self.floor)
        point = self._reparametrised(point, integer)
        for block, span in zip(self.variances, self.variance_spans, strict=True):
            own = coefficients[start : (start := start + span.stop - span.start)]
            point[span] = block.point(own, self.effect_unit(point, block.parameter)[0])
        return point

    def _reparametrised(self, point: Array, integer: float | None) -> Array:
        """Give the coordinates, from the coefficients of the bases."""
        return point

    @property
    def log_time_origin(self) -> float:
        """The log time, less any offset, at which the main coordinates are zero."""
        return 0.0

    def log_time_unit(self, point: Array) -> float:
        """Give the change in log time for a unit of the main slopes' coordinates."""
        return 1.0

    def search_bounds(self, name: str) -> SearchBounds:
        if name == self.structure.integer:
            end = min(_FARTHEST_END * (self.floor + 1), 2.0**52)
            return SearchBounds(0.0, float(np.log(end)))
        return self.structure.links[name].parameter.search_bounds

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest coordinates that an optimisation may reach."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for name, index in self.levels.items():
            if name != self.structure.main or name == self.structure.integer:
                low[index], high[index] = self.search_bounds(name).positions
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
            if not self.search_bounds(name).stretch_low:
                low[self.levels[name]] = -np.inf
            if not self.search_bounds(name).stretch_high:
                high[self.levels[name]] = np.inf
        return low, high


def coordinate_of(point: Array, index: int) -> Any:
    """Give one coordinate, shaped to broadcast against rows."""
    return point[index] if point.ndim == 1 else point[:, index : index + 1]
