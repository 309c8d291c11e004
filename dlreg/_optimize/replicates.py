"""Fits of one problem to many sets of counts or weights, as resampling needs them."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dlreg._likelihood.basis import whiten
from dlreg._likelihood.centring import suitable_coordinates
from dlreg._likelihood.estimate import Estimate
from dlreg._likelihood.evaluation import log_likelihood
from dlreg._likelihood.problem import Problem
from dlreg._likelihood.row_likelihood import BLOCK, Block, RowLikelihood
from dlreg._numerics.jets import Array
from dlreg._optimize.local import Maximizer
from dlreg._optimize.search import search
from dlreg._optimize.tolerances import TOL
from dlreg.families._law import Cells


@dataclass(frozen=True)
class Refits:
    """One row for each replicate. A fit that failed has NaN, and `integer` is NaN without one.

    A coefficient is `unknown` if the replicate says nothing of it, in either direction.
    """

    params: Array
    integer: Array
    llf: Array
    failed: Array
    at_limit: Array
    runaway: Array
    unknown: Array


def refit(problem: Problem, near: Estimate, replicates: Mapping[str, Array]) -> Refits:
    """Find the global maximum of each replicate of a problem whose own estimate is `near`.

    `replicates` holds, by replicate and row, new values for ``weights``, or for ``lower`` and
    ``upper``. Where the likelihood has one maximum they are maximised as a batch, and only those
    that do not end at a regular maximum get the whole search.
    """
    count = len(next(iter(replicates.values())))
    refits = Refits(
        np.full((count, len(near.params)), np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.ones(count, dtype=bool),
        np.zeros(count, dtype=bool),
        *np.zeros((2, count, len(near.params)), dtype=bool),
    )
    with np.errstate(all="ignore"):
        is_small = len(problem.observations) <= BLOCK and not (problem.grouped or problem.smooths)
        if near.boundary is None and is_small and len(near.params):
            _maximize_together(problem, near, replicates, refits)
    for index in np.flatnonzero(refits.failed):
        replicate = problem.observing(**{n: a[index] for n, a in replicates.items()})
        try:
            estimate = search(replicate)
        except ValueError:  # collinear columns, or no possible coefficients
            continue
        if estimate.converged:
            refits.params[index], refits.llf[index] = estimate.params, estimate.llf
            refits.integer[index] = np.nan if estimate.integer is None else estimate.integer
            refits.failed[index], refits.at_limit[index] = False, estimate.boundary is not None
            refits.runaway[index] = estimate.unbounded
            refits.unknown[index] = _unknown(replicate, estimate, near)
    return refits


@np.errstate(all="ignore")
def _unknown(problem: Problem, estimate: Estimate, near: Estimate) -> Array:
    """Flag the coefficients that can be moved to either side of those of `near` at no cost."""
    unknown = np.zeros(len(estimate.params), dtype=bool)
    for name, where in problem.slices.items():
        flat, params = estimate.open_directions[where], estimate.params[where]
        for j in np.flatnonzero(flat.any(axis=1) & ~near.unbounded[where]):
            direction = flat @ flat[j] / (flat[j] @ flat[j])
            unit = 1 / np.abs(problem.compact.matrices[name] @ direction).max()
            trials = np.tile(estimate.params, (2, 1))
            trials[:, where] += np.outer(
                near.params[where][j] - params[j] + [-unit, unit], direction
            )
            worst = min(log_likelihood(problem, trial, estimate.integer) for trial in trials)
            unknown[where.start + j] = worst > estimate.llf - TOL.tie
    return unknown


def _maximize_together(
    problem: Problem, near: Estimate, replicates: Mapping[str, Array], refits: Refits
) -> None:
    structure, rows = problem.structure, problem.observations
    bases = {name: whiten(matrix, rows.weights) for name, matrix in problem.matrices.items()}
    maximizer = Maximizer(
        RowLikelihood(suitable_coordinates(structure, bases, rows, 0.0), bases, rows)
    )
    if maximizer.profiled or structure.family.has_joint_range:
        return
    starts = np.tile(maximizer.coordinates.point(near.params, None), (len(refits.llf), 1))
    end = Maximizer(_Replicated(maximizer, replicates)).ascend(starts, None, TOL.nearby)
    eigenvalues = np.linalg.eigvalsh(-end.hessian)
    regular = end.gain < TOL.regular_gain
    regular &= eigenvalues[:, 0] > maximizer.weak_information(eigenvalues)
    refits.params[regular] = maximizer.coordinates.coefficients_of_batch(end.point[regular])
    refits.llf[regular], refits.failed[regular] = end.value[regular], False


class _Replicated(RowLikelihood):
    """A likelihood of one block, in which each member of a batch has its own counts or weights."""

    varies_by_member = True

    def __init__(self, maximizer: Maximizer, replicates: Mapping[str, Array]) -> None:
        super().__init__(maximizer.coordinates, maximizer.bases, maximizer.rows)
        self._replicates = replicates

    def block(self, start: int, members: Array | None = None) -> Block:
        block = copy.copy(super().block(start))
        chosen = {name: array[members] for name, array in self._replicates.items()}
        block.rows = replace(block.rows, **chosen)  # type: ignore[arg-type]
        if "weights" not in chosen or len(chosen) > 1:
            block.cells = Cells(block.rows.lower, block.rows.upper)
        return block
