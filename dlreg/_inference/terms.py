"""What a term adds to its formula, whatever the order and the coding of the terms.

A term's columns depend on its neighbours. In ``g + g:x + h:x`` the term ``g:x`` has a slope for
every level of g, and so carries the common slope of x, which ``h:x`` lacks. A formula without
``g:x`` gives that slope to ``h:x``. So dropping a term removes only some directions of its columns.
"""

from __future__ import annotations

import numpy as np

from dlreg._design import Design
from dlreg._design.design import FormulaDesign
from dlreg._design.factors import Coding
from dlreg._design.terms import Term
from dlreg._numerics.jets import Array


def shared_directions(design: Design, parameter: str, name: str) -> Array:
    """Give the combinations of a term's columns that the formula still spans without the term.

    They are the columns of an orthonormal matrix, which has a row for each of the term's columns.
    A term that contains this one does not count: beside it, nothing could be dropped.
    """
    where = design.terms(parameter)[name]
    width = where.stop - where.start
    found = [np.empty((width, 0))]
    if isinstance(design, FormulaDesign):
        terms = design.layout[parameter]
        term = next(t for t in terms if design.prefix(parameter) + t.name == name)
        found += [
            directions
            for other in terms
            if other.factors and not set(term.factors) <= set(other.factors)
            for directions in _spanned_by(term, other, design)
        ]
    stacked = np.hstack(found)
    if not stacked.size:
        return stacked
    left, sizes, _ = np.linalg.svd(stacked, full_matrices=False)
    return left[:, sizes > 1e-10 * sizes[0]]


def own_constraints(design: Design, parameter: str, name: str) -> Array:
    """Give R, such that R b = 0 for a term's coefficients b is the formula without that term."""
    shared = shared_directions(design, parameter, name)
    if not shared.size:
        return np.eye(len(shared))
    return np.linalg.svd(shared)[0][:, shared.shape[1] :].T


def _spanned_by(term: Term, other: Term, design: FormulaDesign) -> list[Array]:
    """List the combinations of one term's columns that lie in the full span of another."""

    def numeric(of: Term) -> set[str]:
        return {name for name in of.factors if design.factors[name].levels is None}

    if numeric(term) != numeric(other):
        return []
    found, width, start = [], len(term.labels()), 0
    for piece in term.pieces:
        parts = [
            np.eye(len(coding.suffixes)) if coding.factor in other.factors else _constant(coding)
            for coding in piece
        ]
        # The first factor varies fastest.
        block: Array = np.ones((1, 1))
        for part in parts:
            block = np.kron(part, block)
        found.append(np.pad(block, ((start, width - start - len(block)), (0, 0))))
        start += len(block)
    return found


def _constant(coding: Coding) -> Array:
    """Give the combination of a factor's columns that is 1 at every level, or no column."""
    width = len(coding.suffixes)
    if coding.indicators is not None:
        return np.ones((width, int((coding.indicators >= 0).all())))
    assert coding.contrast is not None
    ones = np.ones((len(coding.contrast), 1))
    combination = np.linalg.lstsq(coding.contrast, ones, rcond=None)[0]
    return combination if np.allclose(coding.contrast @ combination, ones) else np.empty((width, 0))
