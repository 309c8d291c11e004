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
    """Sort independent rows by their contents, if their order could choose among maxima.

    Far out on a profile, rounding in a sum can send a local optimisation either way. Many rows
    keep the maxima well apart, and sorting them would cost a large share of the fit.
    """
    compact, rows = problem.compact, problem.compact.observations
    is_profiled = any(p.search_bounds.is_profiled for p in problem.structure.parameters[1:])
    # More rows than this are subsampled, by position.
    is_sensitive = is_profiled or len(rows) > TOL.profile_rows
    if problem.grouped or len(rows) > TOL.many_rows or not is_sensitive:
        return problem
    if not may_be_multimodal(problem):
        return problem
    designs = [matrix for matrix in compact.matrices.values() if not is_constant(matrix)]
    columns = [np.arcsinh(np.minimum(x, 1e13)) for x in rows.arrays().values()]
    table = np.column_stack([*columns, *rows.offsets.values(), *designs])
    # The key combines the columns with irrational weights, so that unequal rows differ in it.
    weights = np.cos(1.0 + np.arange(table.shape[1])) / (np.abs(table).max(axis=0) + 1e-300)
    return compact.take(np.argsort((table * weights).sum(axis=1)))
