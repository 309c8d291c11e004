"""The terms of a right side: which columns they have, and how those are filled."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from .factors import Coding, Value
from .messages import refuse_wide

_NARROWER = (
    "Give a factor of many levels to absorb=, or merge its rare levels. "
    "Convert a quantity to numbers."
)


def intercept(n: int) -> np.ndarray:
    """Return a read-only column of ones that takes no memory."""
    return np.broadcast_to(np.float64(1), (n, 1))


@dataclass(frozen=True)
class Term:
    """A term's columns, as `pieces` that are each a product of codings.

    A column of an array model is a term with one numeric piece.
    """

    name: str
    factors: tuple[str, ...]
    pieces: list[list[Coding]]

    def labels(self) -> list[str]:
        labels = []
        for piece in self.pieces:
            names = [[coding.factor + suffix for suffix in coding.suffixes] for coding in piece]
            # The first factor varies fastest, as in patsy and R.
            labels += [":".join(parts[::-1]) for parts in itertools.product(*names[::-1])]
        return labels if self.factors else ["Intercept"]

    def single_columns(self) -> list[Term]:
        """Split into one term for each column, in the order of the labels."""
        return [
            Term(self.name, self.factors, [list(codings[::-1])])
            for piece in self.pieces
            for codings in itertools.product(*(coding.single_columns() for coding in piece[::-1]))
        ]

    def to_state(self) -> dict[str, Any]:
        pieces = [[coding.to_state() for coding in piece] for piece in self.pieces]
        return {"name": self.name, "factors": self.factors, "pieces": pieces}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Term:
        pieces = [[Coding.from_state(coding) for coding in piece] for piece in state["pieces"]]
        return cls(state["name"], state["factors"], pieces)


def labels_of(terms: Sequence[Term]) -> list[str]:
    """Label the columns of a design."""
    return [label for term in terms for label in term.labels()]


INTERCEPT = Term("Intercept", (), [[]])


class _StandIn:
    """A tiny factor for patsy, which orders the terms and decides on their rank."""

    origin = None

    def __init__(self, code: str, is_numeric: bool) -> None:
        self.code, self.is_numeric = code, is_numeric

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: dict, eval_env: Any) -> int:
        return 0

    def eval(self, state: dict, data: Any) -> Any:
        return np.zeros(1) if self.is_numeric else patsy.builtins.C([0], levels=[0, 1])


def plan_terms(
    right_side: Sequence[tuple[str, ...]], values: Mapping[str, Value], levels: Mapping[str, list]
) -> list[Term]:
    """Lay out the terms as patsy does, but count their columns before any contrast is built."""
    if list(right_side) == [()]:
        return [INTERCEPT]
    if () in right_side and ("Intercept",) in right_side:
        raise ValueError(
            "The column 'Intercept' would share its label with the formula's own intercept. "
            "Rename it, or leave it out if it is a column of ones."
        )
    stand_ins = {name: _StandIn(name, name not in levels) for term in right_side for name in term}
    parsed = [patsy.Term([stand_ins[name] for name in term]) for term in right_side]
    (layout,) = patsy.design_matrix_builders([parsed], lambda: [{}], patsy.EvalEnvironment([]))

    def width(name: str, full_rank: bool) -> int:
        numbers = values[name].numbers
        return len(levels[name]) - (not full_rank) if numbers is None else numbers.shape[1]

    def coding(name: str, full_rank: bool) -> Coding:
        if name in levels:
            return Coding.of_labels(name, levels[name], values[name].contrast, full_rank)
        return Coding.of_numbers(name, width(name, full_rank))

    plans = {}
    for term, subterms in layout.term_codings.items():
        plans[term] = [
            [(f.code, _is_full_rank(subterm, f)) for f in subterm.factors] for subterm in subterms
        ]
        total = sum(math.prod(width(*part) for part in piece) for piece in plans[term])
        refuse_wide(total, f"The term {term.name()}", _NARROWER)
    return [
        Term(
            term.name(),
            tuple(factor.code for factor in term.factors),
            [[coding(*part) for part in piece] for piece in pieces],
        )
        for term, pieces in plans.items()
    ]


def _is_full_rank(subterm: patsy.SubtermInfo, factor: _StandIn) -> bool:
    return factor.is_numeric or subterm.contrast_matrices[factor].matrix.shape[1] == 2


def build_matrix(terms: Sequence[Term], coded: Mapping[str, np.ndarray], n: int) -> np.ndarray:
    """Build a design matrix from each factor's numbers or level codes."""
    if len(terms) == 1 and not terms[0].factors:
        return intercept(n)
    pieces = [(term, piece) for term in terms for piece in term.pieces]
    widths = [math.prod(len(coding.suffixes) for coding in piece) for _, piece in pieces]
    matrix = np.zeros((n, sum(widths)), order="F")
    start = 0
    for (term, piece), width in zip(pieces, widths, strict=True):
        try:
            with np.errstate(over="raise", under="ignore"):
                _fill(matrix[:, start : start + width], piece, coded)
        except FloatingPointError:
            raise ValueError(f"The term {term.name} is infinite. Rescale its columns.") from None
        start += width
    return matrix


def _fill(out: np.ndarray, piece: list[Coding], coded: Mapping[str, np.ndarray]) -> None:
    """Write a product of codings. Indicators only choose the column, so they cost one pass."""
    dense, shift, present, stride = [], 0, None, 1
    for coding in piece:
        values = coded[coding.factor]
        if coding.column is not None:
            values = values[:, coding.column, None]
        if coding.indicators is None:
            block = values if coding.contrast is None else coding.contrast[values]
            dense.append([(j * stride, block[:, j]) for j in range(block.shape[1])])
        else:
            column = coding.indicators[values]
            shift = shift + column * stride
            present = column >= 0 if present is None else present & (column >= 0)
        stride *= len(coding.suffixes)
    for combination in itertools.product(*dense):
        offset = sum(position for position, _ in combination)
        product = combination[0][1] if combination else np.ones(len(out))
        for _, values in combination[1:]:
            product = product * values
        if present is None:
            out[:, offset] = product
        else:
            rows = np.flatnonzero(present)
            out[rows, np.asarray(shift)[rows] + offset] = product[rows]
