"""Rows that were fitted, with the law that a check holds each of them against."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dlreg._inference.checks.frequencies import Marginal, row_weights
from dlreg._inference.fit import Fit
from dlreg._inference.prediction.points import rows_for, some_rows
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.observations import Observations
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg.families._law import Law

UNTRUNCATED = {"truncation": -1.0, "truncation_upper": np.inf}


@dataclass(frozen=True, eq=False)
class FittedRows:
    """Rows of positive weight. `law` has their truncation, and `population` gives it without."""

    observations: Observations
    law: Law
    population: Callable[[], Law]

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> FittedRows:
        """Take the rows with their groups' estimated effects. Equal ones may be merged."""
        problem = problem.compact
        untruncated = problem.observing(first=None, end=None)
        return cls(problem.observations, problem.law(estimate), lambda: untruncated.law(estimate))

    @classmethod
    def under(cls, fit: Fit, random: str, chosen: Any = True) -> FittedRows:
        """Take the `chosen` rows in their order, with random effects as in a prediction."""
        positions = np.flatnonzero((row_weights(fit.problem.observations) > 0) & chosen)

        def law(**options: Any) -> Law:
            return fit.law(some_rows(rows_for(fit, None, {"random": random, **options}), positions))

        return cls(fit.problem.observations.take(positions), law(), lambda: law(**UNTRUNCATED))

    @cached_property
    def weights(self) -> Array:
        return row_weights(self.observations)

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal.merging(self.law, self.weights)

    @cached_property
    def first(self) -> Array:
        rows = self.observations
        return np.zeros(len(rows)) if rows.first is None else rows.first

    @cached_property
    def end(self) -> Array:
        rows = self.observations
        return np.full(len(rows), np.inf) if rows.end is None else rows.end

    @cached_property
    def is_exact(self) -> Array:
        return self.observations.upper == self.observations.lower + 1

    @cached_property
    def is_open(self) -> Array:
        """Flag the right-censored rows."""
        return ~self.is_exact & (self.observations.upper >= self.end)

    @property
    def has_intervals(self) -> bool:
        """Whether some rows are left- or interval-censored."""
        return not (self.is_exact | self.is_open).all()
