"""Coordinates in which a likelihood is easy to maximise, and their map to linear predictors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis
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

    A free integer takes the last coordinate, as the log of its excess over `floor`.
    """

    def __init__(
        self,
        structure: Structure,
        bases: Mapping[str, Basis],
        floor: float = 0.0,
        mean_offsets: Mapping[str, float] | None = None,
    ) -> None:
        self.structure, self.bases, self.floor = structure, bases, floor
        self.mean_offsets = mean_offsets or {}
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

    def over(self, bases: Mapping[str, Basis]) -> Coordinates:
        """Give coordinates of the same kind for other designs."""
        return Coordinates(self.structure, bases, self.floor, self.mean_offsets)

    def origin(self) -> Array:
        """Give the point from which a first start is built."""
        return np.zeros(self.size)

    def _variables(self) -> list[JetVariable]:
        return [
            JetVariable(name, where, self.bases[name].columns is None)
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
                _column(point, v.span.start),
                index,
                0 if held is not None and held[v.span.start] else order,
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
                    local[part] = scale * point[v.span]
                    slopes[part, v.span] = scale * np.eye(size)[part, part]
                    slopes[part] += np.outer(point[v.span], self._gradient(factor))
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
                local[:, v.span] = level
            elif level is not None:
                local[:, v.span] *= 1.0 if factor is None else factor
                if not v.is_centred:
                    local[:, v.span.start : v.span.start + 1] += level
        parts = (
            local[:, where] @ self.bases[n].to_coefficients.T for n, where in self.slices.items()
        )
        return np.hstack(list(parts))

    def _gradient(self, x: Number) -> Array:
        gradient = np.zeros(self.size)
        for index, part in x.grad.items() if type(x) is Jet else ():
            gradient[self.variables[index].span.start] = part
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


def _column(point: Array, index: int) -> Any:
    """Give one coordinate, shaped to broadcast against rows."""
    return point[index] if point.ndim == 1 else point[:, index : index + 1]
