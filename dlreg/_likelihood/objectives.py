"""Chooses the objective of a problem."""

from __future__ import annotations

from dlreg._likelihood.centring import suitable_coordinates
from dlreg._likelihood.objective import Objective
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import RowLikelihood


def objective_of(problem: Problem) -> Objective:
    """Give what is to be maximised, on the distinct rows, in the coordinates that suit it."""
    structure, bases, rows = problem.structure, problem.bases, problem.compact.observations
    floor = 0.0 if structure.integer is None else problem.largest_count
    return RowLikelihood(suitable_coordinates(structure, bases, rows, floor), bases, rows)
