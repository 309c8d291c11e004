"""Local maximisation of an objective, with some levels held."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.basis import Basis
from dlreg._likelihood.coordinates import Coordinates
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.structure import Structure
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import Ascent, ascend
from dlreg._optimize import joint_range
from dlreg._optimize.tolerances import TOL, Stop


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a local optimisation ended, and the parameters whose level it `held`.

    `gain` is what a further Newton step promises, and `exhausted` that the iterations ran out.
    """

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
        return TOL.relative_rounding * abs(self.value)

    @property
    def is_possible(self) -> bool:
        return bool(self.value > TOL.impossible)

    @property
    def has_converged(self) -> bool:
        return bool(self.gain < TOL.converged_gain + self.rounding)


def highest(optima: Collection[Optimum]) -> Optimum:
    return max(optima, key=lambda optimum: optimum.value)


@dataclass(frozen=True, eq=False)
class Maximizer:
    """An objective, and the most iterations that any local optimisation of it may take."""

    objective: Objective
    maxiter: int = TOL.final.maxiter

    @classmethod
    def of(cls, problem: Problem) -> Maximizer:
        return cls(objective_of(problem))

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.objective.coordinates

    @cached_property
    def structure(self) -> Structure:
        return self.coordinates.structure

    @property
    def bases(self) -> Mapping[str, Basis]:
        return self.objective.bases

    @property
    def rows(self) -> Observations:
        return self.objective.rows

    @cached_property
    def shapes(self) -> list[str]:
        """The parameters, apart from the main one, whose level is a coordinate."""
        main = self.structure.main
        return [name for name in self.coordinates.levels if name != main or name in self.discrete]

    @cached_property
    def discrete(self) -> frozenset[str]:
        """The parameters that Newton's method cannot move. See `integer_end`."""
        return frozenset(name for name in [self.structure.integer] if name is not None)

    @property
    def is_truncated(self) -> bool:
        """Whether the family is seen only in part, as it also is behind a hurdle."""
        return self.rows.is_truncated or any(part.truncates for part in self.structure.parts)

    def is_power(self, name: str) -> bool:
        """Tell whether a shape sets the spread of log time, as the Weibull's does."""
        return self.coordinates.search_bounds(name).is_power

    @cached_property
    def profiled(self) -> list[str]:
        """The shapes in which the likelihood may have several maxima."""
        others = self.structure.family.parameters[1:]
        # Beside another shape, held or not, truncation can give a power a second maximum.
        powers_too = self.is_truncated and any(p.search_bounds.is_profiled for p in others)
        bounds = {name: self.coordinates.search_bounds(name) for name in self.shapes}
        return [name for name, b in bounds.items() if b.is_profiled or (powers_too and b.is_power)]

    @cached_property
    def varying_shapes(self) -> list[str]:
        """The family's profiled shapes that have covariates."""
        varying = self.coordinates.varying
        return [n for n in self.profiled if n in varying and not self.structure.is_part(n)]

    @cached_property
    def held_in_base_model(self) -> list[str]:
        """The shapes that the base model, such as DW within EDW, holds at their first guesses."""
        return [name for name in self.profiled if not self.is_power(name)]

    def held_mask(self, names: Collection[str]) -> Array:
        """Flag the coordinates of these levels, and the discrete ones."""
        mask = np.zeros(self.coordinates.size, dtype=bool)
        mask[[self.coordinates.levels[name] for name in (*names, *self.discrete)]] = True
        return mask

    def maximize(
        self,
        starts: Sequence[Array] | Array,
        held: Sequence[Collection[str]] | None = None,
        stop: Stop = TOL.final,
        incumbent: float | None = None,
        margin: float = 0.0,
    ) -> list[Optimum]:
        """Maximise from each start, with the levels of its `held` parameters kept.

        Runs that cannot come within `margin` of an `incumbent` value end early.
        """
        points = np.array(starts, dtype=float, ndmin=2)
        names = [frozenset(n) for n in held] if held is not None else [frozenset()] * len(points)
        mask = np.array([self.held_mask(n) for n in names]) if self.discrete or any(names) else None
        end = self.ascend(points, mask, stop, incumbent=incumbent, margin=margin)
        return [
            Optimum(*fields, held=n)  # type: ignore[misc]
            for *fields, n in zip(*vars(end).values(), names, strict=True)
        ]

    def maximize_from(
        self, start: Array, held: Collection[str] = (), stop: Stop = TOL.final
    ) -> Optimum:
        return self.maximize([start], [held], stop)[0]

    def ascend(self, points: Array, mask: Array | None, stop: Stop, **options: Any) -> Ascent:
        """Run Newton's method, and go on past a search bound that only a mean has reached."""
        if not self.coordinates.varying:
            return self._ascend_within(self.coordinates.box, points, mask, stop, **options)
        box = self._box_for(points, mask)
        end = self._ascend_within(box, np.clip(points, *box), mask, stop, **options)
        low, high = self._box_for(end.point, mask)
        if (low >= box[0]).all() and (high <= box[1]).all():
            return end
        further = self._ascend_within((low, high), end.point, mask, stop, **options)
        return replace(further, iterations=end.iterations + further.iterations)

    def _box_for(self, points: Array, mask: Array | None) -> tuple[Array, Array]:
        """Give each point a box, which is open where its level is at a bound and its rows not."""
        coordinates = self.coordinates
        low, high = (np.tile(end, (len(points), 1)) for end in coordinates.box)
        for name in coordinates.varying:
            index = coordinates.levels[name]
            for side, ends, outer in zip((-1, 1), (low, high), coordinates.outer_box, strict=True):
                for i in np.flatnonzero(side * points[:, index] >= side * ends[:, index]):
                    if (mask is not None and mask[i, index]) or self.has_near_rows(points[i], name):
                        ends[i, index] = outer[index]
        return low, high

    def _ascend_within(
        self,
        box: tuple[Array, Array],
        points: Array,
        mask: Array | None,
        stop: Stop,
        **options: Any,
    ) -> Ascent:
        def run(objective: Objective, starts: Array, **settings: Any) -> Ascent:
            def derivatives(x: Array, live: Array) -> Any:
                return objective.derivatives(
                    x,
                    held=None if mask is None else np.logical_and.reduce(mask[live]),
                    members=live if objective.varies_by_member else None,
                )

            return ascend(derivatives, starts, held=mask, box=box, tolerance=stop.gain, **settings)

        if self.structure.family.has_joint_range:
            return joint_range.barrier_method(run, self.objective, points, self.maxiter)
        return run(self.objective, points, maxiter=min(stop.maxiter, self.maxiter), **options)

    def has_near_rows(self, point: Array, name: str) -> bool:
        """Tell whether a parameter whose level is far out has rows that are not half as far."""
        values = self.row_values(point, name)
        mean = self.rows.mean(values)
        return bool((np.sign(mean) * values).min() < 0.5 * abs(mean))

    def row_values(self, point: Array, name: str) -> Array:
        """Give each row's working value of a parameter that has covariates."""
        laws = self.objective.row_likelihood(point).laws(point)
        return np.concatenate([values[name] for _, values, _ in laws])

    def weak_information(self, eigenvalues: Array) -> Any:
        """Give the eigenvalue of the information below which a direction may be flat."""
        largest = eigenvalues.max(axis=-1, initial=self.rows.nobs)
        return TOL.weak_information_floor + TOL.weak_information_share * largest

    def subsample(self, size: int) -> Maximizer:
        """Give the maximizer of a fixed random sample of the rows."""
        if size >= len(self.rows):
            return self
        return replace(self, objective=self.objective.subsample(size))

    def reduced(self, point: Array) -> tuple[Maximizer, Array]:
        """See `Objective.reduced`."""
        objective, lift = self.objective.reduced(point)
        return replace(self, objective=objective), lift
