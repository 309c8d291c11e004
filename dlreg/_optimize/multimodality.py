"""Which likelihoods may have several maxima, and an order of the rows that is the same for all."""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.problem import Problem
from dlreg._optimize.tolerances import TOL


def may_be_multimodal(problem: Problem) -> bool:
    """Tell whether the slopes may have several maxima. In plain DW or NB they have one."""
    structure, family = problem.structure, problem.structure.family
    shapes = family.parameters[1:]
    if any(not part.truncates for part in structure.parts) or any(
        p.name in structure.links and not is_constant(problem.matrices[p.name]) for p in shapes
    ):
        return True
    if structure.parts or problem.observations.is_truncated:
        # Without a shape, such a family is the Poisson, and truncation leaves it exponential.
        return bool(shapes) or not family.is_concave_in_main
    return any(p.search_bounds.is_profiled for p in shapes) and not family.is_concave_in_main


def in_canonical_order(problem: Problem) -> Problem:
    """Sort independent rows by all that they hold, if their order could choose among maxima.

    Subsamples are drawn by position, and far out on a profile, rounding in a sum can send a local
    optimisation either way. Rows that are too many to copy stay as they are.
    """
    rows = problem.observations
    is_profiled = any(p.search_bounds.is_profiled for p in problem.structure.parameters[1:])
    if not (is_profiled or len(rows) > TOL.profile_rows) or not may_be_multimodal(problem):
        return problem
    designs = [matrix for matrix in problem.matrices.values() if matrix.strides[0]]
    keys = [*rows.arrays().values(), *rows.offsets.values(), *(x for m in designs for x in m.T)]
    if problem.grouped or len(rows) * len(keys) > TOL.sorted_entries:
        return problem
    return problem.take(np.lexsort(keys[::-1]))
