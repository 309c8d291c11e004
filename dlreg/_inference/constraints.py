"""Fits under linear constraints, by substitution: each constraint removes one coefficient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize import search

# A difference below this share of its parts is rounding.
_ROUNDING = 1e-12


def solved(problem: Problem, matrix: Array, values: Array) -> Array:
    """Bring R params = q into reduced echelon form, [R | q], without the redundant rows.

    Each row is solved for its last coefficient, so that an intercept stays free if it can.
    """
    if problem.smooths:
        raise ValueError(
            "fit_constrained takes no smooths. Write the constraints into the formula: "
            "I(x1 + x2) for equal coefficients, and offset= for a known one."
        )
    rows, done = np.column_stack([matrix, values]).astype(float), []
    for column in reversed(range(matrix.shape[1])):
        open_rows = [i for i in np.flatnonzero(rows[:, column]) if i not in done]
        if not open_rows:
            continue
        pivot = max(open_rows, key=lambda i: abs(rows[i, column]) / np.abs(rows[i, :-1]).max())
        line = rows[pivot] / rows[pivot, column]
        change = np.outer(rows[:, column], line)
        rows = np.where(np.abs(rows - change) > _ROUNDING * np.abs(change), rows - change, 0.0)
        rows[pivot] = line
        done.append(pivot)
    if np.delete(rows[:, -1], done).any():
        raise ValueError("The constraints contradict each other. Remove one of them.")
    if not done:
        raise ValueError("The constraints involve no coefficient. Use fit().")
    for row in rows[done, :-1]:
        if not any(
            np.count_nonzero(row[s]) == np.count_nonzero(row) for s in problem.slices.values()
        ):
            names = ", ".join(np.array(problem.all_labels)[row != 0])
            raise ValueError(
                "Each constraint must stay within the fixed coefficients of one formula, and that "
                f"on {names} does not. Test it with wald_test() on the fit without constraints."
            )
    return rows[done]


class Substitution(NamedTuple):
    """All coefficients as ``shift + basis @ those that are free``."""

    constraints: Array
    free: Array
    basis: Array
    shift: Array

    @classmethod
    def of(cls, constraints: Array) -> Substitution:
        size = constraints.shape[1] - 1
        bound = [np.flatnonzero(row[:-1])[-1] for row in constraints]
        free = np.setdiff1d(np.arange(size), bound)
        basis, shift = np.eye(size)[:, free], np.zeros(size)
        basis[bound], shift[bound] = -constraints[:, free], constraints[:, -1]
        return cls(constraints, free, basis, shift)

    def reduced(self, problem: Problem) -> Problem:
        """Give the same likelihood as a function of the free coefficients."""
        matrices, labels = dict(problem.matrices), dict(problem.labels)
        offsets = dict(problem.observations.offsets)
        for name, where in problem.slices.items():
            if not self.constraints[:, where].any():
                continue
            own = (self.free >= where.start) & (self.free < where.stop)
            if self.shift[where].any():
                offsets[name] = offsets.get(name, 0.0) + matrices[name] @ self.shift[where]
            matrices[name] = matrices[name] @ self.basis[where][:, own]
            labels[name] = [labels[name][j - where.start] for j in self.free[own]]
        return replace(problem.observing(offsets=offsets), matrices=matrices, labels=labels)

    def search(self, problem: Problem, start: Array | None, **options: Any) -> Estimate:
        """Maximise over the free coefficients."""
        start = None if start is None else start[self.free]
        return self.expanded(search(self.reduced(problem), start, **options))

    def expanded(self, estimate: Estimate) -> Estimate:
        """Restate an estimate of the reduced problem in all the coefficients."""
        depends = self.basis != 0
        return replace(
            estimate,
            params=self.shift + self.basis @ estimate.params,
            cov_factor=self.basis @ estimate.cov_factor,
            runaway=depends @ estimate.runaway,
            unbounded=depends @ estimate.unbounded,
            open_directions=self.basis @ estimate.open_directions,
            constraints=self.constraints,
        )


def as_free(problem: Problem, estimate: Estimate) -> tuple[Problem, Estimate]:
    """Give the problem and the estimate in the coefficients that any constraints leave free."""
    if estimate.constraints is None:
        return problem, estimate
    substitution = Substitution.of(estimate.constraints)
    names = ("params", "cov_factor", "runaway", "unbounded", "open_directions")
    parts = {name: getattr(estimate, name)[substitution.free] for name in names}
    return substitution.reduced(problem), replace(estimate, **parts, constraints=None)


def is_held(estimate: Estimate, combinations: Array) -> Any:
    """Flag the combinations of coefficients, which are rows, that the constraints determine."""
    if estimate.constraints is None:
        return np.zeros(len(combinations), dtype=bool)
    basis = Substitution.of(estimate.constraints).basis
    moves = np.abs(combinations @ basis) > _ROUNDING * (np.abs(combinations) @ np.abs(basis))
    return ~moves.any(axis=1)


def as_text(constraints: Array, labels: list[str]) -> str:
    """Write constraints as equations."""

    def term(multiple: float, label: str) -> str:
        size = "" if abs(multiple) == 1 else f"{abs(multiple):g} * "
        return f"{'-' if multiple < 0 else '+'} {size}{label}"

    def equation(row: Array) -> str:
        terms = [term(row[j], labels[j]) for j in np.flatnonzero(row[:-1])[::-1]]
        return f"{' '.join(terms).removeprefix('+ ')} = {row[-1] + 0.0:g}"

    return ", ".join(map(equation, constraints[::-1]))
