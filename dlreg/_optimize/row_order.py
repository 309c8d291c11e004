"""A canonical order of the rows, so that a search among several maxima does not depend on theirs.

Subsamples are drawn by position, and rounding in a sum can send a local optimisation either way.
"""

from __future__ import annotations

import numpy as np

from dlreg._likelihood.problem import Problem
from dlreg._optimize.tolerances import TOL


def in_canonical_order(problem: Problem) -> Problem:
    """Sort independent rows by all that they hold, unless they are too many to copy."""
    rows = problem.observations
    designs = [matrix for matrix in problem.matrices.values() if matrix.strides[0]]
    keys = [*rows.arrays().values(), *rows.offsets.values(), *(x for m in designs for x in m.T)]
    if problem.grouped or len(rows) * len(keys) > TOL.sorted_entries:
        return problem
    return problem.take(np.lexsort(keys[::-1]))
