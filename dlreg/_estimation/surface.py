"""A likelihood surface: climbs on it, and smaller stand-ins for it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._estimation.basis import Basis, Columns
from dlreg._estimation.chart import CentredChart, Chart, OddsChart
from dlreg._estimation.evaluation import integer_floor
from dlreg._estimation.likelihood import Likelihood
from dlreg._estimation.problem import Observations, Problem, random_rows
from dlreg._estimation.structure import Structure
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import Summits, ascend
from dlreg.families._discretized import Discretized
from dlreg.families._family import Landmarks

MAXITER = 200
# A climb has converged if no step promises more than this.
CONVERGED = 1e-6
# Weights, for each row, of the barrier that keeps a climb inside a joint range, first to last.
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9)


@dataclass(frozen=True, eq=False)
class Summit:
    """Where a climb ended, with the parameters whose level it held."""

    point: Array
    value: float
    gradient: Array
    hessian: Array
    gain: float
    iterations: int
    exhausted: bool
    held: frozenset[str]

    @property
    def rounding(self) -> float:
        """A difference in the log-likelihood that its size makes meaningless."""
        return 1e-12 * abs(self.value)


class Surface:
    """The likelihood of some rows in the chart that suits its structure."""

    def __init__(
        self,
        structure: Structure,
        bases: Mapping[str, Basis],
        rows: Observations,
        floor: float,
        parent: Surface | None = None,
    ) -> None:
        self.structure, self.bases, self.rows = structure, bases, rows
        self.maxiter: int = MAXITER if parent is None else parent.maxiter
        self._parent = parent
        self.mean_offsets: Mapping[str, float] = (
            {name: rows.mean(offset) for name, offset in rows.offsets.items()}
            if parent is None
            else parent.mean_offsets
        )
        if parent is not None and all(b.size == parent.bases[n].size for n, b in bases.items()):
            self.chart: Chart = parent.chart
        elif _hides_centre(structure, bases, rows):
            self.chart = OddsChart(structure, bases, floor, self.landmarks, self.mean_offsets)
        elif _is_straight(structure) and not rows.offsets.keys() - {structure.main}:
            self.chart = Chart(structure, bases, floor)
        else:
            self.chart = CentredChart(structure, bases, floor, self.landmarks, self.mean_offsets)

    @classmethod
    def of(cls, problem: Problem, maxiter: int | None = None) -> Surface:
        floor = 0.0 if problem.structure.integer is None else integer_floor(problem)
        surface = cls(problem.structure, problem.bases, problem.compact.observations, floor)
        surface.maxiter = MAXITER if maxiter is None else maxiter
        return surface

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.chart, self.bases, self.rows)

    @cached_property
    def landmarks(self) -> Landmarks:
        return _landmarks(self.rows) if self._parent is None else self._parent.landmarks

    @cached_property
    def shapes(self) -> list[str]:
        """The parameters, apart from the main one, whose level is a coordinate."""
        main, integer = self.structure.main, self.structure.integer
        return [name for name in self.chart.levels if name != main or name == integer]

    @property
    def is_truncated(self) -> bool:
        """Whether the family is seen only in part, as it also is behind a hurdle."""
        return self.rows.is_truncated or self.structure.zero == "hurdle"

    @cached_property
    def walked(self) -> list[str]:
        """The shapes in which the likelihood may have several peaks."""
        others = self.structure.family.parameters[1:]
        # Beside another shape, held or not, truncation can give a power a second peak.
        powers_too = self.is_truncated and any(p.reach.walk for p in others)
        reaches = {name: self.chart.reach(name) for name in self.shapes}
        return [name for name, r in reaches.items() if r.walk or (powers_too and r.is_power)]

    @cached_property
    def varying_shapes(self) -> list[str]:
        """The family's walked shapes that have covariates."""
        return [n for n in self.walked if n in self.chart.varying and n != self.structure.zero]

    @cached_property
    def simple_shapes(self) -> list[str]:
        """The shapes that the simple family, in the middle of all the ladders, holds at zero."""
        return [name for name in self.walked if not self.chart.reach(name).is_power]

    def climb(
        self,
        starts: Sequence[Array] | Array,
        held: Sequence[Collection[str]] | None = None,
        **limits: Any,
    ) -> list[Summit]:
        """Climb from each start, with the levels of its `held` parameters and any integer kept."""
        points = np.array(starts, dtype=float, ndmin=2)
        names = [frozenset(n) for n in held] if held is not None else [frozenset()] * len(points)
        mask = None
        if self.structure.integer is not None or any(names):
            mask = np.array([self.held_mask(n) for n in names])
        end = self.ascend(self.likelihood, points, mask, **limits)
        return [
            Summit(*fields, held=n)  # type: ignore[misc]
            for *fields, n in zip(*vars(end).values(), names, strict=True)
        ]

    def ascend(
        self,
        likelihood: Likelihood,
        points: Array,
        mask: Array | None,
        **limits: Any,
    ) -> Summits:
        """Run Newton's method, and go on past an end of the box that only a mean has reached."""
        if not self.chart.varying:
            return self._ascend_within(self.chart.box, likelihood, points, mask, **limits)
        box = self._box_for(points, mask)
        end = self._ascend_within(box, likelihood, np.clip(points, *box), mask, **limits)
        low, high = self._box_for(end.point, mask)
        if (low >= box[0]).all() and (high <= box[1]).all():
            return end
        further = self._ascend_within((low, high), likelihood, end.point, mask, **limits)
        return replace(further, iterations=end.iterations + further.iterations)

    def _box_for(self, points: Array, mask: Array | None) -> tuple[Array, Array]:
        """Give each point a box, which is open where it has got to an end and its rows have not."""
        chart = self.chart
        low, high = (np.tile(end, (len(points), 1)) for end in chart.box)
        for name in chart.varying:
            index = chart.levels[name]
            for side, ends, outer in zip((-1, 1), (low, high), chart.outer_box, strict=True):
                for i in np.flatnonzero(side * points[:, index] >= side * ends[:, index]):
                    if (mask is not None and mask[i, index]) or self.straddles(points[i], name):
                        ends[i, index] = outer[index]
        return low, high

    def straddles(self, point: Array, name: str) -> bool:
        """Tell whether a parameter whose level is far out has rows that are not half as far."""
        values = self.row_values(point, name)
        mean = self.rows.mean(values)
        return bool((np.sign(mean) * values).min() < 0.5 * abs(mean))

    def row_values(self, point: Array, name: str) -> Array:
        """Give each row's working value of a parameter that has covariates."""
        return np.concatenate([values[name] for _, values, _ in self.likelihood.laws(point)])

    def _ascend_within(
        self,
        box: tuple[Array, Array],
        likelihood: Likelihood,
        points: Array,
        mask: Array | None,
        *,
        maxiter: int = MAXITER,
        rival: float | None = None,
        **limits: Any,
    ) -> Summits:
        """Run Newton's method, under a shrinking barrier if the family has a joint range."""
        for barrier in _BARRIERS if self.structure.family._has_joint_range else (0.0,):

            def objective(x: Array, live: Array, barrier: float = barrier) -> Any:
                return likelihood.derivatives(
                    x,
                    held=None if mask is None else np.logical_and.reduce(mask[live]),
                    members=live if likelihood.varies_by_member else None,
                    barrier=barrier,
                )

            end = ascend(
                objective,
                points,
                held=mask,
                box=box,
                # Steps along a curved wall are short, so there a climb needs all it may have.
                maxiter=self.maxiter if barrier else min(maxiter, self.maxiter),
                rival=None if barrier else rival,
                is_smooth=not barrier,
                **limits,
            )
            points = end.point
        return end

    def weak_information(self, eigenvalues: Array) -> Any:
        """Give the eigenvalue of the information below which a direction may be flat."""
        return 0.1 + 1e-5 * eigenvalues.max(axis=-1, initial=self.rows.nobs)

    def is_far(self, summit: Summit) -> bool:
        """Tell whether the support ends so far beyond the data that it may be running away."""
        end = self.chart.integer(summit.point)
        return end is not None and end > 16 * (self.chart.floor + 1)

    def is_ordinary(self, summit: Summit) -> bool:
        """Tell whether a summit is clearly a maximum in every direction that it did not hold."""
        if (
            summit.held - {self.structure.integer}
            or summit.gain > 1e-8 + summit.rounding
            or self.is_far(summit)
        ):
            return False
        free = slice(None, -1 if self.structure.integer is not None else None)
        eigenvalues = np.linalg.eigvalsh(-summit.hessian[free, free])
        low, high = self.chart.box
        inside = ((low < summit.point) & (summit.point < high))[free].all()
        return bool(inside and (eigenvalues > self.weak_information(eigenvalues)).all())

    def held_mask(self, names: Collection[str]) -> Array:
        mask = np.zeros(self.chart.size, dtype=bool)
        mask[[self.chart.levels[name] for name in names]] = True
        if self.structure.integer is not None:
            mask[-1] = True
        return mask

    def relabelled(self, point: Array) -> Array | None:
        """Give the conventional point with the same law, if that is another one."""
        structure, chart = self.structure, self.chart
        own = [parameter.name for parameter in structure.family.parameters]
        is_plain = all(name in chart.levels and name in structure.links for name in own)
        if not is_plain or self.rows.offsets or any(self.bases[n].size > 1 for n in own):
            return None
        coefficients = chart.coefficients(point)[0]
        units = {name: self.bases[name].to_coefficients[0, 0] for name in own}
        predictors = dict.fromkeys(structure.links, np.float64(0.0))
        predictors |= {n: coefficients[chart.levels[n]] / units[n] for n in own}
        values = structure.working(predictors)
        conventional = structure.family._relabelled(values)
        if all(conventional[name] is values[name] for name in own):
            return None
        power = structure.family._power(conventional)
        for name in own:
            predictor = structure.links[name].from_working(conventional[name], power)
            coefficients[chart.levels[name]] = predictor * units[name]
        return chart.point(coefficients, None)

    def take(self, rows: Array, weights: Array | None) -> Surface:
        """Give the surface of some rows with new weights, in the same coordinates."""
        bases = {name: basis.take(rows) for name, basis in self.bases.items()}
        taken = replace(self.rows.take(rows), weights=weights)
        return Surface(self.structure, bases, taken, self.chart.floor, self)

    def sample(self, size: int) -> Surface:
        """Give the surface of a fixed random sample, drawn in proportion to the weights."""
        if size >= len(self.rows):
            return self
        if self.rows.weights is None:
            return self.take(random_rows(len(self.rows), size), None)
        return self.take(*_weighted_sample(self.rows.weights, size))

    def along(self, point: Array) -> tuple[Surface, Array]:
        """Reduce each design to its constant and its predictor at `point`.

        Returns that surface, and the orthonormal matrix that maps its coordinates to these.
        """
        bases, lifts = {}, []
        identity = np.eye(self.chart.size)
        for name, basis in self.bases.items():
            where = self.chart.slices[name]
            mix = np.eye(basis.size)
            if basis.columns is not None and basis.size > 2:
                first = int(basis.has_constant)
                slopes = point[where][first:] + 1e-100
                mix = np.column_stack(
                    [mix[:, :first], np.r_[np.zeros(first), slopes / np.linalg.norm(slopes)]]
                )
                columns = Columns(np.ascontiguousarray(basis.columns.times(mix.T)))
                basis = Basis(columns, basis.to_coefficients @ mix, basis.has_constant)
            bases[name] = basis
            lifts.append(identity[:, where] @ mix)
        if self.structure.integer is not None:
            lifts.append(identity[:, -1:])
        return Surface(self.structure, bases, self.rows, self.chart.floor, self), np.hstack(lifts)


def _hides_centre(structure: Structure, bases: Mapping[str, Basis], rows: Observations) -> bool:
    """Tell whether nearly all of the family's lifetimes may lie where the data cannot show them."""
    main = bases.get(structure.main)
    if main is None or not main.has_constant or not isinstance(structure.family, Discretized):
        return False
    has_shape = len(structure.links.keys() - {structure.zero}) + bool(structure.integer) > 1
    return has_shape and (rows.first is not None or structure.zero is not None)


def _is_straight(structure: Structure) -> bool:
    """Tell whether the main predictor is log time and no shape needs a walk, as in plain DW."""
    return structure.integer is None and all(
        link.name == "scale"
        if name == structure.main
        else link.is_linear and not link.parameter.reach.walk
        for name, link in structure.links.items()
    )


def _weighted_sample(weights: Array, size: int) -> tuple[Array, Array]:
    """Pick rows in proportion to their weights, and say how often each was picked."""
    cumulative = np.cumsum(weights)
    marks = (random_rows(1000 * size, size) + 0.5) * (cumulative[-1] / (1000 * size))
    rows, counts = np.unique(np.searchsorted(cumulative, marks), return_counts=True)
    return rows, counts.astype(float)


def _landmarks(rows: Observations) -> Landmarks:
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
    return Landmarks(*np.log([centre, share / (1 - share), largest, mean, unit]))
