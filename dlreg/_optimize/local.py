"""A likelihood surface: climbs on it, and smaller stand-ins for it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.objectives import objective_of
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood
from dlreg._numerics.jets import Array
from dlreg._numerics.newton import Summits, ascend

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


class Maximizer:
    """An objective, with the limit on the iterations of each local optimisation."""

    def __init__(self, objective: Objective, maxiter: int = MAXITER) -> None:
        self.objective, self.maxiter = objective, maxiter
        self.coordinates, self.bases, self.rows = (
            objective.coordinates,
            objective.bases,
            objective.rows,
        )
        self.structure = self.coordinates.structure
        self.mean_offsets = self.coordinates.mean_offsets

    @classmethod
    def of(cls, problem: Problem, maxiter: int | None = None) -> Maximizer:
        return cls(objective_of(problem), MAXITER if maxiter is None else maxiter)

    @cached_property
    def shapes(self) -> list[str]:
        """The parameters, apart from the main one, whose level is a coordinate."""
        main, integer = self.structure.main, self.structure.integer
        return [name for name in self.coordinates.levels if name != main or name == integer]

    @property
    def is_truncated(self) -> bool:
        """Whether the family is seen only in part, as it also is behind a hurdle."""
        return self.rows.is_truncated or any(part.truncates for part in self.structure.parts)

    @cached_property
    def walked(self) -> list[str]:
        """The shapes in which the likelihood may have several peaks."""
        others = self.structure.family.parameters[1:]
        # Beside another shape, held or not, truncation can give a power a second peak.
        powers_too = self.is_truncated and any(p.search_bounds.walk for p in others)
        reaches = {name: self.coordinates.search_bounds(name) for name in self.shapes}
        return [name for name, r in reaches.items() if r.walk or (powers_too and r.is_power)]

    @cached_property
    def varying_shapes(self) -> list[str]:
        """The family's walked shapes that have covariates."""
        return [
            n
            for n in self.walked
            if n in self.coordinates.varying and not self.structure.is_part(n)
        ]

    @cached_property
    def simple_shapes(self) -> list[str]:
        """The shapes that the simple family, in the middle of all the ladders, holds at zero."""
        return [name for name in self.walked if not self.coordinates.search_bounds(name).is_power]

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
        end = self.ascend(self.objective, points, mask, **limits)
        return [
            Summit(*fields, held=n)  # type: ignore[misc]
            for *fields, n in zip(*vars(end).values(), names, strict=True)
        ]

    def ascend(
        self,
        likelihood: Objective,
        points: Array,
        mask: Array | None,
        **limits: Any,
    ) -> Summits:
        """Run Newton's method, and go on past an end of the box that only a mean has reached."""
        if not self.coordinates.varying:
            return self._ascend_within(self.coordinates.box, likelihood, points, mask, **limits)
        box = self._box_for(points, mask)
        end = self._ascend_within(box, likelihood, np.clip(points, *box), mask, **limits)
        low, high = self._box_for(end.point, mask)
        if (low >= box[0]).all() and (high <= box[1]).all():
            return end
        further = self._ascend_within((low, high), likelihood, end.point, mask, **limits)
        return replace(further, iterations=end.iterations + further.iterations)

    def _box_for(self, points: Array, mask: Array | None) -> tuple[Array, Array]:
        """Give each point a box, which is open where it has got to an end and its rows have not."""
        coordinates = self.coordinates
        low, high = (np.tile(end, (len(points), 1)) for end in coordinates.box)
        for name in coordinates.varying:
            index = coordinates.levels[name]
            for side, ends, outer in zip((-1, 1), (low, high), coordinates.outer_box, strict=True):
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
        return np.concatenate(
            [values[name] for _, values, _ in self.objective.row_likelihood(point).laws(point)]
        )

    def _ascend_within(
        self,
        box: tuple[Array, Array],
        likelihood: Objective,
        points: Array,
        mask: Array | None,
        *,
        maxiter: int = MAXITER,
        rival: float | None = None,
        **limits: Any,
    ) -> Summits:
        """Run Newton's method, under a shrinking barrier if the family has a joint range."""
        for barrier in _BARRIERS if self.structure.family.has_joint_range else (0.0,):
            target = likelihood.with_barrier(barrier) if barrier else likelihood

            def objective(x: Array, live: Array, target: Objective = target) -> Any:
                return target.derivatives(
                    x,
                    held=None if mask is None else np.logical_and.reduce(mask[live]),
                    members=live if likelihood.varies_by_member else None,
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
        end = self.coordinates.integer(summit.point)
        return end is not None and end > 16 * (self.coordinates.floor + 1)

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
        low, high = self.coordinates.box
        inside = ((low < summit.point) & (summit.point < high))[free].all()
        return bool(inside and (eigenvalues > self.weak_information(eigenvalues)).all())

    def held_mask(self, names: Collection[str]) -> Array:
        mask = np.zeros(self.coordinates.size, dtype=bool)
        mask[[self.coordinates.levels[name] for name in names]] = True
        if self.structure.integer is not None:
            mask[-1] = True
        return mask

    def relabelled(self, point: Array) -> Array | None:
        """Give the conventional point with the same law, if that is another one."""
        structure, coordinates = self.structure, self.coordinates
        own = [parameter.name for parameter in structure.family.parameters]
        is_plain = all(name in coordinates.levels and name in structure.links for name in own)
        if not is_plain or self.rows.offsets or any(self.bases[n].size > 1 for n in own):
            return None
        coefficients = coordinates.coefficients(point)[0]
        units = {name: self.bases[name].to_coefficients[0, 0] for name in own}
        predictors = dict.fromkeys(structure.links, np.float64(0.0))
        predictors |= {n: coefficients[coordinates.levels[n]] / units[n] for n in own}
        values = structure.working(predictors)
        conventional = structure.family.relabelled(values)
        if all(conventional[name] is values[name] for name in own):
            return None
        power = structure.family.power(conventional)
        for name in own:
            predictor = structure.links[name].from_working(conventional[name], power)
            coefficients[coordinates.levels[name]] = predictor * units[name]
        return coordinates.point(coefficients, None)

    def given_effects(self, point: Array) -> Maximizer:
        """Give the surface of the rows, with any group effects held as they are at `point`."""
        likelihood = self.objective.row_likelihood(point)
        return self if likelihood is self.objective else Maximizer(likelihood, self.maxiter)

    def take(self, rows: Array, weights: Array | None) -> Maximizer:
        """Give the surface of some independent rows with new weights."""
        assert isinstance(self.objective, RowLikelihood)
        return Maximizer(self.objective.take(rows, weights), self.maxiter)

    def sample(self, size: int) -> Maximizer:
        """Give the surface of a fixed random sample."""
        if size >= len(self.rows):
            return self
        return Maximizer(self.objective.subsample(size), self.maxiter)

    def along(self, point: Array) -> tuple[Maximizer, Array]:
        """See `Objective.reduced`."""
        objective, lift = self.objective.reduced(point)
        return Maximizer(objective, self.maxiter), lift


def has_unusual_order(problem: Problem, estimate: Estimate) -> bool:
    """Tell whether exchangeable parameters are not in the order that the search gives them."""
    maximizer = Maximizer.of(problem)
    point = maximizer.coordinates.point(estimate.params, estimate.integer)
    return maximizer.relabelled(point) is not None
