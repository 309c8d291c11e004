"""Which likelihoods may have several maxima, and an order of the rows that is the same for all."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlreg._likelihood.basis import is_constant
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array
from dlreg._optimize.tolerances import TOL

# The quantiles at which a tail is winsorised, among the values above the least.
CAPS = np.array([0.4, 0.8])


class Tail(NamedTuple):
    """A long tail in a column of a parameter's design. `x` is signed so that it is the upper."""

    name: str
    column: int
    sign: int
    x: Array
    caps: Array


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


def long_tails(problem: Problem) -> Iterator[Tail]:
    """Yield the ends of the designs' columns that lie far beyond most of the rows."""
    step = len(problem.observations) // TOL.screening_rows + 1
    for name in problem.slices:
        if is_constant(matrix := problem.matrices[name]):
            continue
        # The columns of a smooth follow a tail by themselves.
        is_plain = problem.penalty[problem.slices[name]] == 0
        for column, ordered in enumerate(np.sort(matrix[::step], axis=0).T):
            for sign in (1, -1) if is_plain[column] and ordered[0] < ordered[-1] else ():
                x = sign * ordered[::sign]
                above = x[x > x[0]]
                caps = above[(CAPS * len(above)).astype(int)]
                if x[-1] - caps[-1] > TOL.long_tail * (caps[-1] - x[0]):
                    yield Tail(name, column, sign, sign * matrix[:, column], caps)


def in_canonical_order(problem: Problem) -> Problem:
    """Sort independent rows by their contents, if their order could choose among maxima.

    From a distant start, rounding in a sum can send a local optimisation either way. Many rows
    keep the maxima well apart, and sorting them would cost a large share of the fit.
    """
    # Whether duplicates are merged depends on the order too, so few rows are sorted before that.
    source = problem if len(problem.observations) <= TOL.many_rows else problem.compact
    rows = source.observations
    if problem.grouped or len(rows) > TOL.many_rows or not may_be_multimodal(problem):
        return problem
    structure = problem.structure
    designs = {name: x for name, x in source.matrices.items() if not is_constant(x)}
    # A plain regression follows its profiles, and has no distant start unless a tail is long.
    is_plain = not (structure.parts or rows.is_truncated or designs.keys() - {structure.main})
    is_profiled = any(p.search_bounds.is_profiled for p in structure.parameters[1:])
    is_sensitive = is_profiled and (structure.family.has_competing_hazards or not is_plain)
    if not is_sensitive and not any(long_tails(source)):
        return problem
    columns = [np.arcsinh(np.minimum(x, 1e13)) for x in rows.arrays().values()]
    table = np.column_stack([*columns, *rows.offsets.values(), *designs.values()])
    # The key combines the columns with irrational weights, so that unequal rows differ in it.
    weights = np.cos(1.0 + np.arange(table.shape[1])) / (np.abs(table).max(axis=0) + 1e-300)
    return source.take(np.argsort((table * weights).sum(axis=1)))
